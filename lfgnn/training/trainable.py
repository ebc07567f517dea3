"""The exact codecs as torch modules for a loop of one's own, over a `LightFieldDataset`."""

import importlib
import json
import pickle
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.engine import Tables, quantiser_step
from lfgnn.codec.lifting.encoder import encode
from lfgnn.codec.lifting.layout import SIDE, SITES
from lfgnn.codec.lifting.picture import to_blocks
from lfgnn.codec.lifting.sparse import ranked
from lfgnn.codec.model import Model, load_model, shipped_model
from lfgnn.codec.pipeline.settings import PathLike, Settings
from lfgnn.codec.registry import codec_names
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import with_gradient_of
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.exact.rate import AmplitudeGroups
from lfgnn.nn.host import on_host, upload
from lfgnn.nn.rendering import look_up
from lfgnn.optics.geometry.viewmap import EMPTY, view_sites
from lfgnn.training.network.recipe import NetworkRecipe, NetworkSettings
from lfgnn.training.network.trainer import Network
from lfgnn.training.pictures import Example, MosaicPictures, block_batch, filled_blocks
from lfgnn.training.recipe import Mosaic

_REMEMBERED_CROPS = 8
_EXPORT_EXAMPLES = 50_000


class Decoded(NamedTuple):
    """A batch after coding."""

    x: Tensor
    """These are the decoded samples, `[nodes, 1]` from 0 to 1."""
    bits: Tensor
    """All its graphs together cost so many bits, without a stream's header and tables."""


class TrainableCodec(torch.nn.Module):
    """A lifting codec whose rate and reconstruction have gradients, straight through the rounding.

    Each call first runs the real kernels with the present weights, so every block is predicted
    from truly decoded neighbours. No gradient passes through those, or through a base layer.

    Args:
        model: a shipped codec's name, a `model.pt` from training, or a `LiftingCodec`.
        learn_filters: False keeps the graphs and the taps as they are, which is faster.
    """

    def __init__(
        self, model: PathLike | LiftingCodec = "tuned", learn_filters: bool = True
    ) -> None:
        super().__init__()
        self.name, self.config = None, None
        if not isinstance(model, LiftingCodec):
            self.name, self.config, model = _load(model)
        self.module = model
        model.integer_filters = not learn_filters

    def forward(self, batch: Data, qp: float | None = None) -> Decoded:
        """Code `batch.x` at `qp`, or losslessly. Gradients reach the weights and `batch.x`."""
        tables, like = self.module.snapshot(), self.module.transform.tap_gains
        crops = [_Crop(x.to(like), mosaic, step, tables) for x, mosaic, step in _split(batch, qp)]
        blocks = block_batch([example for crop in crops for example in crop.examples], tables)
        firsts = np.cumsum([0, *(len(crop.source) for crop in crops)])
        nodes = np.concatenate([crop.nodes(at) for crop, at in zip(crops, firsts, strict=False)])
        source = torch.cat([crop.source for crop in crops])
        if source.requires_grad:
            blocks.samples = with_gradient_of(
                source[upload(nodes, like)], upload(blocks.samples, like, as_float=True)
            )
        chosen = filled_blocks(blocks)
        chosen = chosen[np.lexsort((on_host(blocks.wave[chosen]), on_host(blocks.batch[chosen])))]
        samples, bits = torch.cat([crop.background for crop in crops]), like.new_zeros(())
        if len(chosen):
            outcome, nodes = self.module(blocks, chosen), nodes[on_host(chosen)].ravel()
            sites = np.flatnonzero(nodes != EMPTY)
            decoded = outcome.samples.flatten().index_select(0, upload(sites, like))
            samples, bits = samples.index_put((upload(nodes[sites], like),), decoded), outcome.bits
            if not isinstance(self.module.rate, AmplitudeGroups):
                # The indices' own bits train only the density. A smooth rate trains all the rest.
                bits = with_gradient_of(bits + outcome.relaxed_bits, bits.detach())
        parts = zip(crops, samples.split(np.diff(firsts).tolist()), strict=True)
        x = torch.cat([crop.scaled(part) for crop, part in parts])
        return Decoded(x[:, None], bits + sum(crop.base_bits for crop in crops))


class TrainableNetwork(torch.nn.Module):
    """A graph network that corrects the means and the scales of `tuned`, `layered` or `archive`.

    The real codec runs without it, and `bits` adds what the network would change. So the rate has
    a gradient and the samples have none.

    Args:
        network: builds the network from `in_channels` and `out_channels`, as a class does.
        model: a shipped codec's name, or a `model.pt`. It stays as it is.
        values: how many of each crop's coded values go through the network.
    """

    def __init__(self, network: Network, model: PathLike = "tuned", values: int = 1024) -> None:
        super().__init__()
        base = shipped_model(str(model)) if model in codec_names() else load_model(model)
        self.recipe = NetworkRecipe(base, network, NetworkSettings(_EXPORT_EXAMPLES))
        self.recipe.check_exportable()
        self.name, self.module, self.values = base.codec, self.recipe.module, values
        self.recent = [deque[Mosaic](maxlen=_REMEMBERED_CROPS) for _ in self.recipe.trainers]
        """Export chooses the program's scales on the crops that each engine saw last."""

    def forward(self, batch: Data, qp: float | None = None) -> Decoded:
        """Code `batch.x` at `qp`, or losslessly."""
        like = next(self.module.parameters())
        decoded, bits = [], like.new_zeros(())
        for _, mosaic, step in _split(batch, qp):
            pairs = zip(self.recipe.trainers, self.recent, strict=True)
            trainer, recent = next((p for p in pairs if p[0].adapter.suits(mosaic)), (None, None))
            if trainer is None or recent is None:  # The crop is flat.
                samples = mosaic.samples
            else:
                recent.append(mosaic)
                trial = trainer.adapter.capture(mosaic, step, None, self.values)
                bits = bits + 8 * trial.size + trainer.change(trial)
                samples = trial.reconstruction
            decoded.append(samples.reshape(-1, 1) / (2**mosaic.sensor.bits - 1))
        return Decoded(upload(np.concatenate(decoded), like), bits)


