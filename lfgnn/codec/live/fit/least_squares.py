"""Weighted least squares works on moments `[colours, n + 2, n + 2]`: n columns, 1, the target."""

import numpy as np


def moments(rows: np.ndarray, colour: np.ndarray, colours: int) -> np.ndarray:
    """Return each colour's mean products of `rows [n + 2, sites]`, which are weighted already."""
    parts = [rows] if colours == 1 else [rows[:, colour == own] for own in range(colours)]
    sums = np.array([part @ part.T for part in parts], np.float64)
    sums[:, -2, -2] += 1e-12
    sums /= sums[:, -2:-1, -2:-1]
    diagonal = np.arange(len(rows) - 2)
    sums[:, diagonal, diagonal] += (
        1e-3 + max(16 * np.finfo(rows.dtype).eps, 1e-9) * sums[:, diagonal, diagonal]
    )
    return sums


def choose_pairs(
    sums: np.ndarray, pairs: np.ndarray, given: int, most: int, least_gain: float
) -> list[int]:
    """Choose from `pairs [count, 2]` of columns: the first `given`, then the best one by one.

    It stops at `most`, or when the next would save fewer bits a sample than `least_gain`.
    """
    left = _eliminated(sums, len(sums[0]) - 2)
    first, second = pairs.T
    chosen: list[int] = []
    while len(chosen) < most:
        best = len(chosen)
        if best >= given:
            a, b, c = left[:, first, first] + 1e-6, left[:, first, second], left[:, second, second]
            p, q = left[:, first, -1], left[:, second, -1]
            explained = p * p / a + (q - p * b / a) ** 2 / (np.maximum(c - b * b / a, 0) + 1e-6)
            share = (explained / (left[:, -1:, -1] + 0.02)).clip(0, 0.999)
            gains = -np.log2(1 - share).mean(axis=0) / 2
            best = int(gains.argmax())
            if gains[best] < least_gain:
                break
        chosen.append(best)
        left = _eliminated(_eliminated(left, first[best]), second[best])
    return chosen


def _eliminated(sums: np.ndarray, column: int) -> np.ndarray:
    """Return the moments of what is left once `column` has explained all that it can."""
    own = sums[:, column]
    return np.asarray(sums - own[:, :, None] * (own / (own[:, column, None] + 1e-9))[:, None])


def solve(sums: np.ndarray) -> np.ndarray:
    """Return the weights `[colours, n]`, which leave the constant to be found after rounding."""
    centred = _eliminated(sums, len(sums[0]) - 2)[:, :-2]
    return np.linalg.solve(centred[:, :, :-2], centred[:, :, -1:])[:, :, 0]


def solve_positive(columns: np.ndarray, target: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Fit weights of at least 0 for `columns [n, sites]`. `prior` settles what they leave open."""
    products = columns @ columns.T
    ridge = 1e-3 * products.diagonal() + 1e-6
    products[np.diag_indices_from(products)] += ridge
    goal, free = columns @ target + ridge * prior, np.ones(len(columns), bool)
    weights = np.zeros(len(columns))
    while free.any():
        weights[free] = np.linalg.solve(products[free][:, free], goal[free])
        worst = int((weights * np.sqrt(products.diagonal())).argmin())
        if weights[worst] >= 0:
            break
        weights[worst], free[worst] = 0, False
    return weights
