"""The estimates and events of a running twin."""

from collections.abc import Generator

from gridtwin.services.subscription import Update, open_subscription


def subscribe(
    address: str = "http://127.0.0.1:8050", *, estimates: bool = True, events: bool = True
) -> Generator[Update]:
    """Follow the demo or the test-bed whose page is at `address`, from now until it ends."""
    _, updates = open_subscription(address)
    return (one for one in updates if (estimates if one.estimate else events))
