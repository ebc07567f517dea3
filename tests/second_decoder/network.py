"""The network that gives a node its mean and its scale."""

import numpy as np

from .arithmetic import clip, exp, log, rounded
from .correction import corrected


def mean_energy(sites):
    return (16 * sum(site.energy for site in sites) + 64) // (len(sites) + 1) + 4


def messages(tables, window):
    """Magnitudes 24 to 31."""
    heard, total = np.zeros((2, 4), np.int64)
    for number, site in window:
        if site.energy is not None:
            w = tables["messages"][int(number >= 6), site.kind]
            heard, total = heard + w * site.energy, total + w
    return [*((4 * heard + total) >> 4) + 1, *total + 1]


def evaluate(picture, part, chosen):
    """The (mean, scale) of each chosen node."""
    tables, sigma = picture.tables, picture.sigma
    _, left, _, top = part.block.references
    own = [site for site in part.block.sites() if site.energy is not None]
    x = mean_energy(2 * own + left.coded() + top.coded())
    means = mean_energy(left.coded([part.colour]) + top.coded([part.colour])), mean_energy(own)
    floor = exp(clip(sigma - 512, 0, 3584))
    for i in chosen:
        node, h, p = part.nodes[i], part.analysed[i], part.predicted[i]
        fit = clip(h @ part.block.weights[part.colour] >> 10, 32767)
        levels = [*h, node.guides[0] + 8192, *node.guides[1:], fit, fit - h[0]]
        levels += [max(p + 8192, 0), max(picture.level(tables["peak"]) - p, 0)]
        levels += [2 * exp(log(value + 1) >> 1) for value in part.shape[:2]]
        heard = messages(tables, part.windows[i])
        rest = [*heard[4:], (part.filters.degree[i] >> 3) + 1, (part.filters.spread[i] >> 6) + 1]
        rest += [*part.supports[i], exp(1536 + 8 * node.subpixel), picture.radius]
        rest += [exp(clip(sigma, 0, 3584)), x]
        v = [log(abs(m) + floor) - log(x) - sigma + 1280 for m in levels]
        v += [log(m) - log(x) for m in (*means, *heard[:4])]
        v += [log(m) - 1536 for m in rest]

        v = tables["weights0"] @ (np.array(v) >> 2) + 64 * tables["biases0"][node.kind]
        v = tables["weights1"] @ clip(v >> 6, 0, 4095) + 64 * tables["biases1"][0]
        o = tables["weights2"] @ clip(v >> 6, 0, 4095) + 64 * tables["biases2"][0]
        gated = int(clip(o[:9] >> 4, 4095) @ [*h, fit])
        if picture.program:
            gates = clip(o[:8] >> 4, 4095).tolist()
            yield corrected(picture, part, i, gates, gated, int(fit), log(x), int(o[9] >> 6))
            continue
        yield (
            rounded(gated << (picture.depth + picture.fraction), 24),
            clip((log(x) + (o[9] >> 6) - 224) >> 6, 0, 79),
        )
