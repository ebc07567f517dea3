"""Least squares predicts a sample from the samples at fixed offsets."""

import numpy as np


def inner_sites(
    shape: tuple[int, int], offsets: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` distinct places (y, x) from which all `offsets` stay inside `shape`."""
    first = np.maximum(-offsets.min(axis=0), 0)
    height, width = np.maximum(shape - first - np.maximum(offsets.max(axis=0), 0), 0)
    chosen = np.sort(random.choice(height * width, min(count, height * width), replace=False))
    y, x = np.divmod(chosen, max(width, 1))
    return y + first[0], x + first[1]


def around(plane: np.ndarray, y: np.ndarray, x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the samples at `offsets` from (y, x) in a C-contiguous plane: `[sites, offsets]`."""
    width = plane.shape[1]
    return plane.reshape(-1).take((y * width + x)[:, None] + offsets @ [width, 1])


def fit_taps(neighbours: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return taps that sum to one, and predict `targets [sites]` from `neighbours [sites, taps]`.

    Sites are reweighted by their errors, so that edges and hot pixels do not rule the fit. With no
    sites, the first neighbour is the prediction.
    """
    rises = (neighbours[:, 1:] - neighbours[:, :1]).astype(np.float64)
    wanted = (targets - neighbours[:, 0]).astype(np.float64)
    taps, ridge = np.zeros(rises.shape[1]), np.eye(rises.shape[1])
    for _ in range(3 if len(wanted) else 0):
        errors = np.abs(wanted - rises @ taps)
        usual = errors.mean() + 1e-3
        site_weights = 1 / np.sqrt(usual * np.maximum(errors, usual))
        weighted = rises * site_weights[:, None]
        moments = weighted.T @ weighted
        # After a perfect prediction the weights are so large that a fixed ridge would round away.
        moments += (20 + 1e-13 * np.trace(moments)) * ridge
        taps = np.linalg.solve(moments, weighted.T @ (wanted * site_weights))
    return np.concatenate([[1 - taps.sum()], taps])
