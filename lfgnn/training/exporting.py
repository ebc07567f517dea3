"""`lfgnn.export`: from a trained torch module to a model that the exact codecs run."""

import json
from pathlib import Path

import torch

from lfgnn.codec.engine import Tables
from lfgnn.codec.model import REFERENCE, Model, load_model, shipped_model
from lfgnn.codec.pipeline.settings import PathLike, Settings
from lfgnn.codec.registry import codec_names, nearest_shipped
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.nn.archive.layers import ArchiveNetwork
from lfgnn.nn.correction import Correction
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.reference import ReferenceCodec
from lfgnn.training.archive import ArchiveRecipe
from lfgnn.training.export_check import check_export
from lfgnn.training.loop import MODEL, Run, write_model
from lfgnn.training.mosaics import Mosaics
from lfgnn.training.network.lifting_adapter import LiftingAdapter
from lfgnn.training.trainable import TrainableCodec, TrainableNetwork

_SIMULATED, _SIMULATED_SHAPE = 3, (192, 256)


def export(module: torch.nn.Module, path: PathLike, *, codec: str | None = None) -> Path:
    """Write a trained module as a model for `model=`, with the checks of `train`.

    Args:
        module: a `TrainableCodec`, a `TrainableNetwork`, a `ReferenceCodec`, or a recipe's module.
        path: a `.pt` file, or a folder for `model.pt`. An earlier model there is replaced.
        codec: the name that its streams carry; by default that of the codec which it extends.

    Returns:
        The file that was written.
    """
    file = Path(path) if Path(path).suffix == ".pt" else Path(path) / MODEL
    if file.exists() and not _is_model(file):
        raise UsageError(f"{file} exists and is no model, so it is kept; choose another path")
    model = model_of(module, codec)
    config = module.config if isinstance(module, TrainableCodec) else None
    run = Run(model.codec, steps=0, description=json.dumps({"recipe": {"module": config}}))
    is_wrapped = isinstance(module, TrainableCodec | TrainableNetwork)
    write_model(file, run, module.get_submodule("module") if is_wrapped else module, model.tables)
    return file


def model_of(module: torch.nn.Module, codec: str | None = None) -> Model:
    """Turn `module` into integer tables, or raise UsageError if the codec would not follow it."""
    if not isinstance(module, torch.nn.Module):
        raise UsageError(f"a model to export is a torch module, not {type(module).__name__}")
    for name, parameter in module.named_parameters():
        if not torch.nn.parameter.is_lazy(parameter) and not parameter.isfinite().all():
            raise UsageError(f"{name} is not finite, so training has diverged; lower its rate")
    if isinstance(module, ReferenceCodec):  # It has no integer form, so only `eval` takes it.
        return Model(codec or REFERENCE, module.tables())
    try:
        tables = _tables(module)
    except StreamError as error:
        raise UsageError(f"the weights do not fit the codec: {error}") from error
    own = module.name if isinstance(module, TrainableCodec | TrainableNetwork) else None
    model = Model(codec or own or nearest_shipped(tables), tables)
    if codec in codec_names() and shipped_model(model.codec).engine != model.engine:
        raise UsageError(f"codec={codec} cannot run this module, which is for {model.engine}")
    Settings(model=model)  # This refuses a name that no stream can carry.
    return model


def _tables(module: torch.nn.Module) -> Tables:
    if isinstance(module, TrainableCodec):
        module = module.module
    if isinstance(module, LiftingCodec):
        check_export(module)
        return module.tables()
    parts = list(module.values()) if isinstance(module, torch.nn.ModuleDict) else [module]
    if isinstance(module, torch.nn.ModuleDict) and _are(parts, ArchiveNetwork):
        recipe = ArchiveRecipe()
        recipe.module = module
        return recipe.export()
    if _are(parts, Correction):
        module = _on_shipped_codec([part for part in parts if isinstance(part, Correction)])
    if not isinstance(module, TrainableNetwork):
        raise UsageError(
            f"no exact codec runs a {type(module).__name__}. Train a LiftingCodec inside a "
            "TrainableCodec, or a graph network inside a TrainableNetwork, and export that; "
            "docs/extending.md shows both"
        )
    crops = [crop for recent in module.recent for crop in recent]
    simulated = Mosaics([], _SIMULATED, module.recipe.domains, _SIMULATED_SHAPE)
    module.recipe.prepare(crops or simulated, next(module.parameters()).device, seed=0)
    return module.recipe.export()


def _on_shipped_codec(corrections: list[Correction]) -> TrainableNetwork:
    """Put the module of a `NetworkRecipe` back on the codec whose graphs it has."""
    codec = "tuned" if corrections[0].graph is LiftingAdapter.graph else "archive"
    networks = (correction.network for correction in corrections)
    whole = TrainableNetwork(lambda **_: next(networks), "layered" if corrections[1:] else codec)
    for trainer, correction in zip(whole.recipe.trainers, corrections, strict=True):
        trainer.correction.head = correction.head
    return whole


def _are(parts: list[torch.nn.Module], kind: type) -> bool:
    return bool(parts) and all(isinstance(part, kind) for part in parts)


def _is_model(file: Path) -> bool:
    try:
        load_model(file)
    except InputError:
        return False
    return True
