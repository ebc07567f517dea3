"""Lets a network correct the archive engine's predictor, which is fitted to each frame."""

from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.chunks import TileCoder
from lfgnn.codec.archive.encoder import encode
from lfgnn.codec.archive.header import read_header
from lfgnn.codec.archive.predictor import correction as inputs
from lfgnn.codec.archive.predictor.causal_graph import build_graph
from lfgnn.codec.core.distribution import SEGMENTS, SEGMENTS_PER_SCALE, cumulative_table
from lfgnn.codec.core.levels import to_ranks, to_values
from lfgnn.codec.core.program.corrector import CodedValues, Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.engine import Tables
from lfgnn.codec.model import Model
from lfgnn.codec.registry import DEFAULT_CODEC
from lfgnn.nn.correction import Neighbourhood, Node, Role
from lfgnn.training.network.adapter import EngineAdapter, TrialEncode, no_examples
from lfgnn.training.recipe import Mosaic

_FAR = 1e4
_RAYS = [(0, -4), (-4, -2), (-4, 2)]
"""Where the three earlier lenslets are drawn, for the graph's geometry alone."""


def _neighbourhood() -> Neighbourhood:
    """Near samples are other views, and behind a Bayer filter those at odd offsets other colours.

    A node's features are its difference from the mean, the errors around it, and the scale.
    """
    own = [inputs.BUSY, inputs.BRIGHT, inputs.ODD_ROW, inputs.ODD_COLUMN, inputs.COARSENESS]
    nodes = [Node(Role.TARGET, (0, 0), [inputs.SHIFT, inputs.SHAPE, inputs.SCALE_OFFSET, *own])]
    for number, (down, right) in enumerate(build_graph(None, (1, 1), inputs.NEAR, 2).near.tolist()):
        role = Role.COLOUR if (down | right) & 1 else Role.VIEW
        errors = inputs.ERRORS + min(max(number - 2, 0) // 2, 4)
        nodes.append(Node(role, (down, right), [number, errors, inputs.SCALE_OFFSET]))
    for number in range(inputs.FAR):
        down, right = _RAYS[number % 3]
        features = [inputs.NEAR + number, inputs.ERRORS + 5 + number % 3, inputs.SCALE_OFFSET]
        nodes.append(Node(Role.NEIGHBOUR, (down - number // 3, right), features))
    return Neighbourhood.of(inputs.INPUTS, nodes)


class ArchiveAdapter(EngineAdapter):
    """Its unit of length is the spread: the usual error of the filter around a sample."""

    graph = _neighbourhood()
    tail_step = 1 / SEGMENTS_PER_SCALE
    qps = (-30, 22)

    def __init__(self, tables: Tables) -> None:
        super().__init__(tables)
        below = cumulative_table()
        self.tails = np.log2(below[:, SEGMENTS // 2 : 8 : -1] / below[:, -1:] + 2.0**-28)

    def suits(self, mosaic: Mosaic) -> bool:
        return bool(mosaic.samples.min() < mosaic.samples.max())

    def capture(
        self, mosaic: Mosaic, step: float | None, program: Program | None, count: int
    ) -> TrialEncode:
        samples, model = mosaic.samples, Model(DEFAULT_CODEC, self.tables)
        coded = encode(samples, mosaic.sensor, model, step=step)
        header = replace(read_header(mosaic.sensor, coded.tables), refiner=None, program=program)
        if header.predictor is None:
            return no_examples(inputs.INPUTS, coded)
        corrector = Corrector.of(program, inputs.INPUTS).capturing(
            count, inputs.CAPTURED, samples.size
        )
        coder, size, out = TileCoder(header, corrector), 0, np.empty_like(samples)
        for box in map(header.tiling.box, range(len(header.tiling))):
            chunk, ranks = coder.predict(to_ranks(header.levels, samples[box.slices]), box, None)
            size, out[box.slices] = size + len(chunk), to_values(header.levels, ranks)
        seen, captured = corrector.captures()
        examples = _examples(seen, captured, len(header.levels), header.quantiser.lossy)
        return TrialEncode(examples, corrector.offered, size, out)


def _examples(seen: np.ndarray, captured: np.ndarray, levels: int, lossy: bool) -> CodedValues:
    rank, width, low, high, mean_used, mean, spread, log_scale, tail = captured.T
    ends = ((256.0 * rank - mean)[:, None] + np.outer(width, (-0.5, 0.5))) / spread[:, None]
    bins = (256.0 * np.stack([low, high], 1) - 128 - mean_used[:, None]) / spread[:, None]
    coded = bins if lossy else ends
    coded[low == 0, 0], coded[high == levels, 1] = -_FAR, _FAR  # The end ranks take the tails.
    return CodedValues.of(seen, ends, bins * lossy, log_scale / 256 - np.log2(spread), tail)
