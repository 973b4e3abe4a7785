"""The network, and finding one by its name or its file."""
