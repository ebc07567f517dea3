"""Sweeps through Hydra's own sweeper and launcher, and what becomes of each `hydra.*` key.

Most tests put a recorder in the place of training itself, so that they need no torch.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from lfgnn.cli.main import COMMANDS
from lfgnn.errors import InputError

JOBLIB = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2")


@pytest.fixture
def trained(tmp_path, monkeypatch):
    """Each run's keys, by its folder."""
    runs = {}

    def train(paths, keys, output, *_):
        if keys.seed == 13:
            raise InputError("this seed is unlucky")
        runs[output.as_posix()] = keys
        output.mkdir(parents=True, exist_ok=True)
        (output / "model.pt").write_text(os.environ.get("LFGNN_TEST_NOTE", ""))
        return (keys.seed - 2.0) ** 2

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lfgnn.cli.commands.train._train", train)
    return runs


def files():
    return sorted(path.as_posix() for path in Path().rglob("*") if not any(path.glob("*")))


@pytest.mark.parametrize(
    ("words", "folders"),
    [
        ("-m steps=3,4 seed=1 output=a&${b}", "a&${b}/steps=3 a&${b}/steps=4"),
        ("-m steps=choice(3) seed=range(1,2) output=s", "s/steps=3,seed=1"),
        ("-m seed=choice(1) output=v1.2", "v1.seed=1.2"),
        ("-m seed=1", "runs/intra_lglt"),
        ("-m codec=tuned,layered codec.recipe.batch=8 output=s", "s/codec=layered s/codec=tuned"),
        ("hydra.mode=MULTIRUN seed=choice(1)", "multirun/seed=1"),
        ("-m seed=5,6 output=s hydra.sweep.subdir=${hydra.job.num}", "s/0 s/1"),
        ("hydra.run.dir=there hydra.sweep.dir=s", "there"),
        ("hydra.run.dir=. hydra.output_subdir=null hydra/job_logging=disabled", "runs/intra_lglt"),
    ],
)
def test_each_run_fills_its_folder_and_nothing_else_is_left(cli, trained, words, folders):
    cli("train", *words.split())
    assert files() == [f"{folder}/model.pt" for folder in folders.split()]


def test_hydras_own_files_are_written_when_asked_for(cli, trained):
    cli("train", "-m", "seed=0,1", "hydra.sweep.dir=s", "hydra.output_subdir=.hydra")
    assert yaml.safe_load(Path("s/seed=1/.hydra/config.yaml").read_text())["seed"] == 1
    assert Path("s/multirun.yaml").exists() and set(trained) == {"s/seed=0", "s/seed=1"}
    cli("train", "hydra.output_subdir=notes", "+hydra.job.env_set.LFGNN_TEST_NOTE=set")
    assert Path("runs/intra_lglt/notes/overrides.yaml").exists()
    assert Path("runs/intra_lglt/model.pt").read_text() == "set"


def test_a_config_may_hold_the_sweep_and_ask_hydra_for_its_folder(cli, trained):
    text = "defaults: [train, _self_]\noutput: ${hydra:runtime.output_dir}/m\n"
    text += "hydra:\n  sweep: {dir: s, subdir: '${hydra.job.num}'}\n"
    Path("mine.yaml").write_text(text + "  sweeper: {params: {seed: '5,6'}}\n")
    cli("train", "-m", "-cd", ".", "-cn", "mine")
    assert files() == ["mine.yaml", "s/0/m/model.pt", "s/1/m/model.pt", "s/multirun.yaml"]


