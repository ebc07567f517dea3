"""Pictures of a lifting codec for TensorBoard."""

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lfgnn.codec.lifting.layout import DC, LINKS, MODES, OWN, SITES, positions
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.exact.steering import SteeringKernel, Targets
from lfgnn.nn.exact.structure import Shape

_PLACES = positions(hexagonal=True).T / 8
_TITLES = [*(f"{22.5 * mode:g}°" for mode in range(DC)), "DC"]


def _panels(title: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(7, 7), dpi=80)
    figure.suptitle(title)
    figure.subplots_adjust(0.01, 0.01, 0.99, 0.9, 0.05, 0.2)
    panels = figure.subplots(3, 3).ravel()
    for panel, name in zip(panels, _TITLES, strict=True):
        panel.set(title=name, aspect="equal", xticks=[], yticks=[], frame_on=False)
        panel.invert_yaxis()
    return figure, panels


@torch.no_grad()
def draw_graphs(graphs: LearnedGraphs) -> Figure:
    """Draw each mode's graph, as in the paper's figure."""
    figure, panels = _panels("Links and self loops of each mode (darker is heavier)")
    places = _PLACES[OWN:]
    for panel, links, loops in zip(
        panels, *(w.cpu().numpy() for w in graphs.weights()), strict=True
    ):
        lines = LineCollection(
            list(places[LINKS.T]), array=links, cmap="Blues", clim=(0, links.max())
        )
        panel.add_collection(lines)
        panel.scatter(*places.T, 30, loops, cmap="Reds", vmin=0, edgecolors="0.6", zorder=2)
    return figure


@torch.no_grad()
def draw_kernels(kernel: SteeringKernel) -> Figure:
    """Draw the weights with which the references predict one green site, for a moderate edge."""
    figure, panels = _panels("Prediction weights for the marked site")
    like, site = kernel.exponents, 18
    angle, large = torch.arange(MODES).to(like) * torch.pi / 4, like.new_tensor([60] * DC + [20])
    shape = Shape(like.new_full((MODES,), 20), large, angle.cos(), angle.sin())
    blocks = torch.arange(MODES, device=like.device)
    places = like.new_tensor(_PLACES).expand(MODES, -1, -1)
    targets = Targets(blocks, torch.full_like(blocks, site), places, shape, 25 + 0 * large, 0)
    probes = 4096 * torch.eye(OWN).to(like).expand(MODES, -1, -1)
    weights = kernel(probes, probes[..., 0] >= 0, targets).cpu().numpy()
    for panel, row in zip(panels, weights, strict=True):
        panel.scatter(*_PLACES[:OWN].T, 16, row, cmap="Greens", vmin=0, edgecolors="0.9")
        panel.scatter(*_PLACES[OWN + site], 20, "red", marker="x")
    return figure


@torch.no_grad()
def draw_filters(codec: LiftingCodec) -> Figure:
    """Draw the finest level's prediction taps on one typical mask."""
    figure, panels = _panels("Finest prediction taps on one mask (red nodes are predicted)")
    like = codec.transform.tap_gains
    mask = torch.as_tensor(np.random.default_rng(1).random(SITES) < 0.4).to(like.device)
    modes, places = torch.arange(MODES, device=like.device), like.new_tensor(_PLACES[OWN:])
    graph = codec.graph(mask.expand(MODES, -1), modes, places.expand(MODES, -1, -1))
    filters = codec.transform.design(graph)
    points = places[filters.site].cpu().numpy()
    batch, band, parents, taps = (
        x.cpu().numpy() for x in (filters.batch, filters.band, filters.parents, filters.predict)
    )
    for mode, panel in enumerate(panels):
        own, high = batch == mode, band == codec.transform.levels
        ends = np.broadcast_arrays(points[own & high, None], points[parents[own & high]])
        segments, widths = np.stack(ends, 2).reshape(-1, 2, 2), 5 * taps[own & high].ravel()
        panel.add_collection(LineCollection(list(segments), linewidths=widths, color="0.3"))
        panel.scatter(*points[own].T, 30, np.where(high[own], "tab:red", "tab:blue"), zorder=2)
    return figure
