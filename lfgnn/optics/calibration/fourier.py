"""Finds the few large lenslets of a Fourier light field microscope, each of which is a view.

They repeat too seldom for sharp peaks in the spectrum. But each shows the same specimen inside the
same rim, so the frame's detail resembles itself when it is moved by one lenslet. Folding the frame
onto one cell of that lattice then shows the rim, or else where the light is.
"""

from functools import partial

import numpy as np

from lfgnn.optics.calibration.gridfit import Lock
from lfgnn.optics.calibration.patches import Patches, contrast
from lfgnn.optics.calibration.rims import refine
from lfgnn.optics.calibration.waves import Waves, spanning_pairs
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.subimages import MIN_PITCH, is_fourier

_SIDE = 192
"""The frame is binned until its longer side has from that many pixels to twice as many."""
_DETAIL = 2.5
"""In those pixels: the blur whose removal leaves the detail."""
_PEAKS, _TRIES = 24, 3
_ALIKE, _VERY_ALIKE = 0.06, 0.35
"""The correlation of the detail from one lenslet to the next: with rims, and without them."""
_SQUEEZE = 0.06
"""How far the rows may be from those of a regular lattice."""
_CELL = 48
"""The folded cell's points a side."""
_RADII = np.linspace(0.25, 0.56, 17)
_ROUND = 0.35
"""How well, from 0 to 1, the folded cell's edges follow a circle, from which on it has a rim."""


def find_subimages(patches: Patches) -> tuple[Grid, float | None] | None:
    """The grid of a frame that holds a few copies of one picture, and its error if it has rims."""
    level = patches.resolving(max(patches.sensor), _SIDE)
    if min(patches.sensor) < 2 * MIN_PITCH or min(level.shape) < 16:
        return None
    light = level.cut(np.zeros((1, 2), int), level.shape)[0]
    is_dark_field = np.median(light) < 0.1 * np.quantile(light, 0.999)
    likenesses = _self_likeness(contrast(light[None])[0])
    for likeness, tiling, steps in _lattices(likenesses, MIN_PITCH / level.scale):
        grid, has_rims = _placed(level, light, tiling, steps)
        squeeze = grid.row_pitch / grid.pitch / (np.sqrt(0.75) if tiling == "hex" else 1)
        if abs(squeeze - 1) > _SQUEEZE or not is_fourier(grid, patches.sensor):
            continue
        if not has_rims and is_dark_field and likeness > _VERY_ALIKE:
            return grid, None
        # The rims give better steps than the specimen, which has parallax. Their fit cannot give
        # the centre, since it takes the specimen that all lenslets share for a shift.
        if has_rims and (
            fit := refine(patches, Lock(grid, np.array([grid.centre]), np.ones(1), 0))
        ):
            steps = np.linalg.inv(Waves.of(fit.grid).frequencies).T / level.scale
            return _placed(level, light, tiling, steps)[0], fit.error
    return None


def _placed(level: Patches, light: np.ndarray, tiling: str, steps: np.ndarray) -> tuple[Grid, bool]:
    """The grid of these steps on the rims, or else on the light; and whether there are rims."""
    frequencies = np.linalg.inv(steps).T
    cell = _folded(light, frequencies)
    place, roundness = _rim(cell, steps)
    place = place if roundness > _ROUND else _brightest(cell)
    middle = (np.array(level.shape[::-1]) - 1) / 2
    centre = level.to_sensor((place + np.rint(frequencies @ middle - place)) @ steps)
    return Waves(tiling, frequencies / level.scale).grid(centre), roundness > _ROUND


