"""What a format's module finds in a file's headers, and the stacks that follow from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO, NamedTuple

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Header, NotRawError, blaming, not_counts
from lfgnn.io.frame import number_range
from lfgnn.io.kept import spans
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.record import head
from lfgnn.io.stack import Axis, Stack

Chosen = Sequence[tuple[Layout, int]]
"""The layouts whose samples are coded, each with the offset of its samples."""


class RangeError(InputError):
    """Samples that 16 bits cannot hold."""


@dataclass(frozen=True, eq=False)
class Found:
    """Pages of one size and type."""

    header: Header
    layout: Layout
    axes: tuple[Axis, ...] = ()
    coloured: bool = False
    """Whether the header calls them colour, so that only their samples can show them grey."""

    @classmethod
    def plain(cls, format: str, layout: Layout, axes: tuple[Axis, ...] = ()) -> "Found":
        """Return pages of which nothing is known but their size and type."""
        return cls(Header(format, layout.shape, min(8 * layout.dtype.itemsize, 16)), layout, axes)


class Kept(NamedTuple):
    """The fields of `Parts` that have these names."""

    file: BinaryIO
    exact: bool
    stored: bool = False


@dataclass(frozen=True, eq=False)
class Survey:
    """A file, as far as its headers tell."""

    found: list[Found]
    """The frame comes first."""
    keep: Callable[[Chosen], Kept]
    exact: bool
    """Whether `keep` will account for every byte, if all that was found is chosen."""
    remarks: Sequence[str] = ()
    """What the user should be told before the file is coded."""
    version: int = 2
    """The oldest version of the stream's format whose decoders find these samples in the file."""

    @classmethod
    def of_spans(cls, found: list[Found], edits: Sequence[spans.Edit] = ()) -> "Survey":
        """Survey a file whose samples all lie uncompressed in the spans of `found`."""
        file = found[0].layout.file
        return cls(found, lambda chosen: Kept(spans.keep(file, chosen, edits), True), True)

    @classmethod
    def stored(cls, found: list[Found]) -> "Survey":
        """Survey a file that its samples cannot give back, so that all of it is kept."""
        return cls(found, lambda chosen: keep_whole(found, chosen), True)


def keep_whole(found: list[Found], chosen: Chosen) -> Kept:
    """Return kept bytes of the kind `whole`: the file as it is."""
    layouts = [each.layout for each in found]
    stacks = [{"number": layouts.index(layout), "offset": offset} for layout, offset in chosen]
    file: RandomFile = layouts[0].file
    return Kept(file.behind(head("whole", stacks=stacks)), exact=True, stored=True)


def first_frame(survey: Survey) -> Found:
    """Find the frame that `stacks_of` would give, reading samples only where they decide it."""
    refusals = []
    for found in survey.found:
        try:
            if found.coloured or found.layout.dtype.itemsize > 2:
                _extremes(found.layout)
            return found
        except (NotRawError, RangeError) as error:
            refusals.append(error)
    raise refusals[0]


def stacks_of(
    survey: Survey, bits: int | None, problem: str, skim: bool = False
) -> tuple[list[tuple[Found, Stack]], list[str]]:
    """Return all that can be coded, and a remark on each part that cannot.

    The first stack has `bits`, if given. `problem` starts the message of a later error.
    With `skim`, a stack of several pages counts as deep as its words.
    """
    stacks: list[tuple[Found, Stack]] = []
    refusals = []
    for found in survey.found:
        try:
            stacks.append((found, _stack(found, None if stacks else bits, problem, skim)))
        except (NotRawError, RangeError) as error:
            refusals.append(error)
    if not stacks:
        raise refusals[0]
    kept = "a part of the file is kept as bytes, and not as frames"
    return stacks, [f"{kept}: it {refusal}" for refusal in refusals]


def _stack(found: Found, given_bits: int | None, problem: str, skim: bool) -> Stack:
    header, layout = found.header, found.layout
    dtype = np.dtype(np.uint8 if layout.dtype.itemsize == 1 else np.uint16)
    if given_bits and given_bits > 8 * dtype.itemsize:
        raise InputError(f"has samples of 8 bits, so bits={given_bits} cannot be right")
    seeks_depth = header.bits == 16 and not given_bits and not (skim and layout.pages > 1)
    low = high = 0
    if found.coloured or layout.dtype != dtype:
        low, high = _extremes(layout)
    elif seeks_depth:
        high = _deepest_sample(layout, header.camera.saturation or 0)
    camera = header.camera
    holds_zero = low <= 0 <= low + 65535
    if low and holds_zero:
        full = camera.saturation and min(camera.saturation - low, 65535)
        camera = replace(camera, black=min(camera.black - low, 65534), saturation=full)
    elif low:  # The levels that the file states are not among its samples.
        camera = replace(camera, black=0, saturation=None)
    bits = given_bits or header.bits
    if seeks_depth:  # 16-bit words count as the even depth that they use.
        used = max(high - low, camera.saturation or 255, (1 - low) * holds_zero).bit_length()
        bits = min(used + used % 2, 16)

    def read(start: int, stop: int) -> np.ndarray:
        if not 0 <= start <= stop <= layout.pages:
            raise IndexError(f"pages {start} to {stop} are not among {layout.pages}")
        with blaming(problem):
            values = layout.read(start, stop)
        samples = np.ascontiguousarray(values - low if low else values, dtype)
        if given_bits and bits < 8 * dtype.itemsize and int(samples.max(initial=0)) >> bits:
            page = start + int(samples.max((1, 2)).argmax())
            raise InputError(
                f"has a sample of {samples.max()} on page {page}, which bits={bits} cannot hold"
            )
        return samples

    return Stack(
        shape=header.shape,
        dtype=dtype.name,
        bits=bits,
        read=read,
        bayer=header.bayer or "none",
        camera=camera,
        word=None if layout.dtype == dtype else layout.dtype.name,
        offset=low,
        axes=found.axes,
    )


def _extremes(layout: Layout) -> tuple[int, int]:
    """Return the lowest and highest value. 0 counts as a value, if 16 bits then still suffice."""
    low, high = 1 << 64, -(1 << 64)
    for piece in layout.scan():
        if piece.dtype.kind == "f":
            _check_counts(piece)
            layout.negative_zeros |= bool(np.signbit(piece[piece == 0]).any())
        low, high = min(low, int(piece.min())), max(high, int(piece.max()))
        if high - low > 65535:
            raise RangeError(
                f"has samples from {low} to {high}, a range that 16 bits cannot hold; "
                "lfgnn needs the sensor's own numbers"
            )
    wider = min(low, 0), max(high, 0)
    return wider if wider[1] - wider[0] <= 65535 else (low, high)


def _check_counts(floats: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):
        whole = (floats == np.rint(floats)) & (np.abs(floats) <= number_range(floats.dtype)[1])
    if not whole.all():
        example = floats.flat[whole.argmin()]
        raise not_counts(f"floating-point samples that are no counts, such as {example!s}")


def _deepest_sample(layout: Layout, high: int) -> int:
    """Return a value as deep as the deepest sample. One of over 14 bits ends the search."""
    for piece in layout.scan():
        high = max(high, int(piece.max()))
        if high >> 14:
            break
    return high
