"""From the notes that the engine takes to what a network should learn."""

import numpy as np

from lfgnn.codec.archive.entropy.distribution import CELLS, CELLS_A_SCALE, SHAPES
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.density import DEAD_SCALES, ODD, TAIL_KNOTS
from lfgnn.codec.lifting.layout import SCALES
from lfgnn.codec.program.examples import Examples

_NARROWEST_CELL = 0.125


def examples_of(tables: Tables, seen: np.ndarray, notes: np.ndarray) -> Examples:
    """From a corrector's notes. Their unit is the scale, but at least half a step."""
    miss, unit, log_scale, scale, index, quantiser = notes.astype(np.int64).T
    ends = (miss[:, None] + np.array([-128, 128])) / unit[:, None]
    cells = _cells(tables, scale, index, quantiser) * 256 / unit[:, None]
    log_scales = log_scale / 256 + 3 - np.log2(unit)
    return Examples.of(seen, ends, cells * bool(tables["step"]), log_scales, np.zeros(len(seen)))


def _cells(
    tables: Tables, scale: np.ndarray, index: np.ndarray, quantiser: np.ndarray
) -> np.ndarray:
    """The ends of each index's cell in steps, as `density.distributions` lays them out."""
    zones = np.pad(tables["dead_zones"], ((0, 1), (0, SCALES - DEAD_SCALES)))
    outwards = zones[quantiser, scale] / 64 * 2 ** (scale / 4 - 4)
    sizes = np.abs(index) + np.arange(2)[:, None]
    edges = np.where(quantiser == ODD, np.maximum(sizes - 1, 0.25), sizes - 0.5) + outwards
    near, far = np.maximum(edges, np.array([[0], [1 / 256]]))
    cells = np.stack([np.where(index == 0, -far, near), far], 1)
    return np.where(index[:, None] < 0, -cells[:, ::-1], cells)


def targets_of(examples: Examples) -> np.ndarray:
    """For `losses.coarse_cost`: an interval's two ends, the error and its price, `[count, 4]`."""
    ends, cells, scale = examples.ends, examples.cells, np.exp2(examples.log_scales)
    width = ends[:, 1] - ends[:, 0]
    coarse = (cells[:, 1] > cells[:, 0]) & (width > scale)
    low, high = np.where(coarse[:, None], cells, ends).T
    middle, half = (low + high) / 2, np.maximum(high - low, _NARROWEST_CELL) / 2
    price = coarse / (scale**2 + width**2 / 12)
    return np.column_stack([middle - half, middle + half, (ends[:, 0] + ends[:, 1]) / 2, price])


def probabilities_of(tables: Tables) -> np.ndarray:
    """The context model's one distribution, laid out as `losses.probabilities` has its shapes."""
    z = (np.minimum(np.arange(CELLS + 2), CELLS) - CELLS // 2) / CELLS_A_SCALE
    beyond = np.exp2(-1 - np.interp(4 * abs(z), np.arange(TAIL_KNOTS), tables["tail"]) / 256)
    return np.tile(np.where(z < 0, beyond, 1 - beyond), (SHAPES, 1)).astype(np.float32)
