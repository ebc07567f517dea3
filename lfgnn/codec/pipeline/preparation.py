"""All that an encoder settles before it codes a sample: the grid, the domain and the shading."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.codec.pipeline.provenance import Original, bare_parts, file_hash
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.registry import DEFAULT_CODEC
from lfgnn.codec.stream.header import Header, Origin, Track, is_valid_lattice
from lfgnn.errors import InputError
from lfgnn.io.frame import Frame
from lfgnn.io.limits import MAX_SAMPLES
from lfgnn.io.stack import Stack
from lfgnn.optics.calibration.choice import choose, reference_frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import Lattice

_log = logging.getLogger(__name__)
_HELD_SAMPLES = 1 << 26
"""Up to this many are read once and kept, since calibration, coding and the proof all need them."""
_WIDEST_LENSLET = 128
"""A lenslet that is found to be wider is a whole view of a Fourier microscope, not one site."""
_WIDEST_LATTICE = 500


@dataclass(frozen=True, eq=False)
class Prepared:
    """A source as it will be coded."""

    original: Original
    settings: Settings
    """These are the user's, with the default codec if theirs needs a missing lattice."""
    grid: Grid | None
    lattice: Lattice | None
    shading: np.ndarray | None

    @property
    def samples(self) -> int:
        """Return how many the frame has, in all its pages."""
        return math.prod(self.original.parts.stacks[0].shape)

    def header(self, source: Origin) -> Header:
        """Return the stream's header, before anything is coded."""
        parts = self.original.parts
        sensor = parts.stacks[0].page_shape
        frame, *others = (
            Track.of(stack, self.lattice if stack.page_shape == sensor else None)
            for stack in parts.stacks
        )
        return Header(
            codec=self.settings.codec_name,
            quality=self.settings.quality,
            source=source,
            frame=frame,
            others=tuple(others),
            white=parts.white,
            grid=self.grid,
            shading=self.shading,
            effort=None if self.settings.effort == "default" else self.settings.effort,
            model=self.settings.model_id,
            quantiser="uniform" if self.settings.is_uniform else None,
        )


def prepare(original: Original, settings: Settings) -> Prepared:
    """Calibrate the frame of `original`, and take it to the domain that `settings` ask for."""
    parts = original.parts
    stacks = [_held(s) if n in (0, parts.white) else s for n, s in enumerate(parts.stacks)]
    frame = reference_frame(stacks[0])
    embedded = None if parts.white is None else stacks[parts.white].frame()
    white, grid = choose(frame, settings.white, settings.grid, embedded)
    lattice = checked_lattice(grid, frame.shape, given=settings.grid is not None)
    settings, shading = _fitting(settings, grid, lattice), None
    if settings.domain == "display" and frame.domain != "display":
        # The file's hash lets a later run over its folder know the stream for its own.
        sha256 = file_hash(original.path) if original.path else None
        displayed = _displayed(stacks[0], grid if lattice else None, white)
        original = Original(bare_parts(displayed), sha256=sha256)
        return Prepared(original, settings, grid, lattice, None)
    if grid and lattice and frame.domain == "sensor" and (white or settings.engine.by_views):
        # A renderer that has neither the white image nor the other views needs these.
        stacks[0], shading = _with_tone(stacks[0], frame, grid, white)
        if settings.quality and white is None and frame.bayer == "none":
            # Every view reads the header, and such a stream may be small: keep one profile of nine.
            shading = np.rint(shading.mean((0, 1), keepdims=True)).astype(np.uint8)
    original = replace(original, parts=replace(parts, stacks=stacks))
    return Prepared(original, settings, grid, lattice, shading)


def lattice_for(grid: Grid | None, shape: tuple[int, int]) -> Lattice | None:
    """Return the lattice of `grid`, if a decoder would accept it."""
    if grid is None or max(grid.pitch, grid.row_pitch) > _WIDEST_LATTICE:
        return None
    lattice = Lattice.from_grid(grid, shape)
    return lattice if is_valid_lattice(lattice, shape) else None


def _held(stack: Stack) -> Stack:
    if stack.pages > 1 and math.prod(stack.shape) > _HELD_SAMPLES:
        return stack
    pages = stack.read(0, stack.pages)
    return replace(stack, read=lambda start, stop: pages[start:stop])


def checked_lattice(grid: Grid | None, shape: tuple[int, int], given: bool) -> Lattice | None:
    """Return the lattice to code with. A grid that was `given` must fit the frame."""
    if grid is None or (grid.pitch > _WIDEST_LENSLET and not given):
        return None
    lattice = lattice_for(grid, shape)
    fourier = _WIDEST_LENSLET < grid.pitch < max(shape)
    if lattice is None and given and not fourier:
        raise InputError(
            f"a grid of pitch {grid.pitch:g} and row pitch {grid.row_pitch:g} does not fit a "
            f"frame of {shape[1]}×{shape[0]}; give its pitches and centre in pixels"
        )
    return lattice


def _fitting(settings: Settings, grid: Grid | None, lattice: Lattice | None) -> Settings:
    codec = settings.codec_name
    if grid is None:
        _log.warning(
            "no lenslet grid was found, so samples are coded without one; "
            "if the frame has lenslets, give white= or grid="
        )
    if lattice is None and settings.engine.by_views:
        _log.warning("codec=%s needs small lenslets, so codec=%s is used", codec, DEFAULT_CODEC)
    return settings.on(lattice)


def _displayed(stack: Stack, grid: Grid | None, white: Frame | None) -> Stack:
    from lfgnn.optics.rendering.tone import to_display

    if math.prod(stack.shape) > MAX_SAMPLES:
        raise InputError(f"domain=display takes {MAX_SAMPLES:,} samples at most; leave it out")
    _log.warning("domain=display loses information: the source cannot be restored from it")
    return Stack.of(to_display(stack.frame(), grid, white))


def _with_tone(
    stack: Stack, frame: Frame, grid: Grid, white: Frame | None
) -> tuple[Stack, np.ndarray]:
    """Return the stack with its white balance and highlights stated, and its shading table."""
    from lfgnn.optics.rendering.shading import fit_shading
    from lfgnn.optics.rendering.tone import measured_camera

    return replace(stack, camera=measured_camera(frame)), fit_shading(frame, grid, white).table
