import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from threadpoolctl import threadpool_info, threadpool_limits

from lfgnn.cli.arguments import parse
from lfgnn.cli.compose import compose_plain
from lfgnn.cli.keys import build, key_types
from lfgnn.cli.launching.composer import compose_hydra
from lfgnn.cli.main import COMMANDS
from lfgnn.support.parallel import thread_count

ODD_NAMES = ["Sophie_&_Vincent, [3] (é)=x.LFR", "${x} #1 'a'.lfr", "1e3", "~a.lfr", "a=b"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_names_every_key_and_the_defaults_are_valid(cli, command):
    schema = importlib.import_module(f"lfgnn.cli.commands.{command}").Keys
    text = cli(command, "--help").out
    assert [key for key in key_types(schema) if f"{key}:" not in text] == []
    build(schema, compose_hydra(command, [], {}))
    assert command in cli("--help").out


@pytest.mark.parametrize(
    "words",
    [
        "verify",
        "decode view=[0,-3] threads=2 json=true",
        "decode cluster=no threads=-0.5 view=null",
        "encode codec=tuned qp=16",
    ],
)
def test_the_quick_way_composes_what_hydra_does(words):
    command, *overrides = words.split()
    assert repr(compose_plain(command, overrides)) == repr(compose_hydra(command, overrides, {}))


@pytest.mark.parametrize("value", ["inf", "007", "1e3", "1,2", "'a'", "${json}", "True", ""])
def test_anything_but_a_plain_value_is_left_to_hydra(value):
    assert compose_plain("decode", [f"threads={value}"]) is None


@pytest.mark.parametrize("name", ODD_NAMES)
def test_paths_are_taken_as_typed(cli, shot, name):
    shot.rename(name)
    cli("encode", name, f"output=out/{name}", "effort=fast")
    cli("decode", f"out/{name}", f"output={name}{name}")
    assert Path(name + name).read_bytes() == Path(name).read_bytes()


def test_a_file_named_like_a_key_is_reached_by_its_folder_or_after_two_dashes():
    parsed = parse(["qp=1", "./qp=2", "--", "qp=3", "-m"], ["qp"], [])
    assert parsed.overrides == ["qp=1"]
    assert parsed.paths == [Path("qp=2"), Path("qp=3"), Path("-m")]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("encod shot.LFR", "did you mean 'encode'"),
        ("encode", "name an input"),
        ("encode shot.LFR efort=max", "did you mean 'effort'"),
        ("encode shot.LFR +efort=max", "did you mean 'effort'"),
        ("encode shot.LFR codec=Layerd", "did you mean 'layered'"),
        ("encode shot.LFR codec=live", "write effort=live"),
        ("encode shot.LFR bayer=RGGB", "did you mean 'rggb'"),
        ("encode shot.LFR --qp=3", "write qp=VALUE"),
        ("encode shot.LFR qp = 3", "write qp=VALUE"),
        ("encode shot.LFR -o x", "write output=VALUE"),
        ("encode shot.LFR qp=high", "qp must be a number"),
        ("encode shot.LFR qp=", "qp must be a number"),
        ("encode shot.LFR qp=10,20", "add -m"),
        ("encode shot.LFR qp=10 bps=1", "conflict"),
        ("encode shot.LFR threads=0", "1 or more"),
        ("encode shot.LFR overwrite=yes", "true or false"),
        ("encode shot.LFR output=", "needs a path"),
        ("encode shot.LFR ~effort", "lacks a key"),
        ("decode x.lfg view=[1]", "list of 2"),
        ("decode x.lfg view=[1,2", "cannot read view="),
        ("decode x.lfg view=[0,0] region=[0,0,1,1]", "conflict"),
        ("train codec=tunde", "did you mean 'tuned'"),
    ],
)
def test_wrong_usage_gets_one_line_and_status_2(cli, shot, words, message):
    done = cli(*words.split(), status=2)
    assert message in done.err and len(done.err.splitlines()) == 1
    assert list(Path().iterdir()) == [shot]


def test_a_stray_last_word_gets_advice(cli, shot):
    assert "write output=b.json" in cli("calibrate", shot, "b.json", status=1).err
    assert "output=" not in cli("info", shot, "b.json", status=1).err
    shot.rename("my first shot.LFR")
    assert 'quotes: "my first shot.LFR"' in cli("info", "my", "first", "shot.LFR", status=1).err


def test_a_sweep_gives_each_run_an_output_of_its_own(cli, shot):
    words = ["encode", shot, "-m", "qp=10,22", "effort=fast", "json=true"]
    fine, coarse = cli(*words, "output=sweep").records
    assert (fine["output"], coarse["quality"]) == ("sweep/qp=10/shot.LFR.lfg", {"qp": 22})
    assert fine["bytes"] > coarse["bytes"] and fine["psnr"] > coarse["psnr"]
    assert cli(*words, "output=x.lfg").records[1]["output"] == "x.qp=22.lfg"
    assert {path.name for path in Path().iterdir() if path.is_dir()} == {"sweep"}


def test_hydras_sweep_functions_work(cli):
    text = cli("encode", "-m", "qp=range(1,3)", "codec=glob(intra*)", "--cfg", "job").out
    points = {(config["qp"], config["codec"]) for config in yaml.safe_load_all(text)}
    assert points == {(qp, codec) for qp in (1, 2) for codec in ("intra_dglt", "intra_lglt")}


def test_a_users_config_extends_the_packaged_one(cli, tmp_path):
    folder = tmp_path / "my conf, 2"
    folder.mkdir()
    (folder / "mine.yaml").write_text("defaults: [encode, _self_]\nqp: 12\n")
    text = cli("encode", "--config-dir", folder, "--config-name=mine", "--cfg", "job", "threads=1")
    config = yaml.safe_load(text.out)
    assert (config["qp"], config["threads"], config["effort"]) == (12, 1, "default")


def test_quick_commands_import_nothing_slow(cli, shot):
    def imported(*words):
        code = "from sys import *; import lfgnn.cli.main as m; assert not m.main(argv[1:])"
        code += "; print(*modules)"
        done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, check=True)
        return {"torch", "numba", "hydra", "scipy.fft"} & set(done.stdout.decode().split())

    cli("encode", shot, "effort=fast")
    assert imported("--help") == imported("info", "shot.LFR", "shot.LFR.lfg") == set()
    assert imported("decode", "shot.LFR.lfg", "output=back", "threads=1") <= {"numba"}


@pytest.mark.parametrize("command", COMMANDS)
def test_threads_limits_every_command(cli, command, monkeypatch):
    module, seen = importlib.import_module(f"lfgnn.cli.commands.{command}"), []

    def run(paths, keys):
        pools = [pool["num_threads"] for pool in threadpool_info()]
        seen.append((keys.threads, thread_count(None), max(pools)))

    monkeypatch.setattr(module, "objective" if command == "train" else "run", run)
    with threadpool_limits(2):
        for threads in (1, 5):
            cli(command, *["x"] * bool(COMMANDS[command][0]), f"threads={threads}")
    assert seen == [(1, 1, 1), (5, 5, 2)]