def test_a_sweep_is_checked_before_it_starts_and_stops_at_a_failure(cli, trained):
    assert "whole number" in cli("train", "-m", "seed=0,x", status=2).err
    assert files() == []
    done = cli("train", "-m", "seed=0,13,1", status=1)
    assert done.err.endswith("error: this seed is unlucky\n")
    assert files() == ["multirun/seed=0/model.pt"]


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"train", "eval"}))
def test_a_command_that_hydra_does_not_launch_refuses_its_keys(cli, trained, command):
    path = ["x"] if COMMANDS[command][0] else []
    done = cli(command, *path, "-m", "hydra.sweep.dir=s", status=2)
    assert "hydra.sweep.dir cannot be honoured" in done.err and files() == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train hydra.sweeper.max_batch_size=2", "add -m"),
        ("train -m hydra.run.dir=s", "a single run"),
        ("train -m hydra.mode=RUN", "together with -m"),
        ("train hydra.job.chdir=true", "as typed"),
        ("train hydra.verbose=true", "there is no log"),
        ("train hydra.runtime.cwd=/", "sets that key itself"),
        ("train hydra.job.env_copy=[LFGNN_UNSET]", "'LFGNN_UNSET', which is not set"),
        ("train hydra.job.num=3", "no use"),
        ("train hydra.typo=1", "typo"),
        ("train -m hydra/launcher=jobib", "jobib"),
        ("train -m hydra.job.name=a,b", "not swept"),
        ("train -m seed=interval(0,1)", "needs a sweeper"),
        ("train -m output=a hydra.sweep.dir=b", "give one"),
        ("decode x hydra/job_logging=default", "only train and eval"),
        ("decode x hydra.output_subdir=.hydra", "only train and eval"),
        ("encode x -cd . -cn mine", "hydra.run.dir"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cli, trained, words, message):
    Path("mine.yaml").write_text("defaults: [encode, _self_]\nhydra: {run: {dir: elsewhere}}\n")
    assert message in cli(*words.split(), status=2).err
    assert files() == ["mine.yaml"]


def test_a_search_path_and_a_config_folder_add_up(cli, trained):
    Path("one").mkdir()
    Path("two").mkdir()
    Path("two/lossy.yaml").write_text("qp: 12\n")
    Path("one/mine.yaml").write_text("defaults: [encode, lossy, _self_]\n")
    words = ["encode", "-cd", "one", "-cn", "mine", "--cfg", "job"]
    typed = cli(*words, "hydra.searchpath=[file://two]").out
    with Path("one/mine.yaml").open("a") as file:
        file.write("hydra: {searchpath: ['file://two']}\n")
    assert yaml.safe_load(typed)["qp"] == yaml.safe_load(cli(*words).out)["qp"] == 12


def test_a_sweeper_minimises_the_figure_that_train_returns(cli, trained):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    optuna = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=1"]
    cli("train", "-m", *optuna, "seed=int(interval(0,3))", "output=s")
    best = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert (best["best_params"], best["best_value"], len(trained)) == ({"seed": 2}, 0, 6)


MEETING = '''
import os, time
from pathlib import Path
from hydra.experimental.callback import Callback

class Meet(Callback):
    """Holds each run until two processes have one."""
    def on_job_start(self, **_):
        Path(f"{os.getpid()}.pid").touch()
        deadline = time.monotonic() + 120
        while len(list(Path().glob("*.pid"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
'''


@pytest.mark.slow
def test_the_joblib_launcher_runs_a_sweep_in_two_processes(shot):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    Path("meeting.py").write_text(MEETING)
    words = ["eval", shot, "-m", *JOBLIB, "+hydra.callbacks.meet._target_=meeting.Meet"]
    words += ["codecs=jpeg_ls,jpeg_2000", "domain=sensor", "output=a&b [é]", "json=true"]
    command = [sys.executable, "-m", "lfgnn", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        records = [json.loads(line) for line in process.stdout]
    folders = ["a&b [é]/codecs=jpeg_ls", "a&b [é]/codecs=jpeg_2000"]
    assert process.returncode == 0 and [record["output"] for record in records] == folders
    assert all(Path(folder, "results.csv").exists() for folder in folders)
    assert len({int(path.stem) for path in Path().glob("*.pid")} - {process.pid}) == 2
