"""Runs any network over a decoded mosaic, a tile at a time."""

import inspect
import itertools
import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike

import numpy as np
import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from lfgnn.errors import InputError, UsageError
from lfgnn.nn.enhance.decoded import FAMILIES, Decoded, model_file
from lfgnn.nn.enhance.features import BORDER, FEATURES, tile_features, trimmed
from lfgnn.nn.enhance.graph import SampleGraph, sample_offsets
from lfgnn.nn.enhance.network import CrossViewNetwork
from lfgnn.nn.host import on_host
from lfgnn.support.parallel import Progress, thread_map

Network = Callable[..., torch.nn.Module]
"""It builds a network from `in_channels` and `out_channels`."""
_OUTPUTS = 4
_EDGES = ("edge_index", "edge_type", "edge_attr", "edge_weight", "batch")
_TILE, _TILE_WITH_EDGES = 256, 128
_LARGEST_STEPS = 2.0
_SHRINKAGE = {"tuned": 0.9, "layered": 0.8, "sectors": 0.5, "archive": 0.5}
_FITTED_SHRINKAGE = 0.45
"""Half of a correction keeps three quarters of its gain, and harms only where the whole is four
times too large. That suits the codecs that adapt to a frame, in ways that training never saw."""
_FADING_STEPS, _FADING_LEVELS = 0.04, 0.4
"""Corrections below these sizes gain next to nothing, and are mostly the network's own error."""


