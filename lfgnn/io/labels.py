"""What the user tells about a mosaic, in place of what its file says or leaves unsaid."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from lfgnn.errors import UsageError
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.stack import Stack
from lfgnn.io.unlabelled import looks_like_bayer, with_usual_camera

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labels:
    """The keys `bayer=`, `bits=`, `black=` and `dark=`."""

    bayer: str | None = None
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None

    def __post_init__(self) -> None:
        if self.bayer is not None and self.bayer not in BAYER_PHASES:
            raise UsageError(f"bayer={self.bayer} is none of {', '.join(BAYER_PHASES)}")
        if self.bits is not None and not 1 <= self.bits <= 16:
            raise UsageError(f"bits={self.bits} must be from 1 to 16")


def labelled(stacks: list[Stack], labels: Labels, states_bayer: bool) -> list[Stack]:
    """The stacks of one file, the frame first, with what the user tells of them.

    `states_bayer` says that the file names its Bayer phase. `labels.bits` is applied before this.
    """
    frame, *others = stacks
    bayer = labels.bayer
    if states_bayer:
        if bayer and bayer != frame.bayer:
            log.warning("the file says that it is %s, so bayer=%s is ignored", frame.bayer, bayer)
        return stacks
    if bayer is None:
        if looks_like_bayer(frame.page(0)):
            log.warning("the frame looks like a colour mosaic but counts as mono; give bayer=")
        return stacks
    camera = with_usual_camera(replace(frame.page(0), bayer=bayer)).camera
    others = [replace(other, bayer=bayer) for other in others]
    return [replace(frame, bayer=bayer, camera=camera), *others]
