"""Where in a frame the fit draws its examples."""

import math
from collections.abc import Iterator

import numpy as np

from lfgnn.codec.core.tiles import Box, Tiling
from lfgnn.codec.fit.examples import choose_patches

_THINNING = 2
"""The samples swept for each example, so that the examples come from more of the frame."""


def choose_places(
    tiling: Tiling, examples: float, rounds: int, random: np.random.Generator
) -> Iterator[tuple[list[Box], float]]:
    """For each round, patches and the share of their samples that makes about `examples`."""
    if 2 * _THINNING * examples < math.prod(tiling.shape):
        each = choose_patches(tiling, int(_THINNING * examples) + 1, rounds, random)
    else:
        # Each patch is swept with a margin, so it costs no more to sweep everything.
        each = [_halves(tiling)] * rounds
    for patches in each:
        yield patches, min(examples / sum(math.prod(patch.shape) for patch in patches), 1)


def _halves(tiling: Tiling) -> list[Box]:
    """The left and the right half of each tile, for two threads."""
    halves = []
    for tile in map(tiling.box, range(len(tiling))):
        middle = tile.left + tile.shape[1] // 4 * 2
        halves += [tile._replace(right=middle), tile._replace(left=middle)]
    return [half for half in halves if min(half.shape)]
