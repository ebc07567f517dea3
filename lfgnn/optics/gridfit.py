"""Fits a grid to the phases that its fundamental waves have all over a frame.

A lenslet pattern is a sum of waves cos 2πk·(p − c), which all crest at each centre c. In a tile at
p, demodulating with a rough frequency k′ leaves the phase 2π((k − k′)·p − k·c): a plane over the
tiles, whose slope corrects the frequency and whose height places the centres.
"""

from typing import NamedTuple

import numpy as np

from lfgnn.optics.grid import Grid
from lfgnn.optics.patches import Patches
from lfgnn.optics.spectrum import Waves

_PERIODS = 7
_TILES, _MAX_STRIDE = 28, 320
_ORDERS = {"square": np.eye(2), "hex": np.array([[1.0, 0], [0, 1], [-1, -1]])}


class Fit(NamedTuple):
    """A grid, and how well the frame bears it out."""

    grid: Grid
    error: float
    """The rms distance in pixels between the grid and the lenslets of each tile."""
    coherence: float
    """1 where every lit tile is in phase with the grid, about 0 where there is no grid."""
    amplitude: float
    """Of the weakest wave, in the logarithm of the light."""
    tiles: float
    """How many independent tiles the frame holds."""


class _Tiles(NamedTuple):
    places: np.ndarray
    """(x, y) from the middle of the frame: `[rows, columns, 2]`."""
    phasors: np.ndarray
    """Complex amplitude of each wave, with its phase counted from there: `[waves, rows, columns]`."""
    light: np.ndarray
    independent: float


def fit_grid(patches: Patches, waves: Waves) -> Fit | None:
    """The grid near `waves`, or None if the frame is too small or too dark to tell."""
    orders = _ORDERS[waves.tiling]
    rough = orders @ waves.frequencies
    tiles = _demodulate(patches, rough, 1 / waves.fineness)
    if tiles is None or not tiles.light.any():
        return None
    planes = np.array([_fit_plane(tiles.places, phasors, tiles.light) for phasors in tiles.phasors])
    frequencies = np.linalg.lstsq(orders, rough + planes[:, :2])[0]
    phases = _common_phases(planes[:, 2])
    middle = (np.array(patches.shape[::-1]) - 1) / 2
    centre = -np.linalg.solve(frequencies, phases)
    grid, frequencies = _nearest_grid(waves.tiling, frequencies, centre + middle)

    exact = orders @ frequencies
    cycles = tiles.places @ (exact - rough).T - exact @ centre
    residual = (np.moveaxis(tiles.phasors, 0, -1) * np.exp(-2j * np.pi * cycles)).reshape(
        -1, len(exact)
    )
    light = tiles.light.ravel() / tiles.light.sum()
    slips = np.angle(residual) / (2 * np.pi) @ np.linalg.pinv(exact).T
    trust = light * np.abs(residual).min(1) ** 2 + 1e-30
    return Fit(
        grid,
        error=float(np.sqrt(np.average((slips**2).sum(1), weights=trust))),
        coherence=float((light @ np.cos(np.angle(residual))).min()),
        amplitude=float((light @ residual.real).min()),
        tiles=tiles.independent,
    )


def _demodulate(patches: Patches, frequencies: np.ndarray, period: float) -> _Tiles | None:
    """The waves `[waves, 2]` in each of a raster of tiles."""
    if min(patches.shape) < 2.5 * period:
        return None
    step = int(period / 16) | 1
    size = tuple(int(np.clip(side / 2, 2.5 * period, _PERIODS * period)) for side in patches.shape)
    tops, lefts = (_starts(side, part) for side, part in zip(patches.shape, size, strict=True))
    ys, xs = (np.arange(0, part, step) for part in size)
    down, right = (
        np.hanning(len(at) + 2)[1:-1, None] * np.exp(-2j * np.pi * np.outer(at, k)) / len(at)
        for at, k in ((ys, frequencies[:, 1]), (xs, frequencies[:, 0]))
    )
    across = right.astype(np.complex64).view(np.float32)
    sums, light = [], []
    for top in tops:
        cut = patches.cut(np.stack(np.broadcast_arrays(top, lefts), 1), size, step)
        rows = (patches.contrast(cut) @ across).view(np.complex64)
        sums.append(8 * (rows * down).sum(1))
        light.append(patches.light(cut))
    corners = np.stack(np.meshgrid(lefts, tops), -1) - (np.array(patches.shape[::-1]) - 1) / 2
    phasors = np.array(sums) * np.exp(-2j * np.pi * corners @ frequencies.T)
    places = corners + np.array([xs.mean(), ys.mean()])
    independent = min(len(tops) * len(lefts), np.prod(patches.shape) / np.prod(size))
    return _Tiles(places, np.moveaxis(phasors, -1, 0), np.array(light), float(independent))


