"""What is known of how a stack was acquired: its pixel size, its axes, and each page's record."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from lfgnn.io.stack import Axis


@dataclass(frozen=True)
class Acquisition:
    """The metadata of a file's first stack."""

    pixel_size: float | None = None
    """The side of a pixel, in micrometres."""
    metadata: dict[str, Any] = field(default_factory=dict)
    pages: Callable[[int], dict[str, Any]] = lambda page: {}
    """Gives a page's record, with `time` in seconds and `x`, `y` and `z` in micrometres."""
    axes: tuple[Axis, ...] | None = None
    """These replace the stack's own, unless they are None."""


def source_acquisition(format: str, kept: BinaryIO, stored: bool) -> Acquisition:
    """Return what a source says, from its kept bytes, or from the whole file if it is `stored`."""
    return Acquisition()
