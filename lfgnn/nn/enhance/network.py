"""The network that ships."""

import torch
from torch import Tensor
from torch.nn import functional

from lfgnn.nn.enhance.features import FEATURES, OF_SAMPLES, trimmed
from lfgnn.nn.enhance.graph import LENSLETS, WINDOW, RegularGraph, SampleGraph
from lfgnn.nn.enhance.layers import RegularLayer, RelationalConv

_DETAILS = slice(FEATURES.index("detail"), FEATURES.index("clipping"))
_LEVELS = slice(FEATURES.index("clipping"), FEATURES.index("contrast"))
_PLACE = slice(FEATURES.index("contrast"), FEATURES.index("red"))


class CrossViewNetwork(torch.nn.Module):
    """Passes messages inside each view, then across the views.

    1. Each sample gathers the detail at its own place behind the six lenslets around.
    2. Each 2×2 samples are pooled into one node, which quarters the work.
    3. Gated residual layers pass messages between adjacent nodes, and so between views:
       h ← h + RelationalConv(ReLU(h)) · hardsigmoid(G·h). They also bring what step 1 gave the
       other views, which is where a ray off the plane of focus meets the other lenslets.
    4. Each node gives the outputs of its four samples.

    The features that the whole frame shares scale and shift each layer (FiLM, Perez et al., 2018).

    Shapes:
        x: `[nodes, in_channels]`.
        output: `[nodes inside the graph's rim, out_channels]`.
    """

    precision: torch.dtype | None = None
    """It computes in this type: by default bfloat16 where that is fast, and else that of `x`."""

    def __init__(
        self, in_channels: int, out_channels: int, width: int = 48, layers: int = 4
    ) -> None:
        super().__init__()
        self.in_view = RegularLayer()
        self.first = RelationalConv(4 * (2 + LENSLETS), width)
        self.place = _Linear(4 * 2 + 8, width)
        self.layers = torch.nn.ModuleList(RelationalConv(width, width) for _ in range(layers))
        self.gates = torch.nn.ModuleList(_Linear(width, width) for _ in range(layers))
        self.last = _Linear(width, 4 * out_channels)
        self.film = torch.nn.Sequential(
            torch.nn.Linear(in_channels - len(OF_SAMPLES), 32),
            torch.nn.SiLU(),
            film := torch.nn.Linear(32, 2 * (layers + 1) * width, bias=False),
        )
        torch.nn.init.normal_(film.weight, std=0.01)

    def reach(self, graph: SampleGraph) -> int:
        """How many rows and columns away a sample can change an output."""
        return graph.rim + 2 * (len(self.layers) + 1)

    def forward(self, x: Tensor, graph: SampleGraph) -> Tensor:
        dtype = self.precision or (torch.bfloat16 if _has_fast_bfloat16(x.device) else x.dtype)
        lenslets = RegularGraph(graph.shape, graph.offsets[-LENSLETS:], x.device)
        around = self.in_view(x[:, :1].to(dtype), lenslets)
        own, around = (trimmed(rows.T.unflatten(1, graph.shape), graph.rim) for rows in (x, around))
        details = _pooled(torch.cat([own[_DETAILS].to(dtype), around]))
        place = _with_harmonics(own[_PLACE, ::2, ::2].to(dtype).flatten(1))
        place = torch.cat([_pooled(own[_LEVELS].to(dtype)), place.T], 1)

        cells = RegularGraph((own.shape[1] // 2, own.shape[2] // 2), WINDOW, x.device)
        gains, shifts = self.film(x[:1, len(OF_SAMPLES) :]).view(2, len(self.layers) + 1, -1)
        gains, shifts = (gains + 1).unbind(), shifts.unbind()
        h = self.first(details, cells, gains[0], shifts[0]) + self.place(place)
        for at, (layer, gate) in enumerate(zip(self.layers, self.gates, strict=True), 1):
            messages = layer(h.relu(), cells, gains[at], shifts[at])
            h = torch.addcmul(h, messages, functional.hardsigmoid(gate(h)))
        out: Tensor = self.last(h).view(*cells.shape, 2, -1).transpose(1, 2)
        return out.reshape(4 * len(h), -1).to(x.dtype)


class _Linear(torch.nn.Linear):
    """A linear layer that computes in the type of its input."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.linear(input, self.weight.to(input.dtype), self.bias.to(input.dtype))


def _pooled(planes: Tensor) -> Tensor:
    """`[C, height, width]` → `[height/2 · width/2, C · 4]`."""
    cells = planes.unflatten(2, (-1, 2)).unflatten(1, (-1, 2))
    return cells.permute(1, 3, 0, 2, 4).reshape(-1, 4 * len(planes))


def _with_harmonics(place: Tensor) -> Tensor:
    """Adds four polynomials of the last two rows, the place in the lenslet: `[4, N]` → `[8, N]`."""
    right, down = place[-2:]
    square = right * right + down * down
    terms = [square, square * square, right * down, right * right - down * down]
    return torch.cat([place, torch.stack(terms)])


def _has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and bool(native())
