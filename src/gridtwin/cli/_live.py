"""The demo's summary in the terminal."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.logging import RichHandler
from rich.table import Table
from rich.text import Text

from gridtwin.services.demo import Demo
from gridtwin.services.reporting import reporting
from gridtwin.textio.text import first_few
from gridtwin.transport.runs import title

_REFRESH_HZ = 2


@contextmanager
def showing(demo: Demo, page: str) -> Iterator[None]:
    """Keep the summary live on a terminal, or log it now and then; print it at the end."""
    console = Console(stderr=True)
    if console.is_terminal:
        with _live(demo, page, console):
            yield
    else:
        logging.getLogger(__name__).info("Running %s", title(demo.fleet))
        with reporting(lambda: str(demo.summary), every_s=5):
            yield
    Console().print(_table(demo, {}))


@contextmanager
def _live(demo: Demo, page: str, console: Console) -> Iterator[None]:
    counts: deque[tuple[float, int]] = deque(maxlen=5 * _REFRESH_HZ)

    def draw() -> Table:
        counts.append((time.monotonic(), demo.summary.estimates))
        (then, before), (now, after) = counts[0], counts[-1]
        rate = f"{(after - before) / max(now - then, 1e-3):.0f} a second, backlog {demo.backlog}"
        return _table(demo, {"Rate": rate, **_latest(demo), "Page": page, "": "Ctrl-C stops."})

    # Log lines must go through the same console to appear above the table.
    root = logging.getLogger()
    handlers, root.handlers = root.handlers, [RichHandler(console=console, show_path=False)]
    try:
        with Live(
            get_renderable=draw, console=console, refresh_per_second=_REFRESH_HZ, transient=True
        ):
            yield
    finally:
        root.handlers = handlers


def _table(demo: Demo, live_rows: dict[str, str]) -> Table:
    summary = demo.summary
    frames = {"sent": demo.frames_sent, **summary.frames.as_dict()}
    rows = {
        "Grid": title(demo.fleet),
        "Estimates": f"{summary.estimates:,} of {demo.snapshots:,} snapshots",
        "Frames": ", ".join(f"{count:,} {fate}" for fate, count in frames.items()),
        "WLS check": ", ".join(
            f"{n:,} {kind.name.lower()}" for kind, n in summary.verdicts.items()
        ),
    }
    if summary.estimates:
        rows["Latency"] = f"{summary.latency} from a snapshot's last frame"
        rows["Processing"] = f"{summary.processing} from its closing"
    if mse := demo.scores.mse:
        rows["Real error"] = ", ".join(f"{name} {error:.2e}" for name, error in mse.items())
        rows["Real error"] += " (mean square, pu²)"
    rows["Stored"] = f"run {demo.run_name} in {demo.store.path}"
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in (rows | live_rows).items():
        table.add_row(label, Text(value))
    return table


def _latest(demo: Demo) -> dict[str, str]:
    result = demo.summary.latest
    if result is None or result.estimate is None:
        return {}
    missing = [demo.fleet.pmus.name[row] for row in result.estimate.snapshot.missing_pmus]
    distrusted = [demo.fleet.channel_label(row) for row in result.estimate.main.distrusted]
    return {"Missing now": first_few(missing, 5), "Distrusted now": first_few(distrusted, 5)}
