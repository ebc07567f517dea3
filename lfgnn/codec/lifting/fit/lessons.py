"""From the notes that the engine takes to what a network should learn."""

import numpy as np

from lfgnn.codec.core.distribution import CELLS, CELLS_A_SCALE, SHAPES
from lfgnn.codec.core.program.examples import Examples
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.density import DEAD_SCALES, ODD, TAIL_KNOTS
from lfgnn.codec.lifting.layout import SCALES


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


def probabilities_of(tables: Tables) -> np.ndarray:
    """The context model's one distribution, laid out as `losses.probabilities` has its shapes."""
    z = (np.minimum(np.arange(CELLS + 2), CELLS) - CELLS // 2) / CELLS_A_SCALE
    beyond = np.exp2(-1 - np.interp(4 * abs(z), np.arange(TAIL_KNOTS), tables["tail"]) / 256)
    return np.tile(np.where(z < 0, beyond, 1 - beyond), (SHAPES, 1)).astype(np.float32)
