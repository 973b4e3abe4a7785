"""IEEE C37.118.2, versions 1 (2005) and 2 (2011). Nothing here opens a socket or reads a clock."""
