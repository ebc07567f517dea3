"""Prediction of a block's nodes from its references."""

import numpy as np

from .arithmetic import exp, log, rounded


def find_sources(tables, block, colour):
    if "kernel" not in tables:
        return []
    reach = tables["reach"]
    sites = [site for reference in block.references for site in reference.nodes[colour]]
    return [s for s in sites if all(-reach <= n < 8 + reach for n in block.place(s))] or sites


def source_weights(tables, block, colour, shape, sources):
    """[nodes, sources]."""
    if not sources:
        return np.zeros((len(block.nodes[colour]), 0), np.int64)
    low, high, cos, sin = shape
    z = (log(low * high + 1049) - 5120) >> 1, log(high + 1) - log(low + 1)
    z += (log(max(len(block.nodes[0]), 1)),)
    e = [int(k[0] + (k[1:] @ z >> 8)) for k in tables["kernel"][min(colour, 1)]]
    over = max(e[0] - 1024, e[1] - 1024, 0)
    q0, q1 = (exp(max(value - over + 2560, 0)) for value in e)
    xx = (4096 * (q0 + q1) + (q0 - q1) * cos) >> 13
    yy = (4096 * (q0 + q1) - (q0 - q1) * cos) >> 13
    xy = (q0 - q1) * sin >> 12

    nodes = np.array([block.position(site) for site in block.nodes[colour]])
    offsets = np.array([block.position(site) for site in sources]) - nodes[:, None]
    dx, dy = offsets[..., 0], offsets[..., 1]
    energy = xx * dx * dx + xy * dx * dy + yy * dy * dy
    return exp(2560 - np.minimum((energy - energy.min(1, keepdims=True)) >> 8, 2560)) >> 1


def predict(weights, values):
    """[nodes] from one value for each source."""
    return rounded(weights @ np.array(values, np.int64) * (2**36 // weights.sum(1).clip(1)), 36)
