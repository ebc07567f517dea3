"""Light fields as a torch-geometric dataset: each crop of a sensor is a graph of its samples."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import DTypeLike
from scipy.spatial import KDTree
from torch_geometric.data import Data, Dataset
from torch_geometric.transforms import BaseTransform

from lfgnn.codec.engine import Sensor
from lfgnn.codec.pipeline.settings import PathLike
from lfgnn.codec.stream.header import DOMAINS
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import Frame, Headerless
from lfgnn.io.labels import Labels
from lfgnn.nn.rendering import Renderer
from lfgnn.optics.calibration.choice import choose
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.viewmap import EMPTY, view_sites
from lfgnn.optics.rendering.shading import fit_shading
from lfgnn.optics.rendering.tone import Flat, measured_camera, to_display
from lfgnn.optics.simulation.simulator import Capture
from lfgnn.support.spelling import check_choice
from lfgnn.training.mosaics import Mosaics, find_frames
from lfgnn.training.recipe import Mosaic

_log = logging.getLogger(__name__)
_FEWEST_LENSLETS = 3

Source = PathLike | Frame | Capture


class LightFieldDataset(Dataset):
    """Random crops of raw light fields. The frames are read once, and only the crops are kept.

    A graph's nodes are its crop's samples, row by row, so `x.view(crop, crop)` is the mosaic.

    Args:
        sources: camera files, decoded views and folders of either; frames; simulated captures.
        crop: a crop's side in sensor pixels. None takes each frame whole.
        crops: how many to take of each frame.
        neighbours: each sample is linked to so many of its own colour in its own view, and to as
            many under its own lenslet. 0 builds no edges.
        domain, white, grid, bayer, bits, black, dark, shape, dtype, skip: as for `lfgnn.encode`
            and `lfgnn.read`.

    Shapes:
        x: `[N, 1]`, the samples over 2^bits − 1.
        colour: `[N]`, 0 for red, 1 for green or mono, and 2 for blue.
        direction: `[N, 2]`, the view's (down, right), as streams number it.
        pos: `[N, 2]`, the lenslet's (y, x) in pitches.
        edge_index: `[2, E]`, each link both ways.
        edge_type: `[E]`, 0 within a view and 1 between views.
        frame, grid: the crop as a `Frame` and its `Grid`, which a batch has in lists.
    """

    def __init__(
        self,
        sources: Source | Sequence[Source],
        crop: int | None = 192,
        crops: int = 16,
        *,
        neighbours: int = 4,
        domain: str = "sensor",
        seed: int = 0,
        white: PathLike | None = None,
        grid: PathLike | None = None,
        bayer: str | None = None,
        bits: int | None = None,
        black: int | None = None,
        dark: PathLike | None = None,
        shape: tuple[int, int] | None = None,
        dtype: DTypeLike | None = None,
        skip: int = 0,
        transform: BaseTransform | None = None,
    ) -> None:
        super().__init__(transform=transform)
        check_choice("domain", domain, DOMAINS)
        if crops < 1 or neighbours < 0:
            raise UsageError("crops must be 1 or more, and neighbours 0 or more")
        self.neighbours, self._crops = neighbours, list[Renderer]()
        white, grid, dark = (Path(path) if path else None for path in (white, grid, dark))
        listed = [sources] if isinstance(sources, str | os.PathLike | Frame | Capture) else sources
        random = np.random.default_rng(seed)
        labels = Labels(bayer, bits, black, dark, Headerless.of(shape, dtype, skip))
        for frame, flat, found in _frames(listed, white, grid, labels):
            if found is None:
                _log.warning("a frame that shows no lenslet grid is left out")
                continue
            frame, shading = _prepared(frame, flat, found, domain)
            for rows, columns in _windows(frame.shape, found, crop, crops, random):
                self._crops.append(Renderer.of(frame, found, shading, rows, columns))
        if not self._crops:
            raise InputError("no frame shows a lenslet grid; give white= or grid=")

    def len(self) -> int:
        return len(self._crops)

    def get(self, idx: int) -> Data:
        """Build a crop's graph. Its `mosaic` and its `renderer` are for codecs and for `render`."""
        renderer = self._crops[idx]
        crop, raster = renderer.crop, renderer.raster
        sensor = Sensor(crop.shape, crop.bits, crop.bayer, raster.lattice)
        colour, direction, pos = _coordinates(sensor, raster.grid)
        within = _nearest(pos, np.column_stack([direction, colour]), self.neighbours)
        between = _nearest(direction, np.column_stack([pos, colour]), self.neighbours)
        return Data(
            x=torch.from_numpy(crop.samples.reshape(-1, 1) / np.float32(2**crop.bits - 1)),
            colour=torch.from_numpy(colour),
            direction=torch.from_numpy(direction),
            pos=torch.from_numpy(pos).float(),
            edge_index=torch.from_numpy(np.hstack([within, between])),
            edge_type=torch.from_numpy(np.repeat([0, 1], [within.shape[1], between.shape[1]])),
            mosaic=Mosaic(crop.samples.astype(np.uint16), sensor, crop.domain, raster.grid),
            renderer=renderer,
            frame=crop,
            grid=raster.grid,
        )


