"""Finds the few large lenslets of a Fourier light field microscope, each of which is a view.

They repeat too seldom for sharp peaks in the spectrum. But each shows the same specimen inside the
same rim, so the frame's detail resembles itself when it is moved by one lenslet. Folding the frame
onto one cell of that lattice then shows the rim, or else where the light is. Rims are then
followed lenslet by lenslet.
"""

from functools import partial

import numpy as np

from lfgnn.optics.calibration.gridfit import moved_by, robust_planes
from lfgnn.optics.calibration.patches import Patches, contrast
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
_PARALLAX = 0.08
"""How far, in pitches, a lenslet's rim may lie from where the specimen puts it."""
_RIM_WIDTH = 1.5
_CELL = 48
"""The folded cell's points a side."""
_RADII = np.linspace(0.25, 0.56, 17)
_ROUND = 0.35
"""How well, from 0 to 1, the folded cell's edges follow a circle, from which on it has a rim."""


def find_subimages(patches: Patches) -> tuple[Grid, float | None] | None:
    """Find the grid of a frame with a few copies of one picture, and its error if it has rims."""
    level = patches.resolving(max(patches.sensor), _SIDE)
    if min(patches.sensor) < 2 * MIN_PITCH or min(level.shape) < 16:
        return None
    light = level.cut(np.zeros((1, 2), int), level.shape)[0]
    is_dark_field = np.median(light) < 0.1 * np.quantile(light, 0.999)
    correlations = _autocorrelation(contrast(light[None])[0])
    middle = (np.array(level.shape[::-1]) - 1) / 2
    for correlation, tiling, steps in _lattices(correlations, MIN_PITCH / level.scale):
        waves = Waves(tiling, np.linalg.inv(steps).T)
        cell = _folded(light, waves.frequencies)
        place, radius, roundness = _rim(cell, steps)
        has_rims = abs(roundness) > _ROUND
        if not (has_rims or (is_dark_field and correlation > _VERY_ALIKE)):
            continue
        place = place if has_rims else _brightest(cell)
        grid = waves.grid((place + np.rint(waves.frequencies @ middle - place)) @ steps)
        error = None
        if has_rims:
            grid, error = _onto_rims(np.sign(roundness) * _edges(light), grid, radius)
        squeeze = grid.row_pitch / grid.pitch / (np.sqrt(0.75) if tiling == "hex" else 1)
        on_sensor = Waves(tiling, Waves.of(grid).frequencies / level.scale)
        grid = on_sensor.grid(level.to_sensor(np.array(grid.centre)))
        if abs(squeeze - 1) < _SQUEEZE and is_fourier(grid, patches.sensor):
            return grid, error and error * level.scale
    return None


