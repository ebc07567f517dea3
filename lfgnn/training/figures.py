"""Draws the figures that TensorBoard shows, and saves them for print."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.lifting.layout import DC, LINKS, MODES, OWN, SITES, positions
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.exact.steering import SteeringKernel, Targets
from lfgnn.nn.exact.structure import Shape
from lfgnn.support.output import write_bytes

_PLACES = positions(hexagonal=True).T / 8
_TITLES = [*(f"{22.5 * mode:g}°" for mode in range(DC)), "DC"]


def add_figure(writer: SummaryWriter, tag: str, figure: Figure, step: int) -> None:
    """Show `figure` in TensorBoard, and keep its latest state as `figures/TAG.pdf` in the run."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse the default, Type 3.
        figure.savefig(pdf := io.BytesIO(), format="pdf")
    path = Path(writer.log_dir, "figures", f"{tag.replace('/', '_')}.pdf")
    write_bytes(path, pdf.getvalue(), overwrite=True)
    writer.add_figure(tag, figure, step, close=False)


def _colour_bar(figure: Figure, values: np.ndarray, cmap: str, label: str) -> dict[str, Any]:
    """Add a bar from 0 to the largest of `values`. Return the keywords that draw in its colours."""
    norm, place = Normalize(0, values.max() or 1), len(figure.axes) - MODES
    bar = figure.add_axes((0.88, 0.53 - 0.48 * place, 0.02, 0.37))
    figure.colorbar(ScalarMappable(norm, cmap), bar, label=label)
    return {"norm": norm, "cmap": cmap}


def _panels(title: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(8, 7), dpi=80)
    figure.suptitle(title)
    figure.subplots_adjust(0.01, 0.01, 0.86, 0.9, 0.05, 0.2)
    panels = figure.subplots(3, 3).ravel()
    for panel, name in zip(panels, _TITLES, strict=True):
        panel.set(title=name, aspect="equal", xticks=[], yticks=[], frame_on=False)
        panel.invert_yaxis()
    return figure, panels


@torch.no_grad()
def draw_graphs(graphs: LearnedGraphs) -> Figure:
    """Draw each mode's graph, as in the paper's figure."""
    figure, panels = _panels("Links and self loops of each mode")
    places = _PLACES[OWN:]
    links, loops = (weights.cpu().numpy() for weights in graphs.weights())
    unit = links.max(1, keepdims=True)  # Only ratios within a mode shape its transform.
    blues = _colour_bar(figure, links / unit, "Blues", "link / the mode's heaviest link")
    reds = _colour_bar(figure, loops / unit, "Reds", "self loop / the mode's heaviest link")
    for panel, own_links, own_loops in zip(panels, links / unit, loops / unit, strict=True):
        panel.add_collection(LineCollection(list(places[LINKS.T]), array=own_links, **blues))
        panel.scatter(*places.T, s=30, c=own_loops, edgecolors="0.6", zorder=2, **reds)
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
    weights = kernel(probes, probes[..., 0] >= 0, targets).cpu().numpy() / 4096
    greens = _colour_bar(figure, weights, "Greens", "share of the prediction")
    for panel, row in zip(panels, weights, strict=True):
        panel.scatter(*_PLACES[:OWN].T, s=16, c=row, edgecolors="0.9", **greens)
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
    greys = _colour_bar(figure, taps, "Greys", "tap")
    for mode, panel in enumerate(panels):
        own, high = batch == mode, band == codec.transform.levels
        ends = np.broadcast_arrays(points[own & high, None], points[parents[own & high]])
        segments, weights = np.stack(ends, 2).reshape(-1, 2, 2), taps[own & high].ravel()
        widths = 2.0 * (weights > 0)
        panel.add_collection(LineCollection(list(segments), array=weights, lw=widths, **greys))
        panel.scatter(*points[own].T, 30, np.where(high[own], "tab:red", "tab:blue"), zorder=2)
    return figure


def draw_bits(bits: np.ndarray) -> Figure:
    """Draw the code length of each sample of a tile `[height, width]`."""
    figure = Figure(figsize=(8, 5), dpi=80, layout="constrained")
    figure.colorbar(figure.subplots().imshow(bits, vmin=0), label="bits")
    return figure
