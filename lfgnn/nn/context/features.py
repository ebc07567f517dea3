"""Works out the context network's 40 inputs, stage by stage. They are logarithms of magnitudes.

`codec.lifting.context.magnitudes` is the integer twin, and names them in order.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.lifting.layout import GUIDES, LEFT, LEVEL_BITS, MIDDLE, TOP, WINDOW
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.exact.blocks import Memory
from lfgnn.nn.exact.rate import Colour, Guides
from lfgnn.nn.host import upload

_LEFT_AND_TOP = slice(LEFT, None, TOP - LEFT)


class Stage(NamedTuple):
    """Each node of a stage sees the earlier stages, and no other node of its own."""

    nodes: Tensor
    """Their numbers among the colour's nodes: `[N]`."""
    batch: Tensor
    site: Tensor
    around: Tensor
    """The slots of each node's 18 neighbours: `[N, 18]`."""
    blocks: Tensor
    """Which blocks have a node in the stage: `[B]`."""
    host_batch: np.ndarray


def stages_of(colour: Colour, merged: int) -> list[Stage]:
    """List the `merged` coarsest bands as one stage, then each band. Flat blocks are in none."""
    pattern, stages = colour.filters.pattern, []
    group = pattern.band.clip(merged - 1)
    coded = colour.surround.host("flat")[pattern.batch, colour.number] == 0
    for number in np.unique(group[coded]):
        nodes = np.flatnonzero(coded & (group == number))
        batch, site = pattern.batch[nodes], pattern.site[nodes]
        blocks = np.bincount(batch, minlength=len(colour.surround)) > 0
        arrays = (nodes, batch, site, WINDOW[site].astype(np.int64), blocks)
        stages.append(Stage._make([*(upload(x, colour.filters.spread) for x in arrays), batch]))
    return stages


class Background(NamedTuple):
    """The magnitudes of one colour that no stage changes."""

    log_step: Tensor
    """Of the picture's step, in levels: `[B]`."""
    nearby_energy: Tensor
    nearby_count: Tensor
    """The sum and the count of the energies in the left and the top block: `[B]`."""
    same_colour_energy: Tensor
    guides_at_site: Tensor
    """`[M, 8]`."""
    of_prediction: Tensor
    """The prediction, the headroom and the two gradients: `[M, 4]`."""
    plain: Tensor
    """The inputs from the node's degree to the step, as logarithms already: `[M, 7]`."""


class Features(NamedTuple):
    """The network's `inputs [N, 40]`, and log₂ of the energy that is `expected [N]`."""

    inputs: Tensor
    expected: Tensor


def _mean_energy(energy: Tensor, count: Tensor, num: Arithmetic) -> Tensor:
    return num.floor((16 * energy + 64) / (count + 1)) + 4


def background(colour: Colour, guides: Guides, prediction: Tensor, num: Arithmetic) -> Background:
    """Work them out from the colour's guides and its `prediction [M]`, in levels."""
    surround, batch = colour.surround, colour.filters.batch
    log_step = num.log2(surround.step) + (LEVEL_BITS - 8) - surround.depth
    energy, stages, colours = (
        surround.around(name)[:, _LEFT_AND_TOP].flatten(1)
        for name in ("energy", "stages", "colours")
    )
    same = (stages > 0) & (colours == colour.number)
    at_site, level = guides.at_nodes.detach(), prediction.detach()[:, None] + MIDDLE
    peak = num.floor(surround.own("peak") * torch.exp2(LEVEL_BITS - surround.depth))[batch, None]
    eigenvalues = 1024 * torch.stack(colour.shape[:2], 1).detach() + 1
    gradients = 2 * num.exp2(num.floor(num.log2(eigenvalues) / 2, 8))[batch]
    return Background(
        log_step,
        energy.sum(1),
        (stages > 0).sum(1),
        _mean_energy((energy * same).sum(1), same.sum(1), num),
        torch.cat([at_site[:, :1] + MIDDLE, at_site[:, 1:]], 1),
        torch.cat([level.relu(), (peak - level).relu(), gradients], 1),
        num.log2(_plain_magnitudes(colour, guides, log_step, num)) - 6,
    )


def _plain_magnitudes(colour: Colour, guides: Guides, log_step: Tensor, num: Arithmetic) -> Tensor:
    surround, filters = colour.surround, colour.filters
    assert guides.support is not None
    graph = [num.floor(filters.degree / 128).relu() + 1, num.floor(64 * filters.spread) + 1]
    subpixel = num.exp2(6 + surround.own("subpixel")[filters.batch, filters.site, :1] / 32)
    picture = torch.stack([surround.own("radius"), num.exp2(log_step.clamp(0, LEVEL_BITS))], 1)
    return torch.cat([torch.stack(graph, 1), guides.support, subpixel, picture[filters.batch]], 1)


def describe(
    known: Background,
    stage: Stage,
    guides: Tensor,
    messages: Tensor,
    memory: Memory,
    num: Arithmetic,
) -> Features:
    """Return the inputs of one stage's nodes.

    `guides [N, 9]` are the guides' coefficients and then the regression's fit, and
    `messages [N, 8]` are four sums of energies and then the sums of their weights.
    """
    energy, count = memory["energy"].sum(1), (memory["stages"] > 0).sum(1)
    expected = _mean_energy(2 * energy + known.nearby_energy, 2 * count + known.nearby_count, num)
    energies = torch.stack(
        [known.same_colour_energy, _mean_energy(energy, count, num), expected], 1
    )
    energies, expected = num.log2(energies)[stage.batch].split([2, 1], 1)
    messages, weights = num.log2(messages).chunk(2, 1)
    coefficients, fit = guides.detach().split(GUIDES, 1)
    at_site, of_prediction = known.guides_at_site[stage.nodes], known.of_prediction[stage.nodes]
    levels = torch.cat([coefficients, at_site, fit, fit - coefficients[:, :1], of_prediction], 1)
    log_step = known.log_step[stage.batch, None]
    quarter_step = num.exp2((log_step - 2).clamp(0, LEVEL_BITS))
    logs = [
        num.log2(levels.abs() + quarter_step) - (expected + log_step - 5),
        energies - expected,
        messages - expected,
        weights - 6,
        known.plain.index_select(0, stage.nodes),
        expected - 6,
    ]
    return Features(num.floor(torch.cat(logs, 1), 6), expected[:, 0])
