"""A network of the user's own, from `train` to its streams and its curve."""

import csv
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch_geometric.nn import models

import lfgnn
from lfgnn.codec.model import Model, load_model, shipped_model
from lfgnn.training.loop import Run, train
from lfgnn.training.mosaics import Mosaics
from lfgnn.training.network.likelihood import corrected_bits
from lfgnn.training.network.recipe import NetworkRecipe, NetworkSettings, crop
from tests.training.pretend import DEVICE, pretend_device

pytestmark = pytest.mark.slow

CODECS = ["archive", "tuned", "layered"]
BRIEFLY = ["steps=12", "simulated=2", "microscopes=1", "simulated_shape=[128,160]", "output=run"]
MINE = """
import torch
from torch_geometric.nn import GraphConv

class Net(torch.nn.Module):
    def __init__(self, in_channels, out_channels, trick=""):
        super().__init__()
        self.conv, self.trick = GraphConv(in_channels, out_channels, "max"), trick

    def forward(self, x, edge_index, edge_weight):
        h = self.conv(x, edge_index, edge_weight).tanh()
        if self.trick == "numpy":
            return h * float(x.detach().numpy().std())
        if self.trick == "sort":
            return h.sort(1).values
        return {"": h, "mix": h - h.mean(0), "shape": h[:, 0]}[self.trick]
"""
DECODE = (
    "import lfgnn, sys; lfgnn.restore('mine.lfg', 'back.LFR'); sys.exit('torch' in sys.modules)"
)


@pytest.fixture
def mine(shot, monkeypatch):
    Path("mine.py").write_text(MINE)
    sys.modules.pop("mine", None)  # The manual's tutorial has a module of this name.
    monkeypatch.syspath_prepend(Path.cwd())
    return ["network._target_=mine.Net", *BRIEFLY]


@pytest.mark.parametrize("codec", CODECS)
def test_its_streams_decode_without_torch_and_without_it(cli, mine, shot, codec):
    cli("train", f"codec={codec}", *mine)
    Path("mine.py").unlink()
    cli("encode", shot, "model=run", "output=mine.lfg", "verify=true")
    assert "program" in lfgnn.open("mine.lfg").frame_track.group(0).tables
    subprocess.run([sys.executable, "-c", DECODE], check=True)
    assert Path("back.LFR").read_bytes() == shot.read_bytes()
    cli("encode", shot, "model=run", "qp=16", "output=lossy.lfg", "verify=true")


@pytest.mark.parametrize(
    ("trick", "message"),
    [
        ("sort", "`sort` has no integer form"),
        ("mix", "something that its trace does not"),
        ("numpy", "cannot be exported"),
        ("shape", "must give [nodes, out_channels]"),
    ],
)
def test_what_cannot_be_exported_is_refused_before_training(cli, mine, monkeypatch, trick, message):
    monkeypatch.setattr(Mosaics, "__getitem__", None)
    assert message in cli("train", "codec=archive", *mine, f"+network.trick={trick}", status=2).err
    assert not Path("run").exists()


def test_wrong_keys_are_refused(cli, mine):
    assert "tuned, layered or archive" in cli("train", "codec=dglt", *mine, status=2).err
    assert "mine.Nut" in cli("train", "codec=archive", "network._target_=mine.Nut", status=2).err
    assert "network._target_" in cli("train", "+network.width=3", status=2).err


