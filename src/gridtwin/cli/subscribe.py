import sys
from enum import StrEnum
from typing import Annotated

import typer

from gridtwin.cli import _services as flags
from gridtwin.errors import InputError


class Only(StrEnum):
    ESTIMATES = "estimates"
    EVENTS = "events"


def command(
    address: Annotated[
        str, typer.Argument(help="The page of a demo or a test-bed.")
    ] = "http://127.0.0.1:8050",
    only: Annotated[Only | None, typer.Option(help="Leave out the other kind.")] = None,
    serve: Annotated[
        str | None, typer.Option(help="Serve virtual PMUs as C37.118, on PORT or HOST:PORT.")
    ] = None,
    bus: Annotated[
        list[str] | None, typer.Option(help="To serve: numbers or names. All without it.")
    ] = None,
) -> None:
    """Print a running twin's estimates and events as JSON Lines, or serve them as PMUs."""
    from gridtwin.api.subscribe import subscribe
    from gridtwin.services.subscription import open_subscription
    from gridtwin.services.virtual import serve_estimates
    from gridtwin.textio.strict_json import strict_json

    if (bus and serve is None) or (only and serve is not None):
        raise InputError("--bus goes with --serve, and --only does not.")
    if serve is None:
        for update in subscribe(
            address, estimates=only != Only.EVENTS, events=only != Only.ESTIMATES
        ):
            print(strict_json(update.as_json()), flush=True)
        return
    buses = [name.strip() for text in bus or () for name in text.split(",")]
    counts = serve_estimates(*open_subscription(address), buses, serve, flags.start_service())
    said = ", ".join(f"{count:,} {fate}" for fate, count in counts.items())
    print(f"Estimates: {said or 'none came'}.", file=sys.stderr)
