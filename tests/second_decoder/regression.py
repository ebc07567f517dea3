"""The sums G[9, 8] and the weights b[8] of a block's turn."""

import numpy as np

from .arithmetic import clip, exp, rounded


def inherit(tables, block, turn):
    inside = [reference for reference in block.references[1:] if reference.references]
    if n := len(inside):
        block.sums[turn] = sum(b.sums[turn] for b in inside) * (tables["memory"] // n) >> 8
        block.weights[turn] = sum(b.weights[turn] for b in inside) * (4096 // n) >> 12
    else:
        block.sums[turn] = np.zeros((9, 8), np.int64)
        block.weights[turn] = tables["prior"][turn].copy()


def refine(tables, block, turn):
    g, b, ridge = block.sums[turn], block.weights[turn], tables["ridge"]
    for j in range(8):
        pull = 1024 * g[8, j] - g[j] @ b + ridge * (tables["prior"][turn, j] - b[j])
        b[j] = clip(b[j] + pull // (g[j, j] + ridge), 4095)


def observe(sums, y, scale, sigma):
    v = exp(3584 - clip(64 * max(scale, 11) - 1024 + sigma, 0, 3584))
    y = clip(rounded(y * v, 11), 1023)
    sums += np.outer(y, y[:8])
