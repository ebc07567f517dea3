"""The user's own models, as codecs to compare."""

from pathlib import Path
from typing import TYPE_CHECKING

from lfgnn.codec.model import ESTIMATE, load_model
from lfgnn.errors import InputError
from lfgnn.evaluation.methods.estimated import EstimatedCodec
from lfgnn.evaluation.methods.ours import OurCodec

if TYPE_CHECKING:
    from lfgnn.training.network.trainer import Network


def trained_codecs(path: Path, network: "Network | None" = None) -> list[OurCodec | EstimatedCodec]:
    """The model in a file, or all those under a folder, such as the runs of a sweep."""
    files = sorted(path.rglob("model.pt")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"model {path} holds no model.pt; give the output of `lfgnn train`")
    codecs: list[OurCodec | EstimatedCodec] = []
    for file in files:
        whole = file.absolute()
        run = whole.parent if file.name == "model.pt" else whole.with_suffix("")
        place = run.relative_to(path.absolute().parent) if path.is_dir() else run.name
        model = load_model(file)
        name, label = f"{model.codec}@{place}", f"{model.codec} from {place}"
        if ESTIMATE in model.tables:
            saved = file.read_bytes()
            codecs.append(EstimatedCodec(name, f"{label} ({ESTIMATE})", model, saved, network))
        else:
            codecs.append(OurCodec(name, label, model))
    return codecs
