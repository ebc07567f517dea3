"""The lifting engine as a ground: a network corrects the context model's means and scales."""

import numpy as np

from lfgnn.codec.engine import Tables
from lfgnn.codec.layered.encoder import suits as suits_sectors
from lfgnn.codec.lifting.context import correction as inputs
from lfgnn.codec.lifting.context.density import DEAD_SCALES, ODD
from lfgnn.codec.lifting.encoder import encode
from lfgnn.codec.lifting.layout import (
    GREEN_MISFIT,
    GUIDES,
    LAST_MISFIT,
    NEAR,
    SCALES,
    WINDOW_OFFSETS,
)
from lfgnn.codec.model import Model
from lfgnn.codec.program.corrector import Corrector
from lfgnn.codec.program.steps import Program
from lfgnn.nn.correction import Neighbourhood, Node, Role
from lfgnn.training.network.ground import Examples, Ground, Observed
from lfgnn.training.recipe import Mosaic

_GUIDE_PLACES = ((0, 0), (-2, 0), (0, 2), (2, 0), (0, -2), (0, -0.5), (0, 0.5), (2, 2))
"""Where the guides are drawn, for the graph's geometry alone."""


def _neighbourhood() -> Neighbourhood:
    """Nodes are the six nearest sites, and the guides: from other colours and the base layer."""
    signed = [inputs.MEAN, inputs.FIT, inputs.SAME_COLOUR, inputs.OTHER_COLOURS]
    kind = [inputs.COARSENESS, inputs.OWN_BAND]
    nodes = [Node(Role.TARGET, (0, 0), [*signed, *kind, inputs.WIDENING, inputs.TURN])]
    for number, (down, right) in enumerate(WINDOW_OFFSETS[:NEAR].tolist()):
        own = range(number * inputs.OF_A_SITE, (number + 1) * inputs.OF_A_SITE)
        nodes.append(Node(Role.NEIGHBOUR, (down, right / 2), [*own, *kind, inputs.LOSSLESS]))
    for guide in range(GUIDES):
        first = inputs.FIRST_GUIDE + guide * inputs.OF_A_GUIDE
        own = range(first, first + inputs.OF_A_GUIDE)
        role = Role.COLOUR if guide in (GREEN_MISFIT, LAST_MISFIT) else Role.VIEW
        features = [*own, inputs.BRIGHTNESS, *kind, inputs.RADIUS]
        nodes.append(Node(role, _GUIDE_PLACES[guide], features))
    return Neighbourhood.of(inputs.INPUTS, nodes)


class LiftingGround(Ground):
    """Its unit of length is the scale before the correction, but at least half a step."""

    graph = _neighbourhood()
    tail_step = 1 / 4

    def __init__(self, tables: Tables, codec: str) -> None:
        super().__init__(tables)
        self._codec = codec
        self.tails = -1 - tables["tail"][None] / 256

    def suits(self, mosaic: Mosaic) -> bool:
        if self._codec == "layered" and suits_sectors(mosaic.sensor):
            return False
        varied = bool(mosaic.samples.min() < mosaic.samples.max())
        return varied and mosaic.sensor.lattice is not None

    def observe(
        self, mosaic: Mosaic, step: float | None, program: Program | None, count: int
    ) -> Observed:
        samples, model = mosaic.samples, Model(self._codec, self.tables)
        corrector = Corrector.of(program, inputs.INPUTS).noting(count, inputs.NOTED, samples.size)
        coded = encode(samples, mosaic.sensor, model, step, threads=1, corrector=corrector)
        examples = self._examples(*corrector.written(), lossy=bool(coded.tables["step"]))
        size = sum(map(len, coded.chunks))
        return Observed(examples, corrector.offered, size, coded.reconstruction)

    def _examples(self, seen: np.ndarray, notes: np.ndarray, lossy: bool) -> Examples:
        miss, unit, log_scale, scale, index, quantiser = notes.astype(np.int64).T
        ends = (miss[:, None] + np.array([-128, 128])) / unit[:, None]
        cells = self._cells(scale, index, quantiser) * 256 / unit[:, None]
        log_scales = log_scale / 256 + 3 - np.log2(unit)
        return Examples.of(seen, ends, cells * lossy, log_scales, np.zeros(len(seen)))

    def _cells(self, scale: np.ndarray, index: np.ndarray, quantiser: np.ndarray) -> np.ndarray:
        """The ends of each index's cell in steps, as `density.distributions` lays them out."""
        zones = np.pad(self.tables["dead_zones"], ((0, 1), (0, SCALES - DEAD_SCALES)))
        outwards = zones[quantiser, scale] / 64 * 2 ** (scale / 4 - 4)
        sizes = np.abs(index) + np.arange(2)[:, None]
        edges = np.where(quantiser == ODD, np.maximum(sizes - 1, 0.25), sizes - 0.5) + outwards
        near, far = np.maximum(edges, np.array([[0], [1 / 256]]))
        cells = np.stack([np.where(index == 0, -far, near), far], 1)
        return np.where(index[:, None] < 0, -cells[:, ::-1], cells)
