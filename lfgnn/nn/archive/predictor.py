"""The archive codec's predictor as two rounds of message passing over the sensor's causal graph.

1. Each sample gathers its neighbours' roots, and filters them into a base.
2. It gathers how wrong the bases were at its probes, and takes their mean as its activity.

A network then turns `(root − base) / activity` of each neighbour into a distribution. The codec
must go front by front; here all samples are known, and go at once.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import scatter

from lfgnn.codec.archive.header import Predictor
from lfgnn.codec.archive.predictor.causal_graph import Graph
from lfgnn.codec.archive.predictor.sample_inputs import ABSENT, LARGEST_ROOT, RECIPROCAL_BITS
from lfgnn.codec.core.dense_layers import UNIT, VALUE_BITS, WEIGHT_BITS
from lfgnn.codec.core.distribution import LARGEST_SCALE, SHAPES, SMALLEST_SCALE
from lfgnn.codec.core.levels import ROOT_BITS, root_shift, root_table
from lfgnn.nn.archive.layers import ArchiveNetwork, phase_of, shifted, wrapped
from lfgnn.nn.arithmetic import Module, use_fixed_point


def tile_graph(
    ranks: np.ndarray,
    graph: Graph,
    top: int = 0,
    left: int = 0,
    references: np.ndarray | None = None,
) -> Data:
    """Return a tile `[height, width]` at (top, left) as a graph, which can be batched with others.

    Nodes have their rank `x` and their place `pos`. `edge_type` is a row of `graph.edges`.

    A graph that reads reference planes, such as earlier pages, needs their roots:
    `references [planes, height, width]`. Nodes have those as `known [nodes, planes]`.
    """
    height, width = ranks.shape
    references = np.zeros((0, height, width)) if references is None else references
    if graph.planes.max() > len(references):
        raise ValueError("the graph reads reference planes that were not given")
    places = torch.cartesian_prod(torch.arange(height), torch.arange(width))
    y, x = (places[:, None] + torch.tensor(graph.edges)).unbind(-1)
    target, kind = ((y >= 0) & (y < height) & (x >= 0) & (x < width)).nonzero().T
    return Data(
        x=torch.tensor(ranks.astype(np.int64)).flatten(),
        known=torch.tensor(references.astype(np.int64)).flatten(1).T,
        pos=places + torch.tensor([top, left]),
        edge_index=torch.stack([(y * width + x)[target, kind], target]),
        edge_type=kind,
    )


class GatherByType(MessagePassing):
    """Sorts each node's messages by the type of their edge: `[nodes]` to `[nodes, types]`."""

    def __init__(self, types: int) -> None:
        super().__init__(aggr=None, node_dim=0)
        self.types = types

    def forward(self, x: Tensor, edge_index: Tensor, edge_type: Tensor, absent: float) -> Tensor:
        """A type that a node has no edge of gives `absent`."""
        return self.propagate(edge_index, x=x - absent, edge_type=edge_type) + absent

    def aggregate(self, inputs: Tensor, index: Tensor, edge_type: Tensor, dim_size: int) -> Tensor:
        """Put each message to its own slot."""
        slots = scatter(inputs, index * self.types + edge_type, dim_size=dim_size * self.types)
        return slots.view(dim_size, self.types)


class Prediction(NamedTuple):
    """Each is `[nodes]`. In fixed point, the first three are what the entropy coder is given."""

    mean: Tensor
    """In 256ths of a rank."""
    scale: Tensor
    """The scale class: 16 to an octave."""
    shape: Tensor
    bits: Tensor
    """The estimated length of each rank's lossless code."""


