"""What the user tells about a mosaic, in place of what its file says or leaves unsaid."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import BAYER_PHASES, Headerless
from lfgnn.io.parts import read_parts
from lfgnn.io.stack import Stack
from lfgnn.io.unlabelled import looks_like_bayer, with_usual_camera

log = logging.getLogger(__name__)

_DARK_PAGES = 64
"""Of a dark recording, the mean of that many pages is used."""


@dataclass(frozen=True)
class Labels:
    """The keys `bayer=`, `bits=`, `black=`, `dark=` and `shape=`. None of them changes a sample."""

    bayer: str | None = None
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None
    headerless: Headerless | None = None

    def __post_init__(self) -> None:
        if self.bayer is not None and self.bayer not in BAYER_PHASES:
            raise UsageError(f"bayer={self.bayer} is none of {', '.join(BAYER_PHASES)}")
        if self.bits is not None and self.bits not in range(1, 17):
            raise UsageError(f"bits={self.bits} must be from 1 to 16")
        if self.black is not None and self.black not in range(1 << 16):
            raise UsageError(
                f"black must be a whole number from 0 to 65535, not {self.black}; "
                "a dark frame is given as dark="
            )
        if self.black is not None and self.dark is not None:
            raise UsageError("black= and dark= conflict; each gives the camera's offset")


def labelled(
    stacks: list[Stack], labels: Labels, states_bayer: bool, states_bits: bool = False
) -> list[Stack]:
    """Return the stacks of one file, the frame first, with what the user tells of them.

    `states_bayer` and `states_bits` say that the file names its Bayer phase, and a depth other
    than the size of its words. `labels.bits` is applied before this. The first page may be read.
    """
    frame, *others = stacks
    if states_bayer and labels.bayer not in (None, frame.bayer):
        log.warning(
            "the file says that it is %s, so bayer=%s is ignored", frame.bayer, labels.bayer
        )
    if not states_bayer and labels.bayer is not None:
        frame, *others = (replace(stack, bayer=labels.bayer) for stack in stacks)
        frame = replace(frame, camera=with_usual_camera(frame.page(0)).camera)
    elif not states_bayer and looks_like_bayer(frame.page(0)):
        log.warning("the frame looks like a colour mosaic but counts as mono; give bayer=")
    if (states_bits or labels.bits == frame.bits) and frame.camera.saturation is None:
        frame = _saturating(frame)
    return [_with_offset(frame, labels), *others]


def relabelled(stack: Stack, labels: Labels) -> Stack:
    """Return the stack of a stream, with what the user tells in place of what its header says.

    Reading a page that exceeds `labels.bits` raises InputError.
    """
    stack = replace(stack, bayer=labels.bayer or stack.bayer)
    if stack.domain == "display":
        if (labels.bits, labels.black, labels.dark) != (None, None, None):
            log.warning(
                "the stream is in the display domain, so bits=, black= and dark= are ignored"
            )
        return stack
    return _with_offset(stack if labels.bits is None else _with_bits(stack, labels.bits), labels)


def _with_bits(stack: Stack, bits: int) -> Stack:
    if bits > 8 * np.dtype(stack.dtype).itemsize:
        raise InputError(f"has 8-bit samples, so it cannot have bits={bits}")

    def read(start: int, stop: int) -> np.ndarray:
        pages = stack.read(start, stop)
        if pages.size and (largest := int(pages.max())) >> bits:
            raise InputError(
                f"has a sample of {largest}, which bits={bits} cannot hold; "
                f"give bits={largest.bit_length()} or more, or leave it out"
            )
        return pages

    return _saturating(replace(stack, bits=bits, read=read))


def _with_offset(stack: Stack, labels: Labels) -> Stack:
    """Set the camera's offset from `black=` or `dark=`. Signed numbers are black at 0."""
    if labels.headerless:
        stack = replace(stack, camera=replace(stack.camera, headerless=labels.headerless))
    if labels.dark is not None:
        dark = _dark_frame(Path(labels.dark), stack.page_shape, labels.headerless)
        dark -= np.float32(stack.offset)
        black, key = round(float(dark.mean())), f"the dark frame's mean of {dark.mean():.0f}"
    elif labels.black is not None:
        dark, black, key = None, int(labels.black) - stack.offset, f"black={labels.black}"
    elif -(1 << 16) < stack.offset < 0 and not stack.camera.black:
        return replace(stack, camera=replace(stack.camera, black=-stack.offset))
    else:
        return stack
    top = stack.camera.saturation or np.iinfo(stack.dtype).max
    if not 0 <= black < top:
        raise InputError(f"has samples from 0 to {top} at most, which {key} does not fit")
    return replace(stack, camera=replace(stack.camera, black=black, dark=dark))


def _saturating(stack: Stack) -> Stack:
    """A stated depth tells the level of a full sample, which a guessed one does not."""
    return replace(stack, camera=replace(stack.camera, saturation=(1 << stack.bits) - 1))


def _dark_frame(path: Path, shape: tuple[int, int], headerless: Headerless | None) -> np.ndarray:
    """Return the mean page of a file, in the file's own numbers: float32 `shape`."""
    try:
        with read_parts(path, skim=True, headerless=headerless) as parts:
            dark = parts.stacks[0]
            if dark.page_shape != shape:
                height, width = dark.page_shape
                raise InputError(
                    f"the dark frame is {width}×{height} and the frame {shape[1]}×{shape[0]}; "
                    "give one from the same camera, or a number as black="
                )
            total, count = np.zeros(shape, np.float32), min(dark.pages, _DARK_PAGES)
            for number in range(count):
                total += dark.page(number).samples
            return total / count + np.float32(dark.offset)
    except (InputError, OSError) as error:  # Never a NotRawError: that would skip the picture.
        raise InputError(f"dark={path}: {error}") from None
