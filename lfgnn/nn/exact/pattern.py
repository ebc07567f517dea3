"""A pattern is the discrete half of a transform: each node's band, parents and place in order."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lfgnn.codec.lifting.layout import TAPS
from lfgnn.nn.host import Packing, upload


class Pattern:
    """Lists the nodes of `size` graphs in the order of coding, as arrays `[M]` on the host.

    `parents [M, 4]` numbers the nodes that predict each node, within its own graph. It is −1 for
    an unused tap.
    """

    def __init__(
        self, batch: np.ndarray, site: np.ndarray, band: np.ndarray, parents: np.ndarray, size: int
    ) -> None:
        self.batch, self.site, self.band, self.parents = batch, site, band, parents
        self.packing = Packing(batch, size)
        self._edges: dict[int, tuple[Tensor, Tensor]] = {}

    @cached_property
    def sources(self) -> np.ndarray:
        """Number the parents over all graphs: `[M, 4]`. An unused tap has its graph's first."""
        return self.parents.clip(0) + self.packing.first[self.batch, None]

    def edges(self, band: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the edges `[2, E]` from parents to a band's nodes, and each edge's flat tap."""
        if band not in self._edges:
            taps = np.flatnonzero((self.band == band)[:, None] & (self.parents >= 0))
            edge_index = np.stack([self.sources.ravel()[taps], taps // TAPS])
            self._edges[band] = upload(edge_index, like), upload(taps, like)
        return self._edges[band]

    def level(self, band: int) -> "Level":
        """Return the level that makes `band`. Its nodes are the first of each graph."""
        bands = self.packing.padded(self.band, fill=band + 1)
        size = max(int((bands <= band).sum(1).max()), 1)
        bands, parents = bands[:, :size], self.packing.padded(self.parents)[:, :size]
        high = bands == band
        return Level(high, bands < band, np.where(high[..., None], parents, -1))


class Level(NamedTuple):
    """Holds one level of lifting, over the `N` nodes that are left of each graph."""

    high: np.ndarray
    """The predict set 𝒫: `[B, N]`."""
    low: np.ndarray
    """The update set 𝒰: `[B, N]`."""
    parents: np.ndarray
    """Only nodes of 𝒫 have parents, and −1 stands for none: `[B, N, 4]`."""

    @property
    def linked(self) -> np.ndarray:
        """Tell whether node j is a parent of node i: `[B, N, N]`."""
        linked = np.zeros((*self.high.shape, self.high.shape[1]), bool)
        graph, child, tap = (self.parents >= 0).nonzero()
        linked[graph, child, self.parents[graph, child, tap]] = True
        return linked


class Adjacency(NamedTuple):
    """Lists each parent with its children, the nodes that it predicts, in rising order."""

    graph: np.ndarray
    parent: np.ndarray
    """These two are `[F, 1]`."""
    children: np.ndarray
    real: np.ndarray
    """These two are `[F, K]`, with padding after the last child."""

    @classmethod
    def of(cls, linked: np.ndarray) -> "Adjacency":
        """Find them in `Level.linked`."""
        graph, parent = np.nonzero(linked.any(1))
        row, child = linked[graph, :, parent].nonzero()
        packing = Packing(row, len(graph))
        return cls(graph[:, None], parent[:, None], packing.padded(child), packing.real)
