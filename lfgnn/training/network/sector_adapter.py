"""Lets a network correct the sectors engine's filters, which are fitted to each plane."""

import numpy as np

from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.core.program.corrector import Corrector
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.engine import Options, Tables
from lfgnn.codec.sectors import correction as inputs
from lfgnn.codec.sectors.correction import coded_values
from lfgnn.codec.sectors.encoder import PROGRAM_IN_MODEL, suits
from lfgnn.codec.sectors.fit.rounds import SectorEncoder
from lfgnn.nn.correction import Neighbourhood, Node, Role
from lfgnn.training.network.adapter import EngineAdapter, TrialEncode
from lfgnn.training.network.archive_adapter import ArchiveAdapter
from lfgnn.training.recipe import Mosaic

_PLANES = ((0, 0), (0, -1), (-1, 0), (0, -2), (-1, -1), (-2, 0), (-1, 1))
"""Where each reference plane lies from the target's."""
_PLANES_APART = 3
"""Sites between the pictures of neighbouring planes, for the graph's geometry alone."""


def _neighbourhood() -> Neighbourhood:
    """Nodes are other lenslets in this plane, and this lenslet and the next in earlier planes.

    A node's features are its error, its value, and what kind of plane the target is in.
    """
    kind = [inputs.COARSENESS, inputs.LOSSLESS]
    closest = [2 * inputs.NODES.index((plane, 0, 0)) for plane in (inputs.LEFT, inputs.ABOVE)]
    own = [
        inputs.RESIDUAL,
        inputs.MEAN,
        *kind,
        inputs.SCALE_OFFSET,
        inputs.BRIGHTNESS,
        inputs.ORDER,
    ]
    nodes = [Node(Role.TARGET, (0, 0), own + closest)]
    for number, (plane, *site) in enumerate(inputs.NODES):
        down, right = np.add(site, np.multiply(_PLANES[plane], _PLANES_APART)).tolist()
        role = Role.NEIGHBOUR if plane == inputs.OWN else Role.VIEW
        nodes.append(Node(role, (down, right), [2 * number, 2 * number + 1, *kind]))
    return Neighbourhood.of(inputs.INPUTS, nodes)


class SectorAdapter(EngineAdapter):
    """Its unit of length is the scale before the correction. Its tails are the archive engine's."""

    table = PROGRAM_IN_MODEL
    graph = _neighbourhood()
    tail_step = ArchiveAdapter.tail_step
    qps = (-30, 16)

    def __init__(self, tables: Tables) -> None:
        super().__init__(tables)
        self.tails = ArchiveAdapter(tables).tails

    def suits(self, mosaic: Mosaic) -> bool:
        return suits(mosaic.sensor) and bool(mosaic.samples.min() < mosaic.samples.max())

    def capture(
        self, mosaic: Mosaic, step: float | None, program: Program | None, count: int
    ) -> TrialEncode:
        samples = np.ascontiguousarray(mosaic.samples, np.uint16)
        options = Options(codec="layered", step=step)
        encoder = SectorEncoder(
            samples, mosaic.sensor, options, None if step else find_levels(samples)
        )
        encoder.encode()
        corrector = Corrector.of(program, inputs.INPUTS).capturing(
            count, inputs.CAPTURED, samples.size
        )
        size, out = encoder.observe(corrector)
        return TrialEncode(
            coded_values(*corrector.captures(), step is None), corrector.offered, size, out
        )
