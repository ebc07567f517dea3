"""Every recipe, through the real loop, on a pretend device."""

from functools import partial

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from torch_geometric.nn.models import GraphSAGE

from lfgnn.cli.launching.composer import compose_hydra
from lfgnn.codec.model import load_model
from lfgnn.nn.enhance.enhancer import Enhancer, load_enhancer
from lfgnn.training.enhance.recipe import EnhanceRecipe, EnhanceSettings
from lfgnn.training.loop import Run, train
from lfgnn.training.mosaics import Mosaics
from tests.training.pretend import DEVICE, pretend_device

pytestmark = pytest.mark.slow

SMALL = ["+codec.recipe.validation=[60,70]", "+codec.recipe.domains=[sensor]"]
FOR_RATE = [*SMALL, "codec.recipe.likelihood_steps=1", "codec.recipe.batch=24"]
FOR_RATE += ["codec.recipe.replays=2", "codec.recipe.joint=0.2", "codec.recipe.fixed=0.4"]
RECIPES = {
    "dglt": (SMALL, 2, 2),
    "intra_dglt": (SMALL, 2, 2),
    "intra_lglt": (SMALL, 3, 2),
    "tuned": (FOR_RATE, 6, 15),
    "layered": ([*FOR_RATE, "codec.recipe.joint=0.5"], 3, 15),
    "reference": ([*SMALL, "codec.rate._target_=lfgnn.nn.reference.ScaleModel"], 2, 13),
    "archive": (["codec.recipe.examples=4000", "codec.recipe.batch=16"], 3, 2),
}
"""The keys, the steps, and the most waits in a step."""


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_trains_on_a_device_and_seldom_waits(name, tmp_path):
    keys, steps, most = RECIPES[name]
    config = compose_hydra("train", [f"codec={name}", *keys], {})["codec"]["recipe"]
    recipe, after_step = instantiate(config, _convert_="all"), []
    if name not in ("intra_lglt", "archive"):
        recipe.report = lambda *_: None
    refresh, mosaics = recipe.refresh, Mosaics([], 1, recipe.domains, (130, 170))
    with pretend_device() as waits:
        recipe.refresh = lambda *arguments: (refresh(*arguments), waits.clear())

        def count(*_):
            after_step.append(waits.copy())
            waits.clear()

        train(recipe, mosaics, Run(name, steps), tmp_path, DEVICE, count)
        assert all(parameter.device == DEVICE for parameter in recipe.module.parameters())
    assert max(map(len, after_step)) <= most, max(after_step, key=len)
    assert load_model(tmp_path / "model.pt").codec == name


@pytest.mark.parametrize(("network", "most"), [(None, 2), (GraphSAGE, 3)])
def test_an_enhancer_trains_and_runs_on_a_device(network, most, tmp_path):
    keys = compose_hydra("train", ["task=enhance"], {})["enhance_recipe"]
    settings = EnhanceSettings(**keys | {"decodes": 2, "crop": 64, "tile": 16, "tiles": 1})
    network = network and partial(network, hidden_channels=4, num_layers=1)
    recipe, counts = EnhanceRecipe(Enhancer(network), settings), []
    mosaics = Mosaics([], 1, recipe.domains, (130, 170))
    with pretend_device() as waits:
        train(
            recipe,
            mosaics,
            Run("enhance", 3),
            tmp_path,
            DEVICE,
            lambda *_: counts.append(len(waits)),
        )
        assert all(parameter.device == DEVICE for parameter in recipe.module.parameters())
    assert max(np.diff(counts)) <= most
    assert load_enhancer(tmp_path, network).head.weight.any()


def test_the_pretend_device_refuses_and_counts():
    with pretend_device() as waits:
        x = torch.arange(4.0).to(DEVICE, non_blocking=True)
        assert waits == []
        assert (float(x.sum()), x[x > 1].cpu().tolist()) == (6, [2, 3])
        assert len(waits) == 3
        with pytest.raises(RuntimeError, match="mixes"):
            x + torch.ones(4)
        with pytest.raises(TypeError, match="float64"):
            torch.as_tensor(np.ones(4), device=DEVICE)
        with pytest.raises(NotImplementedError, match="erfc"):
            x.erfc()