def _frames(
    sources: Sequence[Source], white: Path | None, grid: Path | None, labels: Labels
) -> Iterator[tuple[Frame, Frame | None, Grid | None]]:
    """Yield each frame with its white image and its grid."""
    for source in sources:
        if isinstance(source, Capture):
            yield source.frame, source.white, source.grid
        elif isinstance(source, Frame):
            chosen = choose(source, white, grid)
            yield source, chosen.white, chosen.grid
        elif isinstance(source, str | os.PathLike):
            files = find_frames([Path(source)], white, labels.headerless)
            mosaics = Mosaics(files, simulated=0, domains=(), white=white, grid=grid, bayer=labels)
            yield from map(mosaics.capture, range(len(files)))
        else:
            raise UsageError(
                f"a source is a path, a Frame or a Capture, not {type(source).__name__}; "
                "simulate_views makes a Capture of an array of views"
            )


def _prepared(frame: Frame, white: Frame | None, grid: Grid, domain: str) -> tuple[Frame, Flat]:
    """Return the first page in `domain`, and the shading that rendering has yet to remove."""
    frame = replace(frame, samples=frame.pages[0])
    if "display" in (domain, frame.domain):
        return to_display(frame, grid, white), None
    return replace(frame, camera=measured_camera(frame)), white or fit_shading(frame, grid)


def _windows(
    shape: tuple[int, int], grid: Grid, side: int | None, count: int, random: np.random.Generator
) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of crops. They start at even places, to keep the Bayer phase."""
    if side is not None and side < _FEWEST_LENSLETS * grid.pitch:
        raise UsageError(
            f"crop={side} holds fewer than {_FEWEST_LENSLETS} lenslets of pitch {grid.pitch:.1f}"
        )
    height, width = shape if side is None else (min(side, length) for length in shape)
    for _ in range(1 if (height, width) == shape else count):
        top = 2 * int(random.integers((shape[0] - height) // 2 + 1))
        left = 2 * int(random.integers((shape[1] - width) // 2 + 1))
        yield slice(top, top + height), slice(left, left + width)


def _coordinates(sensor: Sensor, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sample's colour, view and lenslet, as the codecs assign them."""
    lattice, count = sensor.lattice, sensor.shape[0] * sensor.shape[1]
    assert lattice is not None
    colour, direction = np.zeros(count, np.int64), np.zeros((count, 2), np.int64)
    pos = np.zeros((count, 2))
    rows, columns = np.indices((lattice.rows, lattice.columns))
    shifted = columns + rows % 2 * lattice.shift / lattice.width
    lenslets = np.stack([rows * grid.row_pitch / grid.pitch, shifted], -1)
    for view in lattice.views:
        sites = view_sites(lattice, sensor.shape, sensor.bayer, view)
        index = sites.index[present := sites.index != EMPTY]
        colour[index], direction[index], pos[index] = (
            sites.colours[present],
            view,
            lenslets[present],
        )
    return colour, direction, pos


def _nearest(places: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Link each row of `places` to the `count` nearest whose row of `groups` is the same."""
    if not count:
        return np.zeros((2, 0), np.int64)
    reach, nodes = 2.0 * np.ptp(places) + 1, len(places)
    points = np.column_stack([4 * reach * groups, places])
    found = KDTree(points).query(points, count + 1, distance_upper_bound=reach)[1]
    source, target = np.repeat(np.arange(nodes), count), found[:, 1:].ravel()
    source, target = source[target < nodes], target[target < nodes]
    links = np.unique(np.concatenate([source * nodes + target, target * nodes + source]))
    return np.stack(np.divmod(links, nodes))
