"""Coefficients by the context model: stages and indices."""

import numpy as np

from . import guides, network, regression
from .arithmetic import clip, exp


def distribution(tables, q, scale, k):
    z = int(tables["dead_zones"][q, scale]) if q < 2 and scale < 24 else 0
    tail, cumulative = tables["tail"].tolist(), [0]
    for s in range(1, 32):
        m = 1 + ((s - 1) << k)
        t = max(4 * m - 4, 1) if q == 1 else 4 * m - 2
        i, f = divmod(clip((t * exp(6144 - 64 * scale) >> 14) + 4 * z, 0, 4095), 64)
        y = (tail[i] * (64 - f) + tail[i + 1] * f) >> 6
        cumulative.append(max(cumulative[-1], 32736 - (32736 * exp(6144 - y) >> 24)))
    return [*cumulative, 32736]


class ContextModel:
    def __init__(self, picture, reader):
        self.picture, self.tables, self.reader = picture, picture.tables, reader
        self.distributions = {}

    def read(self, parts):
        """Sets the coefficients of one colour of a wave."""
        for part in parts:
            self.prepare(part)
        merged = self.tables["merged"][parts[0].colour]
        self.stage(parts, range(merged))
        for band in range(merged, self.tables["levels"] + 1):
            self.stage(parts, [band])

    def prepare(self, part):
        regression.inherit(self.tables, part.block, part.colour)
        part.block.offsets[part.colour] = guides.mean_residual(part.sources)
        if part.nodes:
            part.windows = guides.windows(part)
            part.supports = [
                guides.add_guides(self.picture, part, node, window)
                for node, window in zip(part.nodes, part.windows, strict=True)
            ]
            part.analysed = guides.analysed_guides(part)
            for node, band in zip(part.nodes, part.filters.band, strict=True):
                node.kind = part.colour * (self.tables["levels"] + 1) + band

    def stage(self, parts, bands):
        picture, waiting, state = self.picture, [], 0
        for part in parts:
            chosen = part.coded and [i for i in part.filters.order if part.filters.band[i] in bands]
            if chosen:
                regression.refine(self.tables, part.block, part.colour)
                outputs = network.evaluate(picture, part, chosen)
                waiting += [(part, i, *output) for i, output in zip(chosen, outputs, strict=True)]
        _, by_state, by_index = self.tables["trellis"].tolist()
        for part, i, mean, scale in waiting:
            q = state % 2 if picture.fraction else 2
            index = self.index(q, scale)
            halves = 2 * index - (q == 1) * clip(index, 1)
            state = (state >> 1) ^ (state % 2 * by_state) ^ (index % 2 * by_index)
            coefficient = part.coefficients[i] = mean + (halves * part.steps[i] >> 1)
            part.nodes[i].energy = min(abs(halves), 32767)
            part.nodes[i].error = clip(halves, 32767)
            target = clip(coefficient << 14 >> (picture.depth + picture.fraction), 32767)
            y = np.append(part.analysed[i], target)
            regression.observe(part.block.sums[part.colour], y, scale, picture.sigma)

    def index(self, q, scale):
        k = max((scale - 23) >> 2, 0)
        if (q, scale) not in self.distributions:
            self.distributions[q, scale] = distribution(self.tables, q, scale, k)
        s = self.reader.symbol(self.distributions[q, scale])
        if s == 0:
            return 0
        n = s - 1
        if s == 31:
            e = self.reader.bits(5)
            n += 2**e - 1 + self.reader.bits(e)
        x = self.reader.bits(k + 1)
        return (1 + (n << k) + (x >> 1)) * (-1) ** (x % 2)
