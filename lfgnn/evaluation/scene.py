"""A test frame as every codec gets it, and the views against which every codec is measured."""

import dataclasses
import functools
import io
import json
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np

from lfgnn.evaluation.cache import digest, write_shared
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.view_reading import holds_views
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.raster import Direction, Raster
from lfgnn.optics.rendering.demosaic import malvar
from lfgnn.optics.rendering.slicing import slice_views
from lfgnn.optics.rendering.tone import to_display
from lfgnn.optics.simulation.views import stand_in
from lfgnn.viewer.subject import Hints, Subject, load_subject

CROP = 64
"""The report shows crops of this side."""
_LOADING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Scene:
    """A mosaic and its geometry. Views keep the mosaic's levels: no tone or colour step follows."""

    frame: Frame
    raster: Raster

    @cached_property
    def order(self) -> list[Direction]:
        """Return the lit views in serpentine order, from the top left."""
        rows = [row[:: -1 if at % 2 else 1] for at, row in enumerate(self.raster.directions())]
        return [view for row in rows for view in row if self.raster.is_lit(view)]

    @property
    def view_pixels(self) -> int:
        """Return the denominator of bpp: the pixels of the whole square of views."""
        return (2 * self.raster.reach + 1) ** 2 * self.raster.size[0] * self.raster.size[1]

    @cached_property
    def reference(self) -> np.ndarray:
        """Return the views of the uncoded mosaic, in `order`: `[views, height, width, colours]`."""
        return self.render(self.frame.samples, self.order)

    def render(self, mosaic: np.ndarray, views: Sequence[Direction]) -> np.ndarray:
        """Demosaic `mosaic` and return its `views`, in whole levels."""
        return self.views_of(self.lenslet_image(mosaic), views)

    def lenslet_image(self, mosaic: np.ndarray) -> np.ndarray:
        """Demosaic `mosaic` into float32 `[height, width, colours]`."""
        image = malvar(mosaic, self.frame.bayer, threads=1)
        return np.clip(image, 0, 2**self.frame.bits - 1, out=image)

    def views_of(self, image: np.ndarray, views: Sequence[Direction]) -> np.ndarray:
        """Slice `views` out of a demosaicked image, in whole levels."""
        image, count = np.ascontiguousarray(image, np.float32), 2 * self.raster.reach + 1
        groups = (views[first : first + count] for first in range(0, len(views), count))
        return np.concatenate([self.levels(slice_views(image, self.raster, g)) for g in groups])

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Round `values` to the mosaic's levels."""
        kind = np.uint8 if self.frame.bits <= 8 else np.uint16
        return np.rint(values).clip(0, 2**self.frame.bits - 1).astype(kind)

    def crop(self, central: np.ndarray) -> np.ndarray:
        """Return the middle of a central view, in 8 bits."""
        top, left = (max((side - CROP) // 2, 0) for side in central.shape[:2])
        part = central[top : top + CROP, left : left + CROP]
        return np.rint(part * (255 / (2**self.frame.bits - 1))).astype(np.uint8)


@dataclass(frozen=True)
class StoredScene:
    """A scene in the cache, which a job on any machine can load."""

    path: Path
    digest: str
    """This changes with the mosaic, the grid, or the way that views are rendered."""
    bits: int

    def load(self) -> Scene:
        with _LOADING:
            return _load(self.path)


@dataclass(frozen=True)
class Form:
    """How a frame is prepared. The defaults leave it as it was captured."""

    domain: str = "sensor"
    crop: int | None = None
    """Only a central square of this side is kept."""
    depth: int | None = None
    """At most this many bits are kept."""


def store_scenes(
    source: Path, hints: Hints, forms: Sequence[Form], folder: Path, threads: int
) -> dict[Form, StoredScene]:
    """Store the light field of `source` in each of `forms`, unless `folder` holds it already."""
    if holds_views(source):
        capture = stand_in(source, hints.labels)
        subject = Subject(capture.frame, Raster(capture.grid, capture.frame.shape), capture.white)
    else:
        subject = load_subject(source, hints, threads=threads)
    frame, white = subject.frame, subject.flat if isinstance(subject.flat, Frame) else None
    given = digest(
        version("lfgnn"),
        frame.samples,
        (frame.bits, frame.bayer, frame.domain, frame.camera.to_dict()),
        white.samples if white else None,
        frame.camera.dark,
        subject.raster.grid if hints.grid else None,
    )
    scenes = {}
    for form in dict.fromkeys(forms):
        path = folder / f"{given}-{form.domain}-{form.crop}-{form.depth}.npz"
        if not path.is_file():
            whole = _truncated(_in_domain(subject, white, form.domain), form.depth)
            cropped, grid = _centre_crop(whole, subject.raster.grid, form.crop)
            _save(cropped, grid, path)
        scene = StoredScene(path, "", 0).load()
        probe = scene.render(scene.frame.samples, [(0, 0), (1, -1)])
        name = digest(path.name, scene.frame.samples, probe)
        scenes[form] = StoredScene(path, name, scene.frame.bits)
    return scenes


def _in_domain(subject: Subject, white: Frame | None, domain: str) -> Frame:
    frame = subject.frame
    if domain == "sensor" or frame.domain == "display":
        return frame
    return to_display(frame, subject.raster.grid, white)


def _truncated(frame: Frame, depth: int | None) -> Frame:
    """Drop the low bits that make `frame` deeper than `depth`."""
    if depth is None or frame.bits <= depth:
        return frame
    shift, camera = frame.bits - depth, frame.camera
    levels = {key: getattr(camera, key) for key in ("black", "saturation")}
    camera = dataclasses.replace(camera, **{k: v and v >> shift for k, v in levels.items()})
    return Frame(frame.samples >> shift, depth, frame.bayer, camera, frame.domain)


def _centre_crop(frame: Frame, grid: Grid, side: int | None) -> tuple[Frame, Grid]:
    """Cut out the central square with its grid, at even places so as to keep the Bayer phase."""
    if side is None:
        return frame, grid
    top, left = (max(length - side, 0) // 4 * 2 for length in frame.shape)
    samples = np.ascontiguousarray(frame.samples[top : top + side, left : left + side])
    moved = dataclasses.replace(grid, centre=(grid.centre[0] - left, grid.centre[1] - top))
    return Frame(samples, frame.bits, frame.bayer, frame.camera, frame.domain), moved


def _save(frame: Frame, grid: Grid, path: Path) -> None:
    facts = {"bits": frame.bits, "bayer": frame.bayer, "domain": frame.domain}
    facts |= {"camera": frame.camera.to_dict(), "grid": dataclasses.asdict(grid)}
    data = io.BytesIO()
    np.savez(data, samples=frame.samples, facts=json.dumps(facts))
    write_shared(path, data.getvalue())


@functools.lru_cache(maxsize=3)
def _load(path: Path) -> Scene:
    with np.load(path) as stored:
        samples, facts = stored["samples"], json.loads(str(stored["facts"]))
    camera = Camera.from_dict(facts["camera"])
    frame = Frame(samples, facts["bits"], facts["bayer"], camera, facts["domain"])
    grid = Grid(**facts["grid"] | {"centre": tuple(facts["grid"]["centre"])})
    return Scene(frame, Raster(grid, frame.shape))
