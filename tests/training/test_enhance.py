"""`task=enhance`, and the use of what it writes."""

from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lfgnn
from lfgnn.io.frame import colour_tile
from lfgnn.optics.geometry.offsets import sensor_offsets
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.enhance.decodes import _random_crop
from lfgnn.training.mosaics import mosaic_of

TASK = ["task=enhance", "enhance_recipe.decodes=4", "enhance_recipe.codecs.tuned=0"]
TASK += ["enhance_recipe.qps=[30,36]", "enhance_recipe.tile=32", "enhance_recipe.tiles=1"]
SAGE = ["network._target_=torch_geometric.nn.models.GraphSAGE", "+network.hidden_channels=4"]
SAGE += ["+network.num_layers=1"]


@pytest.mark.slow
def test_training_gains_on_a_real_stream_and_shows_it(shot, cli):
    small = ["network._target_=lfgnn.nn.enhance.network.CrossViewNetwork", "+network.width=16"]
    keys = [*small, "+network.layers=1", "enhance_recipe.learning_rate=0.02", "steps=150"]
    assert "decode with enhance=runs" in cli("train", shot, *TASK, *keys).out
    frame = lfgnn.read(shot)
    stream = lfgnn.encode(frame, "intra_lglt", qp=30)
    plain, enhanced = (
        np.square(lfgnn.decode(stream, enhance=model).samples - frame.samples.astype(float)).mean()
        for model in (False, "runs/enhance")
    )
    assert 10 * np.log10(plain / enhanced) > 0.2
    events = EventAccumulator("runs/enhance").Reload()
    assert events.Scalars("enhance/gain")[-1].value > 0.2
    assert events.Images("enhance/before_and_after")


def test_a_model_of_ones_own_needs_its_network_and_codes_nothing(shot, cli):
    cli("train", shot, *TASK, *SAGE, "steps=20", "enhance_recipe.learning_rate=0.1", "output=own")
    cli("encode", shot, "codec=tuned", "qp=30", "output=x.lfg")
    assert "network._target_=" in cli("decode", "x.lfg", "enhance=own", status=1).err
    assert not Path("x").exists()
    said = cli("decode", "x.lfg", "enhance=own", *SAGE, "output=x.npy").err
    assert "not trained on a codec like this" in said
    assert (np.load("x.npy") != lfgnn.decode("x.lfg").samples).any()
    assert "is an enhancer" in cli("encode", shot, "model=own", status=2).err


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["enhance_recipe.tile=64"], "needs task=enhance"),
        (["task=enhance", "enhance_recipe.tile=33"], "even tile"),
        (["task=enhance", "+enhance_recipe.codecs.tunde=1"], "tuned"),
        (["task=enhance", "network_recipe.batch=2"], "see enhance_recipe"),
        (["codec.name=enhance"], "task=enhance"),
    ],
)
def test_wrong_keys_are_refused(words, said, shot, cli):
    assert said in cli("train", *words, status=2).err


@pytest.mark.parametrize("tiling", ["hex", "square"])
def test_a_flipped_crop_keeps_its_grid_and_its_colours(tiling):
    capture = simulate(0, Design(shape=(61, 90), tiling=tiling, pitch=9.3, rotation=0.05))
    mosaic = mosaic_of(capture.frame, None, capture.grid, "sensor")

    def truth(grid, bayer, shape):
        """Each sample's colour, and its distance from its lenslet's centre."""
        colours = np.tile(colour_tile(bayer), (50, 50))[: shape[0], : shape[1]].astype(float)
        return 250 * colours + 20 * np.hypot(*sensor_offsets(grid, range(shape[0]), shape[1]))

    mosaic.samples[:] = truth(capture.grid, "grbg", (61, 90)).round()
    random = np.random.default_rng(0)
    crops = [_random_crop(mosaic, 70, random) for _ in range(40)]
    assert len({(frame.bayer, frame.shape) for frame, _, _ in crops}) >= 3
    for frame, _, grid in crops:
        assert np.abs(frame.samples - truth(grid, frame.bayer, frame.shape)).max() < 0.51
