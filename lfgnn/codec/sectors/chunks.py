"""A chunk holds the base layer or a sector. The encoder shares its way from planes to samples."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.network import pack_networks
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import ReadChunk, Sensor, Tables
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.cosines import synthesise
from lfgnn.codec.sectors.header import Header, read_header
from lfgnn.codec.sectors.planes import PlaneCoder
from lfgnn.codec.sectors.sectors import Blocks, Pair, Sector
from lfgnn.codec.sectors.stack import GUIDES, STEP_BITS, Stack, inside, new_stack, sector_stack
from lfgnn.errors import StreamError, UsageError
from lfgnn.optics.geometry.viewmap import EMPTY, View, gather_view, view_sites
from lfgnn.support.parallel import Progress, thread_map

BASE_CHUNK = 0
STEP_FRACTION = 16
"""A lossy chunk's step is in sample values, with this many fractional bits."""
LARGEST_STEP = (1 << 32) - 1
TRELLIS_STEP = 0.55
"""It is the trellis's step, over that of a plain quantiser with the same error."""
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


def usual_area(blocks: Blocks) -> float:
    """Return the samples in the usual sample's block. A chunk's step is divided by its root."""
    areas = blocks.boxes[..., 2:].prod(axis=-1)
    return float(max(np.square(areas).sum() / max(areas.sum(), 1), 1))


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


class LayeredDecoder:
    """It is an `engine.ViewDecoder`. Chunk 0 is the base layer, which it keeps once it is read.

    Each further chunk is a sector, and needs the base layer alone.
    """

    family = "sectors"

    def __init__(self, sensor: Sensor, tables: Tables) -> None:
        self._sensor, self._header = sensor, read_header(sensor, tables)
        self._chunk_of_site = self._header.sector_map() + 1
        self._base: Base | None = None
        self._lock = threading.Lock()

    @property
    def chunk_count(self) -> int:
        """Count the base layer and the sectors."""
        return 1 + len(self._header.sectors)

    def step(self, read: ReadChunk) -> float:
        """Return the last sector's step. Those of others may be raised to keep them small."""
        if self._header.ranks:
            return 0
        fixed, _ = split_chunk(read(self.chunk_count - 1), lossless=False)
        blocks = self._header.footprints.blocks(self._header.sectors[-1])
        return fixed / (1 << STEP_FRACTION) * math.sqrt(usual_area(blocks)) / TRELLIS_STEP

    def name(self, chunk: int) -> str:
        """Name the base layer, or a sector by the views at its corners."""
        if chunk == BASE_CHUNK:
            return "base layer"
        sector, (height, width) = self._header.sectors[chunk - 1], self._header.footprints.sites
        down, right = sector.top - height // 2, sector.left - width // 2
        last = f"[{down + sector.height - 1},{right + sector.width - 1}]"
        return f"the sector from view [{down},{right}] to {last}"

    def needs(self, chunk: int) -> Sequence[int]:
        """A sector needs the base layer."""
        return () if chunk == BASE_CHUNK else (BASE_CHUNK,)

    def chunks_holding(self, wanted: np.ndarray) -> list[int]:
        """Return the sectors that hold the samples `wanted`, given as `y · width + x`."""
        places = np.divmod(np.asarray(wanted, np.int64), self._sensor.shape[1])
        _, _, down, right = self._header.footprints.locate(*places)
        return np.flatnonzero(np.bincount(self._chunk_of_site[down, right])).tolist()

    def chunks_for_view(self, view: Pair) -> list[int]:
        """Return all that must be read for one view. Its sector comes last."""
        footprints = self._header.footprints
        rows, down = divmod(view[0], footprints.lattice.height)
        if footprints.lattice.nearest_view(
            down, view[1] + rows * footprints.lattice.shift
        ) != tuple(view):
            raise UsageError(f"there is no view [{view[0]},{view[1]}]: it is outside the lenslet")
        return [BASE_CHUNK, int(self._chunk_of_site[footprints.site_of_view(view)])]

    def decode(
        self,
        chunks: Sequence[int],
        read: ReadChunk,
        out: np.ndarray,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write the samples of the sectors among `chunks` into `out`."""
        sectors = [chunk for chunk in chunks if chunk != BASE_CHUNK]
        thread_map(lambda chunk: self._read_sector(chunk, read, out), sectors, threads, progress)

    def decode_view(self, view: Pair, read: ReadChunk, threads: int | None = None) -> View:
        """Return the view at (down, right), from the base layer and one sector."""
        sensor, view = self._sensor, (int(view[0]), int(view[1]))
        mosaic = np.zeros(sensor.shape, np.uint16)
        self._read_sector(self.chunks_for_view(view)[-1], read, mosaic)
        sites = view_sites(self._header.footprints.lattice, sensor.shape, sensor.bayer, view)
        return gather_view(mosaic, sites)

    def preview(self, read: ReadChunk, threads: int | None = None) -> np.ndarray:
        """Return the level at each lenslet's centre, three times: uint16 `[rows, columns, 3]`."""
        footprints, levels = (
            self._header.footprints,
            lenslet_levels(self._header, self._read_base(read)),
        )
        rows = (np.arange(footprints.lattice.rows) - footprints.first[0]).clip(
            0, footprints.count[0] - 1
        )
        columns = (np.arange(footprints.lattice.columns) - footprints.first[1]).clip(
            0, footprints.count[1] - 1
        )
        return np.repeat(levels[rows][:, columns, None], 3, axis=2)

    def _read_base(self, read: ReadChunk) -> Base:
        with self._lock:
            if self._base is None:
                step, channel = split_chunk(read(BASE_CHUNK), lossless=False)
                coder = base_coder(self._header, channel)
                coder.read()
                self._base = Base(coder.stack, step)
            return self._base

    def _read_sector(self, chunk: int, read: ReadChunk, out: np.ndarray) -> None:
        header, base, sector = self._header, self._read_base(read), self._header.sectors[chunk - 1]
        step, channel = split_chunk(read(chunk), lossless=header.ranks > 0)
        blocks = header.footprints.blocks(sector)
        coder = sector_coder(header, sector, blocks, base, channel)
        coder.read()
        place_samples(header, blocks, coder.stack, step, out)
