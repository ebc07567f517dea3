import contextlib
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lfgnn
from lfgnn.cli.launching.composer import compose_hydra
from lfgnn.codec.model import load_model
from lfgnn.errors import InputError
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training import figures
from lfgnn.training.descent import DivergenceCheck, DivergenceError
from lfgnn.training.lifting import LiftingRecipe
from lfgnn.training.loop import load_weights
from lfgnn.training.mosaics import Mosaics
from lfgnn.training.validation import Validation

pytestmark = pytest.mark.slow

SMALL = ["simulated=1", "simulated_shape=[200,260]", "threads=1"]
QUICK = [*SMALL, "codec=tuned", "codec.recipe.likelihood_steps=3", "codec.recipe.batch=12"]
QUICK += ["codec.recipe.replays=1", "checkpoint_every=6", "codec.recipe.fixed=0.4", "steps=14"]
MODELS = Path(lfgnn.__file__).parent / "models"
BIASED = """
import torch
from lfgnn.nn.exact.steering import SteeringKernel

class Biased(SteeringKernel):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.bias = torch.nn.Parameter(torch.zeros(()))

    def forward(self, *arguments):
        return super().forward(*arguments) + 1000 * self.bias
"""


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_reports(monkeypatch):
    monkeypatch.setattr(LiftingRecipe, "report", lambda *_: None)


def weights(folder):
    saved = torch.load(Path(folder, "model.pt"), weights_only=True)["module"]
    return torch.cat([value.flatten() for value in saved.values()])


def test_the_default_run_learns_graphs_and_shows_them(cli, shot):
    cli("train", shot.parent, "steps=40", "+codec.recipe.validation=[100,120]")
    events = EventAccumulator("runs/intra_lglt").Reload()
    losses = [event.value for event in events.Scalars("loss")]
    assert losses[-1] < losses[0] - 1
    assert {"graphs", "kernels", "filters"} <= set(events.Tags()["images"])
    for tag in ("graphs", "kernels", "filters"):
        assert Path(f"runs/intra_lglt/figures/{tag}.pdf").read_bytes().startswith(b"%PDF")
    assert "graph.log_links" in events.Tags()["histograms"]
    assert events.Scalars("validation/real_psnr")[0].value > 40
    assert events.Scalars("validation/estimated_bps")[-1].step == 40
    frame = lfgnn.read(shot)
    stream = lfgnn.encode(frame, model="runs/intra_lglt")
    assert (lfgnn.decode(stream).samples == frame.samples).all()
    assert "exists" in cli("train", "steps=1", status=1).err


def test_a_stopped_run_resumes_to_the_same_weights(cli, monkeypatch, no_reports):
    cli("train", *QUICK, "output=whole")
    with monkeypatch.context() as patch:
        patch.setattr(LiftingRecipe, "export", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
        cli("train", *QUICK, "output=stopped", status=130)
    assert not Path("stopped/model.pt").exists()
    assert "other settings" in cli("train", *QUICK, "output=stopped", "seed=1", status=1).err
    assert "resuming from step 12" in cli("train", *QUICK, "output=stopped").err
    assert torch.equal(weights("stopped"), weights("whole"))
    assert not Path("stopped/checkpoint.pt").exists()


@pytest.mark.parametrize(
    ("restarts", "seed", "resumes"), [("1", 0, True), ("0", 0, False), ("1", 1, False)]
)
def test_only_a_requeued_job_keeps_its_checkpoint_under_overwrite(
    cli, monkeypatch, no_reports, restarts, seed, resumes
):
    words = ["train", *SMALL, "steps=3", "checkpoint_every=2", "overwrite=true"]
    monkeypatch.setattr(LiftingRecipe, "export", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
    cli(*words, status=130)
    monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
    assert ("resuming from step 2" in cli(*words, f"seed={seed}", status=130).err) == resumes


def test_a_figure_has_a_colour_bar_for_each_of_its_scales():
    config = compose_hydra("train", [], {})["codec"]["recipe"]["module"]
    load_weights(MODELS / "intra_lglt.pt", codec := instantiate(config, _convert_="all"))
    graphs, kernels = figures.draw_graphs(codec.graph), figures.draw_kernels(codec.predictor)
    for figure in (graphs, kernels, figures.draw_filters(codec)):
        bars = {axes.get_ylim() for axes in figure.axes[9:]}
        drawn = [one for axes in figure.axes[:9] for one in axes.collections]
        assert bars == {one.get_clim() for one in drawn if one.get_array() is not None}
    assert kernels.axes[0].collections[0].get_array().sum() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "engine", "version"),
    [
        (["codec=archive", "codec.recipe.examples=2000"], "archive", 2),
        (["+codec.recipe.module.quantiser=uniform"], "lifting", 3),
    ],
)
def test_a_model_under_a_name_of_its_own_encodes(cli, shot, no_reports, keys, engine, version):
    cli("train", *SMALL, "steps=1", "codec.name=mine", *keys)
    cli("encode", shot, "model=runs/mine", "qp=16", "effort=fast", "output=x.lfg")
    with lfgnn.open("x.lfg") as reader:
        assert (reader.codec, reader.frame_track.group(0).engine.name) == ("mine", engine)
        assert reader.directory.version == version
    cli("verify", "x.lfg")


