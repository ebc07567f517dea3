from functools import partial

import pytest
from torch_geometric.nn.models import GraphSAGE

from lfgnn.codec.engine import Sensor
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.network.sector_adapter import SectorAdapter
from lfgnn.training.network.trainer import NetworkTrainer
from lfgnn.training.recipe import Mosaic


def test_the_examples_cost_what_the_chunks_do():
    shot = simulate(0, Design((240, 240), "square", 6.3, 0.01, bits=12, bayer="none"))
    sensor = Sensor((240, 240), 12, "none", Lattice.from_grid(shot.grid, (240, 240)))
    adapter = SectorAdapter({})
    seen = adapter.capture(Mosaic(shot.frame.samples, sensor, "sensor"), None, None, 240 * 240)
    assert len(seen.examples.inputs) == seen.values == 240 * 240
    trainer = NetworkTrainer(adapter, partial(GraphSAGE, hidden_channels=4, num_layers=1))
    # The chunks also hold the recipes and the base layer, which are no examples.
    assert trainer.estimate(seen) == pytest.approx(0.975 * seen.size, rel=0.015)