class ArchivePredictor(Module):
    """A frame's `Predictor`, differentiable in its taps and its weights.

    Args:
        predictor: as `read_header` gives it.
        level_count: how many ranks the frame has.
        fixed_point: round wherever the kernel does, in float64, and equal it bit for bit.
            `use_fixed_point` switches this later.
    """

    roots: Tensor
    waves: Tensor
    planes: Tensor

    def __init__(self, predictor: Predictor, level_count: int, fixed_point: bool = False) -> None:
        super().__init__()
        self.predictor = predictor
        graph, one = predictor.graph, np.float32(1 << WEIGHT_BITS)
        self.gather = GatherByType(len(graph.edges))
        self.taps = nn.Parameter(torch.tensor(predictor.taps.astype(np.float32) / one))
        self.network = ArchiveNetwork.of(predictor.networks)
        self.register_buffer("roots", torch.tensor(root_table(level_count, predictor.black)))
        self.register_buffer("waves", torch.tensor(graph.waves, dtype=torch.int64))
        self.register_buffer("planes", torch.tensor(graph.planes), persistent=False)
        use_fixed_point(self, fixed_point)

    def forward(self, data: Data) -> Prediction:
        """Return the distribution of each node of a `tile_graph`, given the nodes before it."""
        count = len(self.predictor.graph.neighbours)
        roots = self.roots[data.x].to(torch.float64 if self.num.fixed else self.taps.dtype)
        phase = phase_of(data.pos)
        base, context, inside = self._filter(
            self._neighbours(roots, data, ABSENT)[:, :count], phase
        )
        errors = self._neighbours((roots - base).abs(), data, self.predictor.usual_activity)[
            :, count:
        ]
        activity = self._activity(errors)
        inputs = torch.cat(
            [
                self._relative(context - base[:, None], errors, activity[:, None], inside),
                self._context(data.pos, base, activity, inside),
            ],
            dim=1,
        )
        outputs = self.network.by_phase(inputs / UNIT, data.pos)
        return self._prediction(outputs, base, activity, data.x)

    def _neighbours(self, own: Tensor, data: Data, absent: int) -> Tensor:
        """Gather `[nodes, edges]` along the edges, from `own [nodes]` or a reference plane."""
        context = self.gather(own, data.edge_index, data.edge_type, absent)
        for plane, known in enumerate(data.known.T.to(own.dtype), start=1):
            theirs = self.gather(known, data.edge_index, data.edge_type, ABSENT)
            context = theirs.where(self.planes == plane, context)
        return context

    def _shift(self, number: Tensor, bits: int) -> Tensor:
        return shifted(self.num, number, bits)

    def _log2(self, number: Tensor) -> Tensor:
        """Return the logarithm in 256ths."""
        if not self.num.fixed:
            return UNIT * torch.log2(number)
        octave = self.num.log2(number).detach().floor()
        fraction = self.num.floor(256 * number * torch.exp2(-octave)) - 256
        return 256 * octave + fraction + self._shift(fraction * (256 - fraction) * 88, 16)

    def _filter(self, context: Tensor, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the base, the neighbours with gaps filled, and whether no far one lacks."""
        near, left, above = len(self.predictor.graph.near), context[:, :1], context[:, 1:2]
        stand_in = left.where(left >= 0, above.where(above >= 0, LARGEST_ROOT >> 1))
        inside = (context[:, near:] >= 0).all(dim=1)
        context = context.where(context >= 0, stand_in)
        taps = self.taps[phase % len(self.taps)].to(context.dtype) * (1 << WEIGHT_BITS)
        whole, rim = self.num.round(taps).split([context.shape[1], near], 1)
        sums = (context * whole).sum(1).where(inside, (context[:, :near] * rim).sum(1))
        base = self._shift(wrapped(sums) if self.num.fixed else sums, WEIGHT_BITS)
        return base.clamp(0, LARGEST_ROOT), context, inside

    def _activity(self, errors: Tensor) -> Tensor:
        activity = self._shift(errors.sum(dim=1).clamp(min=0), 4) + self.predictor.least_activity
        if not self.num.fixed:
            return activity
        last_bit = torch.exp2(self.num.log2(activity).detach().floor() - 4)
        return self.num.floor(self.num.floor(activity / last_bit) * last_bit)

    def _relative(self, rises: Tensor, errors: Tensor, activity: Tensor, inside: Tensor) -> Tensor:
        """Return the neighbours, and the probes in pairs, in units of the activity."""
        reciprocal = self._shift((1 << RECIPROCAL_BITS) / activity, 0)
        rises = self._shift(rises.clamp(-1023 * activity, 1023 * activity) * reciprocal, 16)
        near = len(self.predictor.graph.near)
        pairs = self._shift(errors.unflatten(1, (-1, 2)).sum(dim=2) * reciprocal, 14) - UNIT
        return torch.cat([rises[:, :near], rises[:, near:] * inside[:, None], pairs], dim=1)

    def _context(self, places: Tensor, base: Tensor, activity: Tensor, inside: Tensor) -> Tensor:
        """Return the waves, the activity, the brightness, the rim and the constant."""
        angles = wrapped((places[:, None] * self.waves[:, :2]).sum(dim=2) + self.waves[:, 2]) >> 16
        waves = (angles * (32768 - angles.abs()) >> 20).to(base.dtype)
        usual = base.new_tensor(self.predictor.usual_activity)
        busy = self._log2(activity) - self._log2(usual)
        bright = self._log2(base + 1024) - (ROOT_BITS - 1) * UNIT
        one = torch.full_like(base, UNIT)
        return torch.column_stack([waves, busy, bright, one * ~inside, one])

    def _prediction(
        self, outputs: Tensor, base: Tensor, activity: Tensor, rank: Tensor
    ) -> Prediction:
        count, black = len(self.roots), self.predictor.black
        bits = root_shift(count, black) - 8
        centre = self._shift(base * base, bits) + 256 * black
        spread = self._shift((2 * base + activity) * activity, bits).clamp(16, (1 << 24) - 1)
        shift, log_scale, shape = (outputs * UNIT).unbind(dim=1)
        low = (256 * rank - 128).where(rank > 0, -(1 << 30))
        high = (256 * rank + 128).where(rank < count - 1, 1 << 30)
        bins = (torch.stack([low, high], dim=1) - centre[:, None]) / spread[:, None]
        return Prediction(
            (centre + self._shift(shift * spread, VALUE_BITS)).clamp(-256 * count, 512 * count),
            self._shift(self._log2(spread) + log_scale, 4).clamp(SMALLEST_SCALE, LARGEST_SCALE),
            (self._shift(shape, 6) + SHAPES // 2).clamp(0, SHAPES - 1),
            self.network.bits(outputs, bins),
        )
