"""The stages of one colour: the groups of its nodes that are modelled at once."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from lfgnn.codec.lifting.layout import WINDOW
from lfgnn.nn.exact.rate import Colour
from lfgnn.nn.host import upload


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
    """The `merged` coarsest bands together, and then each band. Flat blocks are in no stage."""
    pattern, stages = colour.filters.pattern, []
    group = pattern.band.clip(merged - 1)
    coded = colour.surround.host("flat")[pattern.batch, colour.turn] == 0
    for number in np.unique(group[coded]):
        nodes = np.flatnonzero(coded & (group == number))
        batch, site = pattern.batch[nodes], pattern.site[nodes]
        blocks = np.bincount(batch, minlength=len(colour.surround)) > 0
        arrays = (nodes, batch, site, WINDOW[site].astype(np.int64), blocks)
        stages.append(Stage._make([*(upload(x, colour.filters.spread) for x in arrays), batch]))
    return stages
