"""Quick statistics of a frame, from a sample of its rows."""

import numpy as np

from lfgnn.io.frame import GREEN, Frame, colour_tile

_BUDGET = 1 << 18


def sampled_rows(frame: Frame) -> np.ndarray:
    """Return pairs of rows from all over the frame, less the black level: float32 `[rows, width]`.

    Rows keep their parity, so the result has the frame's Bayer phase.
    """
    pages, height, width = frame.pages.shape
    pairs = height // 2
    wanted = max(_BUDGET // (2 * width), 32)
    if pairs == 0 or (pages == 1 and pairs <= wanted):
        return frame.pages[0].astype(np.float32) - frame.camera.black
    # Steps of the golden ratio never fall into step with the lenslet rows.
    picks = (np.arange(wanted) * 0.6180339887 % 1 * pages * pairs).astype(int)
    page, pair = np.divmod(picks, pairs)
    rows = frame.pages[page[:, None], 2 * pair[:, None] + np.arange(2)]
    return rows.reshape(-1, width).astype(np.float32) - frame.camera.black


def colour_map(bayer: str, rows: range, width: int) -> np.ndarray:
    """Return the colour of each sample: int8 `[rows, width]`."""
    return colour_tile(bayer)[:, np.arange(width) % 2][np.array(rows, int) % 2]


def grey_world(rows: np.ndarray, bayer: str) -> np.ndarray:
    """Return the gains that give the red, green and blue of `rows` one mean: float32 `[3]`."""
    colours = colour_map(bayer, range(len(rows)), rows.shape[1]).ravel()
    means = np.bincount(colours, rows.ravel(), 3) / np.bincount(colours, minlength=3).clip(1)
    if means.min() <= 0:
        return np.ones(3, np.float32)
    return np.clip(means[GREEN] / means, 1 / 8, 8).astype(np.float32)