class Enhancer(torch.nn.Module):
    """A network, and a last linear layer that turns its outputs into a correction.

    That layer starts at zero, so training begins from the plain decode.
    """

    trained: Tensor
    """It marks the `FAMILIES` that the network has learned from."""

    def __init__(self, network: Network | None = None) -> None:
        super().__init__()
        self.network = (network or CrossViewNetwork)(
            in_channels=len(FEATURES), out_channels=_OUTPUTS
        )
        if not isinstance(self.network, torch.nn.Module):
            raise UsageError(f"the network must be a torch module, not {type(self.network)}")
        self.head = torch.nn.Linear(_OUTPUTS, 1, bias=False)
        torch.nn.init.zeros_(self.head.weight)
        self.register_buffer("trained", torch.zeros(len(FAMILIES), dtype=torch.bool))
        named = inspect.signature(self.network.forward).parameters
        self._edges, self._takes_graph = [n for n in _EDGES if n in named], "graph" in named
        layers = list(self.network.modules())
        is_stock = type(self.network).__module__.startswith("torch_geometric.")
        if is_stock and not any(getattr(layer, "edge_dim", None) for layer in layers):
            self._edges = [name for name in self._edges if name != "edge_attr"]
        for layer in layers:
            if getattr(layer, "cached", None) is True:  # Each tile is another graph.
                layer.cached = False  # type: ignore[assignment]

    def forward(self, decoded: Decoded, rows: range, columns: range) -> Tensor:
        """Return the correction `[rows, columns]`, in steps, of a tile of whole 2×2 cells.

        The network's graph has a rim around the tile, so that no sample of that lacks an edge.
        """
        graph = self._graph(decoded)
        rim = graph.rim
        graph = replace(graph, shape=(len(rows) + 2 * rim, len(columns) + 2 * rim))
        around = _widened(rows, rim), _widened(columns, rim)
        x, contrast = tile_features(decoded, *around, like=self.head.weight.detach())
        given = {name: getattr(graph, name) for name in self._edges}
        out = self.network(x, **given, **({"graph": graph} if self._takes_graph else {}))
        if out.shape not in ((len(x), _OUTPUTS), (len(rows) * len(columns), _OUTPUTS)):
            raise UsageError(
                f"the network gave {list(out.shape)}, not [nodes, out_channels], "
                f"which is [{len(x)}, {_OUTPUTS}] here"
            )
        correction: Tensor = self.head(out)
        if len(out) == len(x):
            correction = trimmed(correction.view(graph.shape), rim)
        return correction.reshape(len(rows), len(columns)) / trimmed(contrast, rim)

    def reach(self, decoded: Decoded) -> int:
        """Return how many rows and columns away a sample can change an enhanced one."""
        return self._overlap(decoded) + self._graph(decoded).rim + BORDER + 1

    def enhance(
        self,
        decoded: Decoded,
        window: tuple[range, range] | None = None,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> np.ndarray:
        """Return the enhanced samples, or only those in the rows and columns of `window`.

        Tiles overlap by all that the network can reach, so they leave no seams.
        """
        rows, columns = window or map(range, decoded.samples.shape)
        known, overlap = self._as_trained(decoded), self._overlap(decoded)
        out = np.empty((len(rows), len(columns)), decoded.samples.dtype)

        def enhance_tile(tile: tuple[range, ...]) -> None:
            wide = [
                _whole_cells(_widened(side, overlap), red)
                for side, red in zip(tile, decoded.first_red, strict=True)
            ]
            with torch.no_grad():
                change = _cautious(self(known, *wide)[_within(tile, wide)], decoded)
            samples = decoded.samples[_within(tile, (range(0), range(0)))] + on_host(change)
            out[_within(tile, (rows, columns))] = np.rint(samples).clip(0, decoded.top)

        side = _TILE_WITH_EDGES if self._edges else _TILE
        tiles = list(itertools.product(_pieces(rows, side), _pieces(columns, side)))
        on_cpu = self.head.weight.device.type == "cpu"
        with self._evaluating():
            thread_map(enhance_tile, tiles, threads if on_cpu else 1, progress)
        return out

    def _graph(self, decoded: Decoded) -> SampleGraph:
        offsets = sample_offsets(decoded.grid, decoded.bayer == "none")
        return SampleGraph((0, 0), offsets, self.head.weight.device)

    def _overlap(self, decoded: Decoded) -> int:
        """Return how far the network reaches beyond one edge. Each layer adds one at most."""
        graph, modules = self._graph(decoded), self.network.modules()
        if callable(reach := getattr(self.network, "reach", None)):
            return max(int(reach(graph)) - graph.rim, 0)
        return max(sum(isinstance(layer, MessagePassing) for layer in modules) - 1, 0) * graph.rim

    def _as_trained(self, decoded: Decoded) -> Decoded:
        """Name a family that the network knows, since the weights for any other are random."""
        known = list(itertools.compress(FAMILIES, on_host(self.trained)))
        if decoded.family in known or not known:
            return decoded
        logging.getLogger(__name__).warning(
            "the enhancer was not trained on a codec like this one, and may lower its PSNR"
        )
        place = FAMILIES.index(decoded.family)
        return replace(decoded, family=min(known, key=lambda n: abs(FAMILIES.index(n) - place)))

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Small operations share cores badly, so each of our threads takes whole tiles instead."""
        threads, training = torch.get_num_threads(), self.training
        torch.set_num_threads(1)
        self.eval()
        try:
            yield
        finally:
            self.train(training)
            torch.set_num_threads(threads)


def load_enhancer(
    model: str | PathLike[str] | None = None, network: Network | None = None
) -> Enhancer:
    """Load the enhancer that `task=enhance` wrote, or the one that ships, onto the CPU.

    A model never names code to run, so one with a network of the user's own needs `network`.
    """
    path = model_file(model)
    try:
        weights = torch.load(path, "cpu", weights_only=True)["module"]
        with torch.random.fork_rng([]):
            enhancer = Enhancer(network or partial(CrossViewNetwork, **_shape_of(weights)))
        enhancer.load_state_dict(weights)
    except (pickle.UnpicklingError, RuntimeError, KeyError, EOFError, TypeError) as error:
        raise InputError(
            f"the weights in {path} do not fit the network; give the network._target_= and "
            "other network keys that it was trained with"
        ) from error
    return enhancer.eval()


def _cautious(correction: Tensor, decoded: Decoded) -> Tensor:
    """Turn a correction in steps into whole levels, holding back what may do harm."""
    share = _FITTED_SHRINKAGE if decoded.fitted else _SHRINKAGE.get(decoded.family, 1)
    step = decoded.step / decoded.spacing
    levels = correction.nan_to_num().clamp(-_LARGEST_STEPS, _LARGEST_STEPS) * (share * step)
    square = levels.square()
    levels *= square / (square + ((_FADING_STEPS * step) ** 2 + _FADING_LEVELS**2))
    return levels.round() * decoded.spacing


def _shape_of(weights: dict[str, Tensor]) -> dict[str, int]:
    """Return the keys of the `CrossViewNetwork` that has these weights."""
    layers = sum(name.startswith("network.gates.") for name in weights) // 2
    return {"width": len(weights["network.place.weight"]), "layers": layers}


def _pieces(places: range, most: int) -> list[range]:
    """Cut `places` into even pieces of `most` at most."""
    size = -(-len(places) // -(-len(places) // most))
    return [places[start : start + size] for start in range(0, len(places), size)]


def _widened(places: range, by: int) -> range:
    return range(places.start - by, places.stop + by)


def _whole_cells(places: range, red: int) -> range:
    return range(places.start - (places.start - red) % 2, places.stop + (places.stop - red) % 2)


def _within(inner: Sequence[range], outer: Sequence[range]) -> tuple[slice, ...]:
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs)
