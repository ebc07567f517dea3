"""The frames to train on. Each is read or simulated when it is asked for, and not kept."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import overload

import numpy as np

from lfgnn.codec.engine import Sensor
from lfgnn.codec.pipeline.preparation import lattice_for
from lfgnn.errors import InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Frame, Headerless
from lfgnn.io.labels import Labels
from lfgnn.io.source import describe, read_source
from lfgnn.io.view_reading import find_views, holds_views
from lfgnn.optics.calibration.choice import choose
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.rendering.tone import to_display
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.optics.simulation.views import stand_in
from lfgnn.support.folders import walk
from lfgnn.support.parallel import Progress
from lfgnn.training.recipe import Mosaic

_log = logging.getLogger(__name__)
_Capture = tuple[Frame, Frame | None, Grid | None]


def find_frames(
    paths: Iterable[Path], white: Path | None = None, headerless: Headerless | None = None
) -> list[Path]:
    """List the files among `paths`, and the frames and views below the folders, but no whites."""
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if not path.is_dir():
            found.append(path)
            continue
        files = [file for file in walk(path) if file.is_file()]
        views = find_views(path, files)
        frames = [file for file in files if file not in views and _is_frame(file, headerless)]
        frames += dict.fromkeys(filter(None, views.values()))
        if white and white.resolve() != path.resolve():
            frames = [file for file in frames if not file.resolve().is_relative_to(white.resolve())]
        if not frames:
            raise InputError(f"{path} holds no raw frames or views to train on")
        found += frames
    return found


def _is_frame(file: Path, headerless: Headerless | None) -> bool:
    try:
        describe(file, headerless)
    except NotRawError:
        return False
    except InputError as error:
        _log.warning("%s is left out: %s", file, error)
        return False
    return True


@dataclass
class Mosaics(Sequence[Mosaic]):
    """Each of `files`, then `simulated` frames of random instruments, in each of `domains`."""

    files: Sequence[Path]
    simulated: int
    domains: Sequence[str]
    shape: tuple[int, int] = (768, 1024)
    seed: int = 0
    white: Path | None = None
    grid: Path | None = None
    bayer: str | Labels | None = None
    """The Bayer phase of images that do not state theirs, or all that the user tells of them."""
    progress: Progress | None = None
    microscopes: int | None = None
    """How many of the simulated frames are of microscopes. By default a third are."""
    _last: tuple[int, _Capture] | None = None

    def __len__(self) -> int:
        return (len(self.files) + self.simulated) * len(self.domains)

    @overload
    def __getitem__(self, index: int) -> Mosaic: ...
    @overload
    def __getitem__(self, index: slice) -> list[Mosaic]: ...
    def __getitem__(self, index: int | slice) -> Mosaic | list[Mosaic]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number, domain = divmod(range(len(self))[index], len(self.domains))
        if self._last is None or self._last[0] != number:
            self._last = number, self.capture(number)
        if self.progress:
            self.progress(number * len(self.domains) + domain + 1, len(self))
        return mosaic_of(*self._last[1], self.domains[domain])

    def capture(self, number: int) -> _Capture:
        """Read or simulate a frame, and return it with its white image and its grid."""
        if number >= len(self.files):
            seed = 1000 * self.seed + number - len(self.files)
            microscopes = self.simulated // 3 if self.microscopes is None else self.microscopes
            is_camera = number < len(self.files) + self.simulated - microscopes
            design = (Design.random if is_camera else Design.random_microscope)(seed, self.shape)
            capture = simulate(seed, design)
            return capture.frame, capture.white, capture.grid
        try:
            return self._read(self.files[number])
        except InputError as error:
            raise type(error)(f"{self.files[number]}: {error}") from error

    def _read(self, file: Path) -> _Capture:
        if holds_views(file):
            labels = self.bayer if isinstance(self.bayer, Labels) else Labels(self.bayer)
            capture = stand_in(file, labels)
            return capture.frame, capture.white, capture.grid
        source = read_source(file, self.bayer)
        white, grid = choose(source.frame, self.white, self.grid, source.white)
        if grid is None:
            _log.warning("%s shows no lenslet grid", file)
        return source.frame, white, grid


def mosaic_of(frame: Frame, white: Frame | None, grid: Grid | None, domain: str) -> Mosaic:
    """Return a frame's first page, in `domain`."""
    if domain == "display":
        frame = to_display(frame, grid, white)
    sensor = Sensor(frame.shape, frame.bits, frame.bayer, lattice_for(grid, frame.shape))
    samples = np.ascontiguousarray(frame.pages[0], np.uint16)
    return Mosaic(samples, sensor, domain, grid, frame.camera.black, white)
