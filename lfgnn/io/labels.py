"""What the user tells about a mosaic, in place of what its file says or leaves unsaid."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Labels:
    """The keys `bayer=`, `bits=`, `black=` and `dark=`."""

    bayer: str | None = None
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None