def _split(batch: Data, qp: float | None) -> Iterator[tuple[Tensor, Mosaic, float | None]]:
    """Yield each graph's samples in levels, with their gradient and as a mosaic, and its step."""
    Settings(qp=qp)  # This refuses one out of range.
    mosaics = batch.mosaic if isinstance(batch.mosaic, list) else [batch.mosaic]
    parts = batch.x.flatten().split([mosaic.samples.size for mosaic in mosaics])
    for x, mosaic in zip(parts, mosaics, strict=True):
        bits = mosaic.sensor.bits
        levels = (x * (2**bits - 1)).clamp(0, 2**bits - 1)
        samples = np.rint(on_host(levels)).astype(np.uint16).reshape(mosaic.sensor.shape)
        yield (
            levels,
            replace(mosaic, samples=samples),
            None if qp is None else quantiser_step(qp, bits),
        )


class _Crop:
    """One mosaic as the lifting engine sees it: views of samples, or of their ranks."""

    def __init__(self, levels: Tensor, mosaic: Mosaic, step: float | None, tables: Tables) -> None:
        self._sensor = sensor = mosaic.sensor
        assert sensor.lattice is not None
        self._lattice, views = sensor.lattice, sensor.lattice.views
        samples, _, self._values = ranked(mosaic.samples, step)
        self.examples: list[Example] = list(MosaicPictures(mosaic, tables).at(step, views))
        self.examples, self.base_bits = self.examples[-len(views) :], 0
        if self._values is not None:
            levels = levels * (len(self._values) - 1) / float(np.ptp(self._values))
        self.source = with_gradient_of(levels, upload(samples.ravel(), levels, as_float=True))
        self.background = self.source
        """It gives the samples that no coded block holds: flat ones, and those of a base layer."""
        if "base_step" in tables:
            coded = encode(mosaic.samples, sensor, Model("layered", tables), step, threads=1)
            self.base_bits = 8 * sum(map(len, coded.chunks[: -len(views)]))
            decoded = coded.reconstruction.ravel()
            decoded = decoded if self._values is None else np.searchsorted(self._values, decoded)
            self.background = with_gradient_of(levels, upload(decoded, levels, as_float=True))

    def nodes(self, first: int) -> np.ndarray:
        """Return the node on each site of `block_graph`, counted from `first`: `[blocks, 64]`."""
        lattice, sensor = self._lattice, self._sensor
        shape = (-(-lattice.rows // SIDE) + 1, -(-lattice.columns // SIDE) + 2, SITES)
        nodes = np.full((len(self.examples), *shape), EMPTY)
        for view, example, canvas in zip(lattice.views, self.examples, nodes, strict=True):
            index = view_sites(lattice, sensor.shape, sensor.bayer, view).index
            to_blocks(np.where(example.picture.colours == EMPTY, EMPTY, index + first), canvas)
        return nodes.reshape(-1, SITES)

    def scaled(self, samples: Tensor) -> Tensor:
        """Turn decoded samples or ranks into numbers from 0 to 1."""
        levels = samples if self._values is None else look_up(self._values, samples)
        return levels / (2**self._sensor.bits - 1)


def _load(model: PathLike) -> tuple[str, dict[str, Any], LiftingCodec]:
    """Return a model's codec, the config of its module, and that module with its weights."""
    path = Path(model)
    if model in codec_names():
        path = Path(str(resources.files("lfgnn") / "models" / f"{model}.pt"))
    elif not path.exists():
        raise UsageError(f"{model} is no file, and none of {', '.join(codec_names())}")
    path = path / "model.pt" if path.is_dir() else path
    exported = load_model(path)
    try:
        saved = torch.load(path, "cpu", weights_only=True)
        config = json.loads(saved["run"]["description"])["recipe"]["module"]
        module = _built(config)
        module.load_state_dict(saved["module"])
        if replace(exported, tables=module.tables()).equals(exported):
            return exported.codec, config, module
    except (
        pickle.UnpicklingError,
        ImportError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ):
        pass
    raise UsageError(
        f"{model} is not a lifting codec of lfgnn's own parts, and a model never names other code "
        "to run. Build your LiftingCodec, give it torch.load(path)['module'], and pass that; for "
        "archive, or a network on top of a codec, use TrainableNetwork"
    )


def _built(config: Any) -> Any:
    """Build what a config names, as Hydra would, but only from the modules of `lfgnn.nn`."""
    if not isinstance(config, dict):
        return config
    home, _, name = config["_target_"].rpartition(".")
    kind = getattr(importlib.import_module(home), name) if home.startswith("lfgnn.nn.") else None
    if not (isinstance(kind, type) and issubclass(kind, torch.nn.Module)):
        raise ValueError(config["_target_"])
    return kind(**{key: _built(value) for key, value in config.items() if key != "_target_"})
