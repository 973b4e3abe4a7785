"""A streaming digital twin of a power grid.

The names in __init__.pyi are the Python API; the modules under them may change. Each is imported
on first use, so that importing gridtwin loads none of the heavy libraries.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
