"""What the releases offered besides their streams: Python names, configs and trained models.

Release 0360760 has `released_names.txt`, `conf/` and `models/`, and `f1cf27c/` has what that
release added or changed. A name stands with its arguments, where `=` marks one that had a default.
Configs and models are copies of what a release shipped or trained. None of them may change.
"""

import inspect
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

import lfgnn
from lfgnn.support.moved import CONF
from lfgnn.training.loop import load_weights

HERE = Path(__file__).parent
SECOND = HERE / "f1cf27c"
LISTS = (HERE / "released_names.txt", SECOND / "names.txt")
NAMES = [line.split() for file in LISTS for line in file.read_text().splitlines()]
MODELS = sorted([*HERE.glob("models/*.pt"), *SECOND.glob("models/*.pt")])
CODECS = ["archive", "dglt", "intra_dglt", "intra_lglt", "layered", "tuned"]


def label(path):
    return str(path.relative_to(HERE))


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
    names = "views codec shape pages bits bayer camera domain grid bytes_read array"
    with lfgnn.open(HERE / "layered-qp16.lfg") as reader:
        assert [name for name in names.split() if not hasattr(reader, name)] == []


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("release", [HERE, SECOND], ids=["0360760", "f1cf27c"])
def test_a_copy_of_a_released_config_builds_the_module_of_its_model(release, codec):
    with initialize_config_dir(str(release / "conf"), version_base="1.3"):
        config = compose(overrides=[f"+codec={codec}"])
    recipe = instantiate(config.codec.recipe, _convert_="all")
    model = release / f"models/{codec}.pt"
    model = model if model.exists() else HERE / "models" / model.name
    assert load_weights(model, recipe.module)["run"]["codec"] == codec


def keys(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{key}.")


@pytest.mark.parametrize("config", sorted(SECOND.glob("conf/**/*.yaml")), ids=label)
def test_a_config_has_the_keys_that_it_did(config):
    files = config, CONF / config.relative_to(SECOND / "conf")
    released, present = (set(keys(yaml.safe_load(file.read_text()))) for file in files)
    assert released - present == set()


def test_a_users_config_finds_ours_in_the_package(tmp_path):
    text = "defaults: [encode, _self_]\nqp: 12\nhydra:\n  searchpath: [pkg://lfgnn.conf]\n"
    (tmp_path / "mine.yaml").write_text(text)
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        config = compose("mine")
    assert (config.qp, config.effort) == (12, "default")


@pytest.mark.parametrize("model", MODELS, ids=label)
def test_encode_takes_a_released_model(model, cli, shot):
    cli("encode", shot, f"model={model}", "effort=fast", "output=x.lfg")
    with lfgnn.open("x.lfg") as reader:
        assert reader.codec == model.stem.removesuffix("-network")
        assert np.array_equal(reader.frame().samples, lfgnn.read(shot).samples)


@pytest.mark.parametrize("model", [model for model in MODELS if model.stem in CODECS], ids=label)
def test_train_starts_from_a_released_model(model, cli, tmp_path, monkeypatch):
    started = {}

    def train(recipe, *_):
        started.update(recipe.module.state_dict())
        return {}

    monkeypatch.setattr("lfgnn.training.loop.train", train)
    cli("train", f"codec={model.stem}", f"model={model}", f"output={tmp_path}")
    released = torch.load(model, weights_only=True)["module"]
    assert [name for name in released if not torch.equal(started[name], released[name])] == []
