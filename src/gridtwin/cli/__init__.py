"""The command line. Each public module here is one command, named after it.

A module defines `command`, and imports its job inside that function so that `--help` is quick.
"""

import importlib
import logging
import pkgutil
import sys

import typer

from gridtwin.errors import GridtwinError, InputError


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="A streaming digital twin of a power grid.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    # A callback keeps typer from folding the commands into the top level.
    app.callback()(_log_to_stderr)
    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            app.command(module.name)(importlib.import_module(f"{__name__}.{module.name}").command)
    return app


def _log_to_stderr() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("gridtwin").setLevel(logging.INFO)


def main() -> None:
    """Run a command. Bad input exits 2 and any other foreseen failure 1, each with one message."""
    try:
        build_app()(prog_name="gridtwin")
    except GridtwinError as error:
        print(f"gridtwin: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        if error.name not in ("torch", "torch_geometric"):
            raise
        sys.exit(
            "gridtwin: This needs torch, which is not installed. In a checkout, run `make torch`; "
            "elsewhere, `pip install torch torch-geometric`."
        )
