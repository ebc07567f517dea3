"""The user's own models as codecs to compare, with estimates for those that have no program."""

import dataclasses
import io
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from lfgnn.codec.engine import quantiser_step
from lfgnn.codec.model import ENHANCER, ESTIMATE, REFERENCE, Model, load_model, shipped_model
from lfgnn.codec.registry import codec_names, nearest_shipped
from lfgnn.errors import InputError
from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.methods.method import NotRun, Outcome
from lfgnn.evaluation.methods.ours import OurCodec
from lfgnn.evaluation.methods.reference import MARK, ReferenceMethod
from lfgnn.evaluation.points import ESTIMATED
from lfgnn.evaluation.scene import Scene

if TYPE_CHECKING:
    from lfgnn.training.network.trainer import Network

_EXAMPLES = 400_000


@dataclass(frozen=True, eq=False)
class EstimatedCodec:
    """A real stream of the codec that the network was added to, less the bits that it would save.

    `saved` is the bytes of its `model.pt`. A model never names code to run, so `network` must come
    from the user.
    """

    name: str
    label: str
    model: Model
    saved: bytes
    network: "Network | None"
    kind: str = "ours"

    @property
    def _real(self) -> OurCodec:
        tables = {name: table for name, table in self.model.tables.items() if name != ESTIMATE}
        base = Model(self.model.codec, tables)
        ships = base.codec in codec_names() and base.equals(shipped_model(base.codec))
        return OurCodec(base.codec, self.label, None if ships else base)

    def identity(self) -> str:
        if self.network is None:
            raise NotRun(
                "its network cannot be exported; give the network keys that it was trained with"
            )
        return digest(self._real.identity(), self.saved)

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        outcome = self._real.code(scene, qp, threads)
        size = max(round(outcome.size - self._saving(scene, qp)), 1)
        return dataclasses.replace(outcome, size=size, note=ESTIMATED)

    def _saving(self, scene: Scene, qp: float | None) -> float:
        import torch

        from lfgnn.training.mosaics import mosaic_of
        from lfgnn.training.network.recipe import NetworkRecipe, NetworkSettings

        assert self.network is not None
        recipe = NetworkRecipe(self.model, self.network, NetworkSettings(), exports=False)
        try:
            weights = torch.load(io.BytesIO(self.saved), "cpu", weights_only=True)["module"]
            recipe.module.load_state_dict(weights)
        except (RuntimeError, KeyError) as error:
            raise InputError("the model's weights do not fit the network that was given") from error
        mosaic = mosaic_of(scene.frame, None, scene.raster.grid, "sensor")
        trainer = next((each for each in recipe.trainers if each.adapter.suits(mosaic)), None)
        if trainer is None:
            raise NotRun("the frame gives the network nothing to correct")
        step = None if qp is None else quantiser_step(qp, scene.frame.bits)
        trial = trainer.adapter.capture(mosaic, step, None, _EXAMPLES)
        return trainer.estimate(trial, with_network=False) - trainer.estimate(trial)


Trained = OurCodec | EstimatedCodec | ReferenceMethod


def trained_codecs(
    path: Path, network: "Network | None" = None, parts: Sequence[str] = ()
) -> list[Trained]:
    """Return the model in a file, or all those under a folder, such as the runs of a sweep."""
    files = sorted(path.rglob("model.pt")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"model {path} holds no model.pt; give the output of `lfgnn train`")
    codecs: list[Trained] = []
    for file in files:
        whole = file.absolute()
        run = whole.parent if file.name == "model.pt" else whole.with_suffix("")
        place = run.relative_to(path.absolute().parent) if path.is_dir() else run.name
        model = load_model(file)
        if model.codec == ENHANCER:
            logging.getLogger(__name__).info("%s is left out: give an enhancer as enhance=", file)
            continue
        name, label = f"{model.codec}@{place}", f"{model.codec} from {place}"
        if REFERENCE in model.tables:
            codecs.append(ReferenceMethod(name, f"{label} ({MARK})", model, whole, tuple(parts)))
        elif ESTIMATE in model.tables:
            saved = file.read_bytes()
            codecs.append(EstimatedCodec(name, f"{label} ({ESTIMATE})", model, saved, network))
        else:
            codecs.append(OurCodec(name, label, model))
    return codecs


def extended_codec(model: Model) -> str:
    """Name the shipped codec that `model` extends. Under a name of its own, its tables tell."""
    if REFERENCE in model.tables:
        return "intra_lglt"
    return model.codec if model.codec in codec_names() else nearest_shipped(model.tables)
