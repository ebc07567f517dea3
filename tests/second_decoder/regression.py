"""The sums G[9, 8] and the weights b[8] of a block's colour."""

import numpy as np

from .arithmetic import clip, exp, rounded


def inherit(tables, block, colour):
    inside = [reference for reference in block.references[1:] if reference.references]
    if n := len(inside):
        block.sums[colour] = sum(b.sums[colour] for b in inside) * (tables["memory"] // n) >> 8
        block.weights[colour] = sum(b.weights[colour] for b in inside) * (4096 // n) >> 12
    else:
        block.sums[colour] = np.zeros((9, 8), np.int64)
        block.weights[colour] = tables["prior"][colour].copy()


def refine(tables, block, colour):
    g, b, ridge = block.sums[colour], block.weights[colour], tables["ridge"]
    for j in range(8):
        pull = 1024 * g[8, j] - g[j] @ b + ridge * (tables["prior"][colour, j] - b[j])
        b[j] = clip(b[j] + pull // (g[j, j] + ridge), 4095)


def observe(sums, y, scale, sigma):
    v = exp(3584 - clip(64 * max(scale, 11) - 1024 + sigma, 0, 3584))
    y = clip(rounded(y * v, 11), 1023)
    sums += np.outer(y, y[:8])
