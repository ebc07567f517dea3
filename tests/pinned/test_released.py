"""What the first release offered besides its streams: Python names, configs and trained models.

`released_names.txt` has each documented name with its arguments, where `=` marks one that had a
default. `conf/` and `models/` are copies of what that release shipped. None of them may change.
"""

import inspect
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

import lfgnn
from lfgnn.training.loop import load_weights

HERE = Path(__file__).parent
NAMES = [line.split() for line in (HERE / "released_names.txt").read_text().splitlines()]
CODECS = ["archive", "dglt", "intra_dglt", "intra_lglt", "layered", "tuned"]


@pytest.mark.parametrize("words", NAMES, ids=lambda words: words[0])
def test_a_documented_name_takes_the_arguments_that_it_did(words):
    found, arguments = pkgutil.resolve_name(words[0]), words[1:]
    if not arguments:
        assert inspect.isclass(found)
        return
    signature, names = inspect.signature(found), [word.rstrip("=") for word in arguments]
    by_place = names[: names.index("*")] if "*" in names else names
    assert list(signature.bind_partial(*by_place).arguments) == by_place
    signature.bind(**{name: None for name in names if name != "*"})
    signature.bind(**{word: None for word in arguments if word[-1] not in "*="})


def test_a_reader_has_the_facts_that_it_did():
    names = "views codec shape pages bits bayer camera domain grid bytes_read"
    with lfgnn.open(HERE / "layered-qp16.lfg") as reader:
        assert [name for name in names.split() if not hasattr(reader, name)] == []


@pytest.mark.parametrize("codec", CODECS)
def test_a_copy_of_a_released_config_builds_the_module_of_its_model(codec):
    with initialize_config_dir(str(HERE / "conf"), version_base="1.3"):
        config = compose(overrides=[f"+codec={codec}"])
    recipe = instantiate(config.codec.recipe, _convert_="all")
    assert load_weights(HERE / f"models/{codec}.pt", recipe.module)["run"]["codec"] == codec


def test_a_users_config_finds_ours_in_the_package(tmp_path):
    text = "defaults: [encode, _self_]\nqp: 12\nhydra:\n  searchpath: [pkg://lfgnn.conf]\n"
    (tmp_path / "mine.yaml").write_text(text)
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        config = compose("mine")
    assert (config.qp, config.effort) == (12, "default")


@pytest.mark.parametrize("codec", CODECS)
def test_encode_takes_a_released_model(codec, cli, shot):
    cli("encode", shot, f"model={HERE}/models/{codec}.pt", "effort=fast", "output=x.lfg")
    with lfgnn.open("x.lfg") as reader:
        assert reader.codec == codec
        assert np.array_equal(reader.frame().samples, lfgnn.read(shot).samples)


@pytest.mark.parametrize("codec", CODECS)
def test_train_starts_from_a_released_model(codec, cli, tmp_path, monkeypatch):
    started = {}

    def train(recipe, *_):
        started.update(recipe.module.state_dict())
        return {}

    monkeypatch.setattr("lfgnn.training.loop.train", train)
    model = HERE / f"models/{codec}.pt"
    cli("train", f"codec={codec}", f"model={model}", f"output={tmp_path}")
    released = torch.load(model, weights_only=True)["module"]
    assert [name for name in released if not torch.equal(started[name], released[name])] == []
