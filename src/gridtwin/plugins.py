"""Loading a user's own class from its `module:Class` name."""

import importlib
import sys
from pathlib import Path
from typing import TypeVar

from gridtwin.errors import InputError

Base = TypeVar("Base")


def load_class(name: str, base: type[Base]) -> type[Base]:
    """Import a subclass of `base`, from an installed module or one in the working directory."""
    module_name, _, class_name = name.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), class_name)):
        raise InputError(f"{name!r} does not name a class. Write module:Class, without '.py'.")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module_name), class_name, None)
    except (ImportError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {name}: {error}. "
            "The module must be installed, on PYTHONPATH or in the working directory."
        ) from error
    if found is None:
        raise InputError(f"Module {module_name} has no class {class_name}.")
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{name} must be a subclass of gridtwin.{base.__name__}.")
    if missing := getattr(found, "__abstractmethods__", None):
        raise InputError(f"{name} must define {', '.join(sorted(missing))}.")
    return found
