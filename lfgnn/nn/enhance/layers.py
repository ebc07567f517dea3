"""Message passing on a regular graph, each layer with a fast path that lists no edges."""

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from lfgnn.nn.enhance.graph import WINDOW, RegularGraph


class RegularLayer(MessagePassing):
    """Puts each neighbour's features into the slot of its relation, with zeros where it has none.

    A mean over the neighbours would forget on which side each lies.

    Shapes:
        x: `[nodes, channels]`.
        output: `[nodes, relations · channels]`.
    """

    fast = True
    """Whether to use the graph's regularity. Without it, the layer passes messages edge by edge."""

    def __init__(self) -> None:
        super().__init__(aggr="add", node_dim=0)

    def forward(self, x: Tensor, graph: RegularGraph) -> Tensor:
        if not self.fast:
            slots = torch.eye(len(graph.offsets)).to(x)[graph.edge_type]
            gathered: Tensor = self.propagate(graph.edge_index, x=x, slots=slots)
            return gathered.flatten(1)
        (height, width), reach = graph.shape, graph.reach
        padded = torch.nn.functional.pad(x.T.unflatten(1, graph.shape), (reach,) * 4)
        shifted = [
            padded.narrow(1, reach + down, height).narrow(2, reach + right, width)
            for down, right in graph.offsets
        ]
        return torch.cat(shifted).flatten(1).T

    def message(self, x_j: Tensor, slots: Tensor) -> Tensor:
        return slots[:, :, None] * x_j[:, None]


class RelationalConv(RegularLayer):
    """A relational graph convolution (Schlichtkrull et al., 2018): Σⱼ W[relation(j, i)]·xⱼ + b.

    Where the relations are a 3×3 window, the fast path is an ordinary convolution. It computes in
    the type of `x`.

    Shapes:
        x: `[nodes, in_channels]`.
        gain, shift: `[out_channels]`, which scale the sum and add to the bias.
        output: `[nodes, out_channels]`.
    """

    def __init__(self, in_channels: int, out_channels: int, relations: int = len(WINDOW)) -> None:
        super().__init__()
        self.linear = torch.nn.Linear(relations * in_channels, out_channels)

    def forward(
        self, x: Tensor, graph: RegularGraph, gain: Tensor | None = None, shift: Tensor | float = 0
    ) -> Tensor:
        weight = self.linear.weight if gain is None else self.linear.weight * gain[:, None]
        weight, bias = weight.to(x.dtype), (self.linear.bias + shift).to(x.dtype)
        if not (self.fast and graph.offsets == WINDOW):
            return torch.nn.functional.linear(super().forward(x, graph), weight, bias)
        # Rows of features are an image with its channels last, which convolves fastest.
        image = x.reshape(1, *graph.shape, -1).permute(0, 3, 1, 2)
        kernel = weight.view(len(weight), 3, 3, -1).permute(0, 3, 1, 2)
        image = torch.nn.functional.conv2d(image, kernel, bias, padding=1)
        return image.permute(0, 2, 3, 1).reshape(len(x), -1)