def _self_likeness(image: np.ndarray) -> np.ndarray:
    """The correlation of the image's detail with itself, for each shift, as the FFT lays it out."""
    mirrored = np.pad(image, 8, "reflect")
    squared = _squared_frequencies(mirrored.shape)
    sharp = 1 - np.exp(-2 * (np.pi * _DETAIL) ** 2 * squared)
    detail = np.fft.irfft2(np.fft.rfft2(mirrored) * sharp, mirrored.shape)[8:-8, 8:-8]
    size = tuple(-(-side * 7 // 4 // 32) * 32 for side in image.shape)
    # A little blur forgives the parallax between the views, and takes the noise out.
    power = np.abs(np.fft.rfft2(detail, size)) ** 2 * np.exp(-20 * _squared_frequencies(size))
    likeness = np.fft.irfft2(power, size)
    return likeness / (likeness[0, 0] + 1e-9)


def _squared_frequencies(shape: tuple[int, ...]) -> np.ndarray:
    return (np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2).astype("f4")


def _lattices(likeness: np.ndarray, shortest: float) -> list[tuple[float, str, np.ndarray]]:
    """The likeliest lattices: each one's likeness, its tiling and two steps `[2, 2]`, as (x, y)."""
    size = np.array(likeness.shape)
    bins = np.argwhere(likeness[: size[0] // 2] > _ALIKE)
    at = partial(_at, likeness)
    bins = bins[at(bins) >= at(bins[:, None] + np.mgrid[-2:3, -2:3].reshape(2, -1).T).max(1)]
    bins = (bins + size // 2) % size - size // 2
    bins = bins[np.hypot(*bins.T) >= shortest]
    bins = bins[np.argsort(-at(bins))[:_PEAKS]]
    is_hex, pairs = spanning_pairs(_summits(likeness, bins))
    # The steps span 120°, so their sum is the third side of a hex lattice's triangle.
    thirds = np.where(is_hex[:, None], pairs.sum(1), pairs[:, 0])
    scores = at(np.rint(np.concatenate([pairs, thirds[:, None]], 1)).astype(int)).min(1)
    # Small lenslets repeat at these steps too, but also at fractions of them.
    a, b = pairs.swapaxes(0, 1)
    between = (a - b) / np.where(is_hex, 3, 2)[:, None]
    for fraction in (pairs / 2, pairs / 3, between[:, None]):
        scores[at(np.rint(fraction).astype(int)).min(1) > 0.6 * scores] = 0
    lattices: list[tuple[float, str, np.ndarray]] = []
    for n in np.argsort(-scores):
        if scores[n] > _ALIKE and all(abs(scores[n] - known[0]) > 1e-6 for known in lattices):
            steps = pairs[n, :, ::-1] * [[1], [-1]]
            lattices.append((float(scores[n]), "hex" if is_hex[n] else "square", steps))
    return lattices[:_TRIES]


def _folded(image: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The mean of the image at each place in a lattice's cell, counted along its two steps."""
    y, x = np.arange(len(image))[:, None], np.arange(image.shape[1])
    first, second = (
        np.rint(_CELL * (k[0] * x + k[1] * y)).astype(int) % _CELL for k in frequencies
    )
    cells = (first * _CELL + second).ravel()
    sums, counts = (
        np.bincount(cells, w, _CELL**2).reshape(_CELL, -1) for w in (image.ravel(), None)
    )
    for axis in (0, 1):  # Small lenslets leave some places without a pixel.
        sums, counts = (2 * a + np.roll(a, 1, axis) + np.roll(a, -1, axis) for a in (sums, counts))
    return (sums + 1e-3 * image.mean()) / (counts + 1e-3)


def _rim(light: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre, in steps, of the circle that best follows a folded cell's edges, and how well.

    The disc may be brighter than its surroundings or darker. An edge counts by its direction and
    hardly by its height, or a bright specimen would outweigh a faint rim.
    """
    inverse, orders = np.linalg.inv(steps), np.fft.fftfreq(_CELL)
    cell = np.log(light + 0.02 * light.mean() + 1e-3)
    rises = np.stack([np.roll(cell, -1, axis) - np.roll(cell, 1, axis) for axis in (0, 1)], -1)
    edges = rises @ inverse.T @ [1, 1j]
    edges /= np.abs(edges) + 2 * np.median(np.abs(edges)) + 1e-12
    places = np.stack(np.meshgrid(orders, orders, indexing="ij"), -1)
    images = (places[:, :, None] + np.mgrid[-1:2, -1:2].reshape(2, -1).T) @ steps @ [1, 1j]
    nearest = np.take_along_axis(images, np.abs(images).argmin(-1)[..., None], -1)[..., 0]
    radius = np.abs(nearest) / np.hypot(*steps[0])
    rings = np.exp(-(((_RADII[:, None, None] - radius) * _CELL / 1.2) ** 2))
    circles = np.fft.fft2(rings * np.exp(1j * np.angle(nearest)))
    match = np.fft.ifft2(np.fft.fft2(edges) * circles.conj()).real
    match = np.abs(match) / rings.sum((1, 2), keepdims=True)
    best, *place = np.unravel_index(match.argmax(), match.shape)
    return _summits(match[best], np.array([place]))[0] / _CELL, float(match.max())


def _at(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values of an image that repeats, at (row, column) `[..., 2]`."""
    return image[tuple(np.moveaxis(places % image.shape, -1, 0))]


def _summits(image: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Where between its pixels the `peaks` `[count, 2]` of an image lie."""
    before, after = (_at(image, peaks[:, None] + sign * np.eye(2, dtype=int)) for sign in (-1, 1))
    return peaks + (after - before) / (2 * (2 * _at(image, peaks)[:, None] - before - after) + 1e-9)


def _brightest(cell: np.ndarray) -> np.ndarray:
    """The middle of a cell's light, in steps."""
    waves = np.fft.fft2(cell)
    return -np.angle([waves[1, 0], waves[0, 1]]) / (2 * np.pi)
