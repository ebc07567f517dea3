"""The graph over the samples of a tile. It is regular: every node has the same neighbourhood."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lfgnn.nn.host import upload
from lfgnn.optics.geometry.grid import Grid

Offset = tuple[int, int]
"""It leads from a node to a neighbour, as (down, right)."""

WINDOW = tuple((down, right) for down in (-1, 0, 1) for right in (-1, 0, 1))
LENSLETS = 6
"""A sample has edges from so many neighbouring lenslets."""


@dataclass(frozen=True, eq=False)
class RegularGraph:
    """Its nodes are numbered row by row, and each has an edge from every one of `offsets`.

    An edge's type, or relation, is the number of its offset. Edges from outside are left out.
    The tensors are built on first use, so a layer with a fast path never pays for them.
    """

    shape: tuple[int, int]
    offsets: tuple[Offset, ...]
    device: torch.device

    @property
    def reach(self) -> int:
        """Return the most rows or columns that an edge spans."""
        return max(abs(length) for offset in self.offsets for length in offset)

    @property
    def edge_index(self) -> Tensor:
        """Return the sources, then the targets: `[2, edges]`."""
        return self._edges[:2]

    @property
    def edge_type(self) -> Tensor:
        """Return each edge's relation: `[edges]`."""
        return self._edges[2]

    @cached_property
    def _edges(self) -> Tensor:
        height, width = self.shape
        nodes, edges = np.arange(height * width).reshape(height, width), []
        for relation, (down, right) in enumerate(self.offsets):
            rows = slice(max(-down, 0), max(height - down, 0))
            targets = nodes[rows, max(-right, 0) : max(width - right, 0)].ravel()
            sources = targets + down * width + right
            edges.append(np.stack([sources, targets, np.full_like(targets, relation)]))
        return self._upload(np.concatenate(edges, 1))

    def _upload(self, array: np.ndarray) -> Tensor:
        return upload(array, torch.empty(0, device=self.device))


@dataclass(frozen=True, eq=False)
class SampleGraph(RegularGraph):
    """It has the edges of `sample_offsets`, with the attributes that stock layers ask for."""

    @property
    def rim(self) -> int:
        """Return the even number of rows and columns on each side whose nodes may lack an edge."""
        return self.reach + self.reach % 2

    @property
    def batch(self) -> Tensor:
        """Return zeros `[nodes]`, since a tile is one graph."""
        return torch.zeros(math.prod(self.shape), dtype=torch.long, device=self.device)

    @cached_property
    def edge_attr(self) -> Tensor:
        """Return `[edges, 6]`: the direction (down, right), in the two columns of its kind."""
        table = np.zeros((len(self.offsets), 3, 2), np.float32)
        for relation, offset in enumerate(self.offsets):
            table[relation, relation // 8] = np.divide(offset, math.hypot(*offset) or 1)
        return self._upload(table.reshape(-1, 6)).index_select(0, self.edge_type)

    @cached_property
    def edge_weight(self) -> Tensor:
        """Return `[edges]`: one over the distance, and a third for another lenslet."""
        table = [1 / min(max(math.hypot(*offset), 1), 3) for offset in self.offsets]
        return self._upload(np.array(table)).index_select(0, self.edge_type)


def sample_offsets(grid: Grid, mono: bool) -> tuple[Offset, ...]:
    """Return the 22 relations: 8 adjacent views, 8 views two away, and `lenslet_offsets`."""
    ring = [offset for offset in WINDOW if offset != (0, 0)]
    return (*ring, *((2 * down, 2 * right) for down, right in ring), *lenslet_offsets(grid, mono))


def lenslet_offsets(grid: Grid, mono: bool) -> tuple[Offset, ...]:
    """Return the offsets to the same place and colour behind the six lenslets around.

    They go clockwise from the right, however the grid counts its rows. A square grid's six are
    its four sides and one diagonal.
    """
    origin, along, across = grid.centres(np.array([0, 1, 0]), np.array([0, 0, 1]))
    steps = np.array([along - origin, across - origin, across - along])
    steps = np.concatenate([steps, -steps])
    steps = steps[np.argsort((np.arctan2(steps[:, 1], steps[:, 0]) + np.pi / 12) % (2 * np.pi))]
    period = 1 if mono else 2
    return tuple((period * round(y / period), period * round(x / period)) for x, y in steps)