def _starts(side: int, part: int) -> np.ndarray:
    """Evenly spaced tiles, close enough that the rough frequency loses no cycle between two."""
    room = side - part
    count = max(min(-(-2 * room // part), _TILES), -(-room // _MAX_STRIDE), 2)
    stride = room // count
    return (room - count * stride) // 2 + stride * np.arange(count + 1)


def _fit_plane(places: np.ndarray, phasors: np.ndarray, light: np.ndarray) -> np.ndarray:
    """The phase in cycles as (slope in x, slope in y, height), robust to tiles that the scene upsets."""
    weights = np.abs(phasors) ** 2 * light / (light + 0.3 * light.mean()) + 1e-30
    weights = np.minimum(weights, np.percentile(weights, 90) + weights.mean())
    padded = 8 * np.array(light.shape)
    spectrum = np.abs(np.fft.fft2(weights * np.exp(1j * np.angle(phasors)), padded))
    peak = (np.unravel_index(spectrum.argmax(), padded) / padded + 0.5) % 1 - 0.5
    slope = peak[::-1] / (places[1, 1] - places[0, 0]).clip(1)
    design = np.column_stack([places.reshape(-1, 2), np.ones(light.size)])
    cycles, weights = np.angle(phasors).ravel() / (2 * np.pi), weights.ravel()
    height = np.angle(weights @ np.exp(2j * np.pi * (cycles - design[:, :2] @ slope))) / (2 * np.pi)
    plane = np.array([*slope, height])
    for _ in range(6):
        misses = (cycles - design @ plane + 0.5) % 1 - 0.5
        spread = np.average(np.abs(misses), weights=weights) + 1e-6
        root = np.sqrt(weights / (1 + (misses / (1.5 * spread)) ** 2))
        plane += np.linalg.lstsq(design * root[:, None], misses * root)[0]
    return plane


def _common_phases(phases: np.ndarray) -> np.ndarray:
    """The first two waves' phases in cycles. A hex grid's three must add up to a whole number."""
    if len(phases) == 3:
        phases = phases - ((phases.sum() + 0.5) % 1 - 0.5) / 3
    return (phases[:2] + 0.5) % 1 - 0.5


def _nearest_grid(
    tiling: str, frequencies: np.ndarray, centre: np.ndarray
) -> tuple[Grid, np.ndarray]:
    """The lattice of `frequencies` as a `Grid`, which has no shear, and that grid's own waves."""
    basis = np.linalg.inv(frequencies).T
    a, b = basis
    if tiling == "hex":  # The basis spans 60°: each side of its triangle may be a row.
        choices = [(a, b - a / 2), (b, a - b / 2), (b - a, (a + b) / 2)]
    else:
        choices = [(a, b), (b, a)]

    def cost(choice: tuple[np.ndarray, np.ndarray]) -> float:
        """Rows run where the lattice has no shear and, all else equal, along a sensor axis."""
        row, rise = (vector / np.hypot(*vector) for vector in choice)
        slant = np.abs(row).min() if tiling == "hex" else abs(row[1])
        return float(abs(row @ rise) + 0.005 * slant)

    row, rise = min(choices, key=cost)
    row = row if row[0] + row[1] > 0 else -row
    rise = rise if row[0] * rise[1] > row[1] * rise[0] else -rise
    pitch, row_pitch = np.hypot(*row), np.hypot(*rise)
    along = row / pitch + np.array([rise[1], -rise[0]]) / row_pitch
    numbers = map(float, (pitch, row_pitch, np.arctan2(along[1], along[0])))
    grid = Grid(tiling, *numbers, (float(centre[0]), float(centre[1])))
    return grid, np.rint(frequencies @ _basis(grid).T) @ waves_of(grid).frequencies


def _basis(grid: Grid) -> np.ndarray:
    return grid.centres(np.array([1, 0]), np.array([0, 1])) - grid.centre


def waves_of(grid: Grid) -> Waves:
    """The fundamental waves of `grid`."""
    return Waves(grid.tiling, np.linalg.inv(_basis(grid)).T)
