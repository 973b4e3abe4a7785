"""How long the aligner waits, and what it believes."""

from pydantic import Field

from gridtwin.textio.documents import Section

_LONGEST_FITTED_MS = 50


class AlignerSettings(Section):
    wait_ms: float | None = Field(default=None, gt=0, le=60_000)
    """Without it, the wait fits the PMUs' delays."""
    silence_s: float = Field(default=1, gt=0, le=86_400)
    max_ahead_s: float = Field(default=0.25, gt=0, le=86_400)
    max_behind_s: float = Field(default=10, gt=0, le=86_400)
    publisher_timeout_s: float = Field(default=5, gt=0, le=86_400)
    max_open: int = Field(default=4096, ge=1)

    @property
    def wait_ns(self) -> int:
        """At the longest."""
        return round((self.wait_ms or _LONGEST_FITTED_MS) * 1e6)
