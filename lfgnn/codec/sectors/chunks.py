"""The encoder and the decoder share the way from a chunk's planes to its samples."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.network import pack_networks
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.cosines import synthesise
from lfgnn.codec.sectors.header import Header
from lfgnn.codec.sectors.planes import PlaneCoder
from lfgnn.codec.sectors.sectors import Blocks, Sector
from lfgnn.codec.sectors.stack import GUIDES, STEP_BITS, Stack, inside, new_stack, sector_stack
from lfgnn.errors import StreamError
from lfgnn.optics.geometry.viewmap import EMPTY

STEP_FRACTION = 16
"""A lossy chunk's step is in sample values, with this many fractional bits."""
LARGEST_STEP = (1 << 32) - 1
_STEP_BYTES = 4


class Base(NamedTuple):
    """It is the coded base layer."""

    stack: Stack
    step: int


def base_coder(header: Header, channel: Channel) -> PlaneCoder:
    """Return the coder of the base layer, which is lossy in every stream and runs no program."""
    present = np.ones((1, 1, *header.footprints.count), bool)
    stack = new_stack(present, header.footprints.lattice.shift > 0)
    idle = Corrector.of(None, correction.INPUTS)
    return PlaneCoder(stack, pack_networks(header.networks), idle, 0, channel)


def sector_coder(
    header: Header,
    sector: Sector,
    blocks: Blocks,
    base: Base,
    channel: Channel,
    corrector: Corrector | None = None,
) -> PlaneCoder:
    """Return the coder of a sector with these blocks. A fit gives a `corrector` that captures."""
    if header.ranks:
        present = blocks.index != EMPTY
    else:
        i, j = np.indices(blocks.index.shape[:2])[..., None, None]
        present = (i < blocks.boxes[..., 2]) & (j < blocks.boxes[..., 3])
    cuts = sector.cuts_down, sector.cuts_across
    staggered = header.footprints.lattice.shift > 0 and cuts == (1, 1)
    stack = sector_stack(blocks, present, base.stack, cuts, staggered)
    network = pack_networks(header.networks)
    corrector = (corrector or header.corrector).for_a_thread()
    return PlaneCoder(stack, network, corrector, header.ranks, channel)


def join_chunk(step: int | None, channel: Channel) -> bytes:
    """Return the bytes of a chunk. A lossless one has no step."""
    return (b"" if step is None else step.to_bytes(_STEP_BYTES, "little")) + channel.written()


def split_chunk(chunk: bytes, lossless: bool) -> tuple[int, Channel]:
    """Return the step of a chunk, or 0 if it is lossless, and its planes to read."""
    size = 0 if lossless else _STEP_BYTES
    if len(chunk) < size:
        raise StreamError("a chunk of the base layer or of a sector is too short to hold its step")
    return int.from_bytes(chunk[:size], "little"), Channel(bytes(chunk[size:]))


def lenslet_levels(header: Header, base: Base) -> np.ndarray:
    """Return the base layer's picture, in sample values: uint16 `[rows, columns]`."""
    return _in_samples(header, inside(base.stack, base.stack.values[GUIDES]), base.step)


def place_samples(header: Header, blocks: Blocks, stack: Stack, step: int, out: np.ndarray) -> None:
    """Write the samples of a coded sector into the C-contiguous mosaic `out`."""
    own = blocks.index != EMPTY
    planes = inside(stack, stack.values[GUIDES:]).reshape(own.shape)
    if header.levels is None:
        samples = _in_samples(header, synthesise(planes, blocks.boxes)[own], step)
    else:
        samples = header.levels.take(planes[own] >> STEP_BITS)
    out.reshape(-1)[blocks.index[own]] = samples


def _in_samples(header: Header, units: np.ndarray, step: int) -> np.ndarray:
    shift = STEP_FRACTION + STEP_BITS
    values = (units.astype(np.int64).clip(-1 << 30, 1 << 30) * step + (1 << (shift - 1))) >> shift
    return (values + header.black).clip(header.lowest, header.highest).astype(np.uint16)
