"""Pictures: blocks, waves and colours."""

import itertools

import numpy as np

from .agp import Agp
from .arithmetic import clip, log, rounded
from .blocks import Block
from .context import ContextModel
from .filters import Filters
from .graphs import distance_graph, learned_graph
from .guides import mean_residual
from .prediction import find_sources, predict, source_weights
from .preface import read_preface
from .program import Program
from .tensors import block_shape, green_tensor


def depth_of(tables):
    return max(tables["peak"].bit_length(), 8)


def cut_into_blocks(sites, shape, hexagonal):
    """The waves, each from the top row down."""
    blocks, waves, outside = {}, {}, Block(0, 0, hexagonal)
    for r, k in np.ndindex((shape[0] + 7) // 8, (shape[1] + 7) // 8):
        around = (r - 1, k - 1), (r, k - 1), (r - 1, k + 1), (r - 1, k)
        blocks[r, k] = Block(r, k, hexagonal, [blocks.get(at, outside) for at in around])
        waves.setdefault(k + 2 * r, []).append(blocks[r, k])
    for site in sites:
        blocks[site.row // 8, site.column // 8].nodes[site.colour].append(site)
    return [waves[number] for number in sorted(waves)]


class Part:
    """One colour of one block."""

    def __init__(self, picture, block, colour):
        tables = picture.tables
        self.block, self.colour, self.nodes = block, colour, block.nodes[colour]
        self.coded = block.coded([colour])
        self.sources = find_sources(tables, block, colour)
        if not self.nodes:
            return
        self.shape = block_shape(tables, block, colour)
        self.filters = Filters(tables, *self.graph(tables))
        self.weights = source_weights(tables, block, colour, self.shape, self.sources)
        self.predicted = predict(self.weights, [site.level for site in self.sources])
        self.predicted += block.starts.get(colour, 0)
        scales = np.full(len(self.filters.band), 1 << 20)
        if "band_steps" in tables:
            scales = tables["band_steps"][colour, self.filters.band] * self.filters.spread
        self.steps = [
            max(picture.step * s >> 20, 16) if picture.step else 1 for s in scales.tolist()
        ]
        self.coefficients = np.zeros(len(self.nodes), np.int64)

    def graph(self, tables):
        if "links" not in tables:
            return distance_graph([self.block.position(site) for site in self.nodes])
        sites = [8 * r + k for r, k in map(self.block.place, self.nodes)]
        mode = self.shape.mode
        return learned_graph(tables["links"][mode], tables["loops"][mode], sites)


class Picture:
    def __init__(self, tables, step, radius):
        self.tables, self.step, self.radius = tables, step, radius
        self.depth, self.fraction = depth_of(tables), 8 if step else 0
        self.sigma = log(step or 256) + 256 * (6 - self.depth)
        self.program = Program(tables["program"]) if "program" in tables else None

    def level(self, sample):
        return (sample << 14 >> self.depth) - 8192

    def decode(self, reader, sites, shape, hexagonal, guided):
        """Sets the `sample` of each site. They come in raster order."""
        coder = ContextModel(self, reader) if "weights0" in self.tables else Agp(reader)
        waves = cut_into_blocks(sites, shape, hexagonal)
        self.blocks = [(side + 7) // 8 for side in shape]
        if self.tables.get("preface"):
            blocks = sorted(itertools.chain(*waves), key=lambda block: (block.top, block.left))
            starts = self.tables.get("starts") and "kernel" in self.tables and not guided
            read_preface(self, reader, blocks, starts)
        for wave, colour in itertools.product(waves, range(3)):
            parts = [Part(self, block, colour) for block in wave]
            coder.read(parts)
            for part in parts:
                if part.nodes:
                    self.reconstruct(part)

    def reconstruct(self, part):
        f = self.fraction
        means = rounded((part.predicted + 8192) << (self.depth + f), 14)
        values = part.filters.synthesise(part.coefficients) + means + (2**f >> 1)
        for node, value in zip(part.nodes, values.tolist(), strict=True):
            node.sample = part.block.flat.get(part.colour, clip(value >> f, 0, self.tables["peak"]))
            node.level = self.level(node.sample)
            node.residual = clip(node.level - node.guides[0], 16383)
        part.block.offsets[part.colour] = mean_residual(part.nodes)
        if part.colour == 0 and "kernel" in self.tables:
            part.block.tensor = green_tensor(part.block)