def _edges(light: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
    """Return the direction in which the light rises, as x + iy, whose length is near 1 at any edge.

    An edge hardly counts by its height, or a bright specimen would outweigh a faint rim. `axes`
    holds the (x, y) of a step down and a step right in `light`, if that is a folded cell.
    """
    image = np.log(light + 0.02 * light.mean() + 1e-3)
    rises = np.stack([np.roll(image, -1, axis) - np.roll(image, 1, axis) for axis in (0, 1)], -1)
    edges = rises @ ([1j, 1] if axes is None else np.linalg.inv(axes).T @ [1, 1j])
    heights = np.abs(edges)
    return edges / (heights + 2 * np.median(heights) + 0.1 * heights.mean() + 1e-12)


def _onto_rims(edges: np.ndarray, grid: Grid, radius: float) -> tuple[Grid, float]:
    """Return the grid through each lenslet's own circle, and their rms distance from it.

    The lattice that the specimen gave is a little off, by the specimen's parallax.
    """
    size = tuple(-(-(side + int(radius) + 4) // 16) * 16 for side in edges.shape)
    down, right = (np.fft.fftfreq(side, 1 / side) for side in size)
    places = right + 1j * down[:, None]
    circle = np.exp(-(((np.abs(places) - radius) / _RIM_WIDTH) ** 2) + 1j * np.angle(places))
    match = np.fft.ifft2(np.fft.fft2(edges, size) * np.fft.fft2(circle).conj()).real
    centres = grid.centres_within(np.zeros(2), np.flip(edges.shape) - 1)
    reach = int(_PARALLAX * grid.pitch) + 1
    around = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    near = np.rint(centres[:, None, ::-1]).astype(int) + around
    peaks = near[np.arange(len(near)), _at(match, near).argmax(1)]
    shifts = (
        np.clip(_subpixel_peaks(match, peaks) - peaks, -0.5, 0.5)[:, ::-1]
        + peaks[:, ::-1]
        - centres
    )
    offsets, weights = centres - grid.centre, _at(match, peaks).clip(1e-6) ** 4
    planes, robust = robust_planes(offsets, shifts, weights)
    errors = ((shifts - offsets @ planes[:2] - planes[2]) ** 2).sum(1)
    return moved_by(grid, planes), float(np.sqrt(np.average(errors, weights=robust)))


def _autocorrelation(image: np.ndarray) -> np.ndarray:
    """Correlate the image's detail with itself at each shift, as the FFT lays shifts out."""
    mirrored = np.pad(image, 8, "reflect")
    squared = _squared_frequencies(mirrored.shape)
    sharp = 1 - np.exp(-2 * (np.pi * _DETAIL) ** 2 * squared)
    detail = np.fft.irfft2(np.fft.rfft2(mirrored) * sharp, mirrored.shape)[8:-8, 8:-8]
    size = tuple(-(-side * 7 // 4 // 32) * 32 for side in image.shape)
    # A little blur forgives the parallax between the views, and takes the noise out.
    power = np.abs(np.fft.rfft2(detail, size)) ** 2 * np.exp(-20 * _squared_frequencies(size))
    correlation = np.fft.irfft2(power, size)
    return correlation / (correlation[0, 0] + 1e-9)


def _squared_frequencies(shape: tuple[int, ...]) -> np.ndarray:
    return (np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2).astype("f4")


def _lattices(correlation: np.ndarray, shortest: float) -> list[tuple[float, str, np.ndarray]]:
    """List the likeliest lattices: each one's correlation, tiling and two steps `[2, 2]`."""
    size = np.array(correlation.shape)
    bins = np.argwhere(correlation[: size[0] // 2] > _ALIKE)
    at = partial(_at, correlation)
    bins = bins[at(bins) >= at(bins[:, None] + np.mgrid[-2:3, -2:3].reshape(2, -1).T).max(1)]
    bins = (bins + size // 2) % size - size // 2
    lengths, heights = np.hypot(*bins.T), at(bins)
    bins = bins[lengths >= shortest]
    bins = bins[np.argsort(-at(bins))[:_PEAKS]]
    is_hex, pairs = spanning_pairs(_subpixel_peaks(correlation, bins))
    # The steps span 120°, so their sum is the third side of a hex lattice's triangle.
    thirds = np.where(is_hex[:, None], pairs.sum(1), pairs[:, 0])
    scores = at(np.rint(np.concatenate([pairs, thirds[:, None]], 1)).astype(int)).min(1)
    # Small lenslets repeat at these steps too, but as well or better at shorter ones.
    is_shorter = (lengths > 0) & (lengths < 0.8 * np.linalg.norm(pairs, axis=2).min(1)[:, None])
    scores[(is_shorter * heights).max(1, initial=0) > scores] = 0
    lattices: list[tuple[float, str, np.ndarray]] = []
    for n in np.argsort(-scores):
        if scores[n] > _ALIKE and all(abs(scores[n] - known[0]) > 1e-6 for known in lattices):
            steps = pairs[n, :, ::-1] * [[1], [-1]]
            lattices.append((float(scores[n]), "hex" if is_hex[n] else "square", steps))
    return lattices[:_TRIES]


def _folded(image: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Average the image at each place in a lattice's cell, counted along its two steps."""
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


def _rim(cell: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Find the circle that best follows a folded cell's edges: its centre in steps, and radius.

    Also how well it does, which is negative for a disc that is brighter than its surroundings.
    """
    edges, orders, pitch = _edges(cell, steps), np.fft.fftfreq(_CELL), np.hypot(*steps[0])
    places = np.stack(np.meshgrid(orders, orders, indexing="ij"), -1)
    images = (places[:, :, None] + np.mgrid[-1:2, -1:2].reshape(2, -1).T) @ steps @ [1, 1j]
    nearest = np.take_along_axis(images, np.abs(images).argmin(-1)[..., None], -1)[..., 0]
    radius = np.abs(nearest) / pitch
    rings = np.exp(-(((_RADII[:, None, None] - radius) * _CELL / 1.2) ** 2))
    circles = np.fft.fft2(rings * np.exp(1j * np.angle(nearest)))
    match = np.fft.ifft2(np.fft.fft2(edges) * circles.conj()).real
    match /= rings.sum((1, 2), keepdims=True)
    best, *place = peak = np.unravel_index(np.abs(match).argmax(), match.shape)
    centre = _subpixel_peaks(np.abs(match[best]), np.array([place]))[0] / _CELL
    return centre, float(_RADII[best] * pitch), float(match[peak])


def _at(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the values of an image that repeats, at (row, column) `[..., 2]`."""
    return image[tuple(np.moveaxis(places % image.shape, -1, 0))]


def _subpixel_peaks(image: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return where between its pixels the `peaks` `[count, 2]` of an image lie."""
    before, after = (_at(image, peaks[:, None] + sign * np.eye(2, dtype=int)) for sign in (-1, 1))
    return peaks + (after - before) / (2 * (2 * _at(image, peaks)[:, None] - before - after) + 1e-9)


def _brightest(cell: np.ndarray) -> np.ndarray:
    """Return the middle of a cell's light, in steps."""
    waves = np.fft.fft2(cell)
    return -np.angle([waves[1, 0], waves[0, 1]]) / (2 * np.pi)
