"""Lets a network correct the means and scales of the lifting engine's context model."""

from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context import correction as inputs
from lfgnn.codec.lifting.encoder import encode
from lfgnn.codec.lifting.fit.trial import coded_values
from lfgnn.codec.lifting.layout import (
    GREEN_RESIDUAL,
    GUIDES,
    LAST_RESIDUAL,
    NEAR,
    TAPS,
    WINDOW_OFFSETS,
)
from lfgnn.codec.model import Model
from lfgnn.codec.sectors.encoder import suits as suits_sectors
from lfgnn.nn.correction import Neighbourhood, Node, Role
from lfgnn.training.network.adapter import EngineAdapter, TrialEncode
from lfgnn.training.recipe import Mosaic

_GUIDE_PLACES = ((0, 0), (-2, 0), (0, 2), (2, 0), (0, -2), (0, -0.5), (0, 0.5), (2, 2))
"""Where the guides are drawn, for the graph's geometry alone."""


def _neighbourhood() -> Neighbourhood:
    """Nodes are the six nearest sites, the partial reconstruction, the place, and the guides."""
    signed = [inputs.MEAN, inputs.FIT, inputs.SAME_COLOUR, inputs.OTHER_COLOURS]
    kind = [inputs.COARSENESS, inputs.OWN_BAND]
    nodes = [Node(Role.TARGET, (0, 0), [*signed, *kind, inputs.LOG_SCALE_OFFSET, inputs.COLOUR])]
    around = [*kind, inputs.LOSSLESS, inputs.LIGHT]
    for number, (down, right) in enumerate(WINDOW_OFFSETS[:NEAR].tolist()):
        own = range(number * inputs.OF_A_SITE, (number + 1) * inputs.OF_A_SITE)
        nodes.append(Node(Role.NEIGHBOUR, (down, right / 2), [*own, *around]))
    parents = range(inputs.FIRST_PARENT, inputs.FIRST_PARENT + TAPS)
    partial = [inputs.PARTIAL, inputs.EXCESS, *parents[:2], *kind, *parents[2:]]
    place = [*range(inputs.RADIAL, inputs.DEGREE + 1), inputs.NARROWNESS]
    nodes += [Node(Role.NEIGHBOUR, (0, 0), partial), Node(Role.VIEW, (-2, -2), place)]
    for guide in range(GUIDES):
        first = inputs.FIRST_GUIDE + guide * inputs.OF_A_GUIDE
        own = range(first, first + inputs.OF_A_GUIDE)
        role = Role.COLOUR if guide in (GREEN_RESIDUAL, LAST_RESIDUAL) else Role.VIEW
        features = [*own, inputs.BRIGHTNESS, *kind, inputs.RADIUS, inputs.LOG_LIGHT]
        nodes.append(Node(role, _GUIDE_PLACES[guide], features))
    return Neighbourhood.of(inputs.INPUTS, nodes)


class LiftingAdapter(EngineAdapter):
    """Its unit of length is the scale before the correction, but at least half a step."""

    graph = _neighbourhood()
    tail_step = 1 / 4

    def __init__(self, tables: Tables, codec: str) -> None:
        super().__init__(tables)
        self._model = Model(codec, tables)
        self.tails = -1 - tables["tail"][None] / 256

    def suits(self, mosaic: Mosaic) -> bool:
        if self._model.engine == "layered" and suits_sectors(mosaic.sensor):
            return False
        varied = bool(mosaic.samples.min() < mosaic.samples.max())
        return varied and mosaic.sensor.lattice is not None

    def capture(
        self, mosaic: Mosaic, step: float | None, program: Program | None, count: int
    ) -> TrialEncode:
        samples, model = mosaic.samples, self._model
        corrector = Corrector.of(program, inputs.INPUTS).capturing(
            count, inputs.CAPTURED, samples.size
        )
        coded = encode(samples, mosaic.sensor, model, step, threads=1, corrector=corrector)
        examples = coded_values(coded.tables, *corrector.captures())
        size = sum(map(len, coded.chunks))
        return TrialEncode(examples, corrector.offered, size, coded.reconstruction)