def test_on_request_it_trains_anyway_and_eval_marks_its_estimates(cli, mine, shot):
    network = [mine[0], "+network.trick=sort"]
    assert "no streams" in cli("train", "codec=archive", *mine, network[1], "estimate=true").err
    assert "codes nothing" in cli("encode", shot, "model=run", status=2).err
    words = ["eval", shot, "model=run", "codecs=[archive]", "experiment.qps=[16]"]
    assert "give the network keys" in cli(*words).err
    cli(*words, *network)
    with Path("results/results.csv").open(encoding="utf-8") as file:
        rows = {row["codec"]: row for row in csv.DictReader(file) if row["qp"]}
    real, estimate = rows["archive"], rows["archive@run"]
    assert (real["note"], estimate["note"]) == ("", "estimate") and estimate["psnr"] == real["psnr"]
    assert int(estimate["bytes"]) == pytest.approx(int(real["bytes"]), rel=0.05)
    assert "(estimate)" in Path("results/report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def mosaics():
    return Mosaics([], 2, ("sensor",), (96, 128), microscopes=1)[:]


@pytest.mark.parametrize("codec", CODECS)
def test_training_begins_from_the_codec_as_it_was(codec, mosaics):
    sage = partial(models.GraphSAGE, hidden_channels=4, num_layers=2)
    recipe = NetworkRecipe(shipped_model(codec), sage, NetworkSettings(examples=5000))
    recipe.prepare(mosaics, torch.device("cpu"), 0)
    for trainer in recipe.trainers:
        mosaic = next(filter(trainer.adapter.suits, mosaics))
        before, after = (
            trainer.adapter.capture(mosaic, 6, p, 10) for p in (None, trainer.program())
        )
        assert before.size == after.size
        assert np.array_equal(before.reconstruction, after.reconstruction)


@pytest.mark.parametrize(
    ("kind", "codec"),
    list(
        zip(
            [models.MLP, models.GCN, models.GraphSAGE, models.GIN, models.EdgeCNN],
            CODECS * 5,
            strict=False,
        )
    ),
)
def test_the_real_rate_is_the_float_estimate(kind, codec, mosaics):
    """With a correction that is far from nothing, so that one left out would show."""
    torch.manual_seed(0)
    network = partial(kind, hidden_channels=8, num_layers=2)
    recipe = NetworkRecipe(shipped_model(codec), network, NetworkSettings(examples=5000))
    recipe.prepare(mosaics, torch.device("cpu"), 0)
    for trainer in recipe.trainers:
        torch.nn.init.normal_(trainer.correction.head.weight, std=0.05)
        torch.nn.init.constant_(trainer.correction.head.bias, 1.5)
        mosaic = next(filter(trainer.adapter.suits, mosaics))
        before, real, estimate = trainer.rates(mosaic, trainer.program())
        assert real > 1.03 * before and real == pytest.approx(estimate, rel=0.01)


def test_an_export_that_the_codec_does_not_follow_is_an_error(mosaics, monkeypatch):
    recipe = NetworkRecipe(
        shipped_model("archive"), partial(models.MLP, num_layers=1), NetworkSettings()
    )
    recipe.prepare(mosaics, torch.device("cpu"), 0)
    (trainer,) = recipe.trainers
    idle = trainer.program()
    torch.nn.init.constant_(trainer.correction.head.bias, 1)
    monkeypatch.setattr(trainer, "program", lambda: idle)
    with pytest.raises(lfgnn.UsageError, match="the network promises"):
        recipe.export()


def test_a_damaged_program_in_a_model_is_refused(small_capture):
    model = Model("archive", shipped_model("archive").tables | {"program": np.arange(9)})
    with pytest.raises(lfgnn.InputError, match="network in this archive model is damaged"):
        lfgnn.encode(small_capture.frame, model=model, grid=small_capture.grid)


def test_it_trains_on_a_device_without_waiting(mosaics, tmp_path):
    sage = partial(models.GraphSAGE, hidden_channels=4, num_layers=2, act="gelu")
    recipe = NetworkRecipe(shipped_model("archive"), sage, NetworkSettings(4000, 32, fixed=0.5))
    recipe.report, counts = lambda *_: None, []
    with pretend_device() as waits:
        train(
            recipe,
            mosaics,
            Run("archive", 8),
            tmp_path,
            DEVICE,
            lambda *_: counts.append(len(waits)),
        )
    assert np.diff(counts)[[0, 1, 2, 4, 5, 6]].max() <= 2  # The fifth step chooses the scales.
    assert "program" in load_model(tmp_path).tables


def test_the_likelihood_is_that_of_its_distribution():
    random, t = np.random.default_rng(0), stats.t(5)
    results, log_scales = random.normal(0, 0.5, (300, 2)), random.normal(size=300)
    ends = np.sort(random.normal(0, 1.5, (300, 2)), 1)
    z = (ends - results[:, :1]) / 2 ** (log_scales + results[:, 1])[:, None]
    tails = np.log2([stats.norm.sf(np.arange(513) / 16), t.sf(np.arange(513) / 16)])
    given = (
        torch.from_numpy(array) for array in (results, ends, log_scales, np.ones(300, int), tails)
    )
    bits, within = corrected_bits(*given, 1 / 16).numpy(), np.abs(z).max(1) < 32
    assert bits[within] == pytest.approx(-np.log2(np.diff(t.cdf(z))[within, 0]), abs=0.04)


def test_a_crop_keeps_its_lenslets(mosaics):
    for mosaic in mosaics:
        part = crop(mosaic, 64)
        phases = [
            np.reshape(each.matrix, (2, 2)) @ (x, y) + each.offset
            for each, x, y in ((mosaic.sensor.lattice, 32 + 9, 16 + 5), (part.sensor.lattice, 9, 5))
        ]
        cell = part.sensor.lattice.width, part.sensor.lattice.height
        turns = (phases[0] - phases[1]) / 2**32 / cell
        assert np.array_equal(part.samples, mosaic.samples[16:80, 32:96])
        assert turns == pytest.approx(np.round(turns), abs=1e-6)
