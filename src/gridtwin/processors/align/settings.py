"""How long the aligner waits, and what it believes."""

from pydantic import Field

from gridtwin.textio.documents import Section


class AlignerSettings(Section):
    wait_ms: float = Field(default=50, gt=0, le=60_000)
    silence_s: float = Field(default=1, gt=0, le=86_400)
    max_ahead_s: float = Field(default=0.25, gt=0, le=86_400)
    max_behind_s: float = Field(default=10, gt=0, le=86_400)
    publisher_timeout_s: float = Field(default=5, gt=0, le=86_400)
    max_open: int = Field(default=4096, ge=1)

    @property
    def wait_ns(self) -> int:
        return round(self.wait_ms * 1e6)
