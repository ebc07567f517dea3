"""The graph network that ships for `effort=max`. It is trained like a user's own."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Relational(torch.nn.Module):
    """A relational graph convolution (Schlichtkrull et al., 2018), and then layers at the target.

    Every edge into the target is a relation, with weights of its own: h = ReLU(Σⱼ Wⱼ·xⱼ + b). A
    mean over the neighbours would forget on which side each lies, and a prediction needs that.
    Each later layer reads all the hidden units before it, and the last the nodes as well.

    Shapes:
        x: `[graphs · nodes, in_channels]`, where each graph's target is first and hears all others.
        output: `[graphs · nodes, out_channels]`. Every node gives its target's outputs.
    """

    def __init__(
        self, in_channels: int, out_channels: int, hidden: Sequence[int] = (24, 16, 12)
    ) -> None:
        super().__init__()
        self.in_channels, self.nodes = in_channels, 0
        self.layers = torch.nn.ModuleList(torch.nn.LazyLinear(width) for width in hidden)
        self.last = torch.nn.LazyLinear(out_channels)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        self.nodes = self.nodes or 1 + int((edge_index[1] == 0).sum())
        heard, units = x.view(-1, self.nodes * self.in_channels), list[Tensor]()
        for layer in self.layers:
            units.append(layer(torch.cat(units, 1) if units else heard).relu())
        out: Tensor = self.last(torch.cat([heard, *units], 1))
        return out[:, None].expand(-1, self.nodes, -1).reshape(len(x), -1)