def test_a_sweep_trains_a_model_for_each_seed(cli, no_reports):
    cli("train", "-m", *SMALL, "steps=3", "seed=0,1", "output=sweep")
    first, second = sorted(Path("sweep").iterdir())
    assert not torch.equal(weights(first), weights(second))


def test_training_for_rate_lowers_the_real_rate(cli, small_capture, no_reports):
    sizes = []
    for steps in (0, 30):
        cli("train", *QUICK, "codec.recipe.joint=0.1", f"steps={steps}", f"output={steps}")
        stream = lfgnn.encode(small_capture.frame, model=str(steps), grid=small_capture.grid)
        sizes.append(len(stream))
    assert sizes[1] < sizes[0]


@pytest.mark.parametrize(
    ("name", "miss"), [("intra_lglt", 0.1), ("tuned", 0.02), ("layered", 0.02)]
)
def test_the_estimated_rate_is_the_real_one(name, miss):
    config = compose_hydra("train", [f"codec={name}"], {})["codec"]["recipe"]["module"]
    load_weights(MODELS / f"{name}.pt", codec := instantiate(config, _convert_="all"))
    rates = Validation((250, 330)).measure(codec)
    assert rates["estimated_bps"] == pytest.approx(rates["real_bps"], rel=miss)


def test_a_run_that_diverges_says_so_and_writes_no_model(cli, no_reports):
    printed = cli("train", *QUICK, "codec.recipe.learning_rate=50", status=1)
    assert re.search(r"diverged at step \d+", printed.err)
    assert not Path("runs/tuned/model.pt").exists()


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        ([3, 2, 3, math.nan, 2, 9, 2, 2], None),
        ([3, 2, 3, 2, *[math.inf] * 5, 2], "step 5: the loss is not finite"),
        ([3, 2, 3, 4, *[50] * 30, *[2] * 30], "step 5: the loss rose from 3 to 50"),
    ],
)
def test_the_divergence_check_names_the_first_bad_step(losses, message):
    check = DivergenceCheck()
    with pytest.raises(DivergenceError, match=message) if message else contextlib.nullcontext():
        for step, loss in enumerate(losses, 1):
            check.add(step, loss, 1, last=step == len(losses))


def test_a_part_that_learns_beyond_its_tables_is_refused_at_the_export(cli, no_reports):
    Path("biased.py").write_text(BIASED)
    key = "codec.recipe.module.predictor._target_=biased.Biased"
    printed = cli("train", *QUICK, "steps=3", key, status=2)
    assert "predictor (Biased) computes something" in printed.err
    assert list(Path("runs/tuned").glob("events*"))  # It had no effect at first, and so trained.
    assert not Path("runs/tuned/model.pt").exists()


def test_a_third_of_the_simulated_frames_are_microscopes():
    frames = Mosaics([], 3, ["sensor"], (64, 64))
    microscope = simulate(2, Design.random_microscope(2, (64, 64)))
    assert np.array_equal(frames[2].samples, microscope.frame.samples)


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_loading_runs_no_code():
    torch.save({"module": Payload()}, "model.pt")
    for load in (load_model, lambda path: load_weights(path, torch.nn.Linear(1, 1))):
        with pytest.raises(InputError):
            load(Path("model.pt"))
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["codec=tuend"], 2, "tuned"),
        (["steps=-1"], 2, "steps must be 0 or more"),
        (["microscopes=9"], 2, "microscopes must be from 0 to simulated"),
        (["device=abacus"], 2, "device=abacus is not available"),
        (["codec.recipe.module.graph._target_=nowhere.Graph"], 2, "nowhere"),
        (["codec=tuned", "codec.recipe.module.rate.states=5"], 2, "states must be one of"),
        (["codec.recipe.module.transform.levels=9"], 2, "levels"),
        (["+codec.block_sise=16"], 2, "nothing reads the key codec.block_sise"),
        (["-m", "++codec.more.deep=1,2"], 2, "nothing reads the key codec.more.deep"),
        (["+codec.recipe.module.transform.level=3"], 2, "'level'"),
        (["network_recipe.batch=8"], 2, "network_recipe.batch: it needs network._target_"),
        (["+network.width=8"], 2, "network.width: it needs network._target_"),
        (["codec=tuned", "codec.recipe.batch=8", "network._target_=a.B"], 2, "see steps and"),
        (["codec=reference", "+codec.more.block=16"], 2, "the key codec.more.block"),
        (["network=3"], 2, "network is a group of keys"),
        (["+codec.n=9", "codec.recipe.module.transform.levels=${codec.n}"], 2, "`levels`"),
        (["+codec.n=9", "codec.recipe.module.transform.levels=${....n}"], 2, "`levels`"),
        (["absent"], 1, "no such file"),
        (["."], 1, "no raw frames"),
        (["flat.npy"], 1, "no frame shows a lenslet grid"),
    ],
)
def test_mistakes_are_named(cli, words, status, message):
    if "flat.npy" in words:
        np.save("flat.npy", np.zeros((64, 64), np.uint16))
    assert message in cli("train", *words, status=status).err
    assert not Path("runs").exists()
