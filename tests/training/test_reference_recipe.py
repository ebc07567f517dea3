from pathlib import Path

import numpy as np
import pytest
import torch

from lfgnn.evaluation.points import read_csv
from lfgnn.nn.reference import ReferenceCodec, ScaleModel
from lfgnn.training.loop import Run, train
from lfgnn.training.mosaics import Mosaics
from lfgnn.training.reference import ReferenceRecipe

pytestmark = pytest.mark.slow

SMALL = ["threads=1", "simulated=1", "simulated_shape=[96,128]", "+codec.recipe.validation=[40,50]"]
OWN = """
from lfgnn.nn.reference import LearnedGraphs

class Graphs(LearnedGraphs):
    def __init__(self, block, modes, shift):
        super().__init__(block, modes)
        self.log_loops.data += shift
"""


@pytest.mark.parametrize("likelihood", [True, False])
def test_training_lowers_the_loss_of_the_closed_loop(likelihood, tmp_path):
    codec = ReferenceCodec(modes=1) if likelihood else ReferenceCodec(modes=1, rate=ScaleModel)
    codec.graph.log_loops.data.fill_(3)
    recipe = ReferenceRecipe(codec, batch=16, learning_rate=0.3, likelihood=likelihood)
    recipe.report = lambda *_: None
    mosaics = Mosaics([], 1, ["display"], (130, 170))
    recipe.prepare(mosaics, torch.device("cpu"), 0)
    before = codec.closed_loop(recipe.pictures).loss
    train(
        recipe, mosaics, Run("reference", 60 if likelihood else 12), tmp_path, torch.device("cpu")
    )
    assert codec.closed_loop(recipe.pictures).loss < 0.99 * before


def test_it_is_trained_and_measured_but_writes_no_stream(cli, shot, monkeypatch):
    Path("own_graphs.py").write_text(OWN)
    monkeypatch.syspath_prepend(Path.cwd())
    keys = {"block": 4, "modes": 5, "threshold": 2, "taps": 3, "levels": 1, "sigma": 2.5}
    keys |= {"delta": 0.5, "p1": 0.01, "p2": 0.02, "quantiser": "uniform"}
    words = [f"codec.{key}={value}" for key, value in keys.items()]
    words += ["codec.graph._target_=own_graphs.Graphs", "+codec.graph.shift=1", "steps=1"]
    assert "eval with" in cli("train", "codec=reference", *words, *SMALL).out
    codec = ReferenceCodec.load("runs/reference", ["own_graphs.Graphs"])
    assert (codec.settings, codec.graph.log_loops.shape) == (keys, (5, 16))

    for key in ("model=runs/reference", "codec=reference"):
        assert "no .lfg" in cli("encode", shot, key, status=2).err
    words = [shot, "model=runs/reference", "codecs=[reference]", "experiment.qps=[22]"]
    words += ["+experiment.crop=96", "experiment.lossless=false", "threads=1"]
    assert "give parts=[own_graphs.Graphs]" in cli("eval", *words).err
    cli("eval", *words, "parts=[own_graphs.Graphs]")
    exact, ours = sorted(read_csv(Path("results/results.csv")), key=lambda point: point.codec)
    assert (exact.codec, ours.codec) == ("intra_lglt", "reference@reference")
    assert "no .lfg" in ours.label
    assert np.isclose(ours.mosaic_psnr, exact.mosaic_psnr, atol=1)

    Path("own_graphs.py").write_text(f"{OWN}# An edit\n")
    assert "1 points measured" in cli("eval", *words, "parts=[own_graphs.Graphs]").err
