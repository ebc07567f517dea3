"""The integer half of a trained model, which is all that an encoder reads.

`model.pt` is a torch archive, and so a zip file. Beside the float weights it holds one more record,
`tables.npz`. Reading that needs no torch and unpickles nothing.
"""

import functools
import io
import zipfile
from dataclasses import dataclass
from importlib import resources
from os import PathLike
from pathlib import Path

import numpy as np

from lfgnn.codec.core.program.steps import TABLE, Program, read_program
from lfgnn.codec.core.table_checks import Tables
from lfgnn.errors import InputError, StreamError, UsageError

VERSION = 1
QUANTISERS = ("scaled", "uniform")
"""A coefficient's step is divided by the norm of its synthesis vector, or all have one step."""
ESTIMATE = "estimate"
"""The table that marks a model whose network could not be exported."""
REFERENCE = "reference"
"""The reference codec's name, and the table that marks its models and holds their settings."""
ENHANCER = "enhance"
"""A model with this in place of a codec's name is an enhancer, and codes nothing."""
_RECORD = "tables.npz"
_LARGEST_RECORD = 64 << 20


@dataclass(frozen=True, eq=False)
class Model:
    """The exported tables of a model, and the name of the codec that it was trained as."""

    codec: str
    tables: Tables

    @property
    def engine(self) -> str:
        """Name the engine that runs these tables, whatever the codec is called."""
        if self.tables.keys() & {"base_step", f"sector_{TABLE}"}:
            return "layered"
        return "lifting" if "levels" in self.tables else "archive"

    @property
    def quantiser(self) -> str | None:
        """Name the model's own among `QUANTISERS`, if it is one of the paper's kind."""
        if "levels" not in self.tables or "weights0" in self.tables:
            return None
        return "scaled" if "band_steps" in self.tables else "uniform"

    def equals(self, other: "Model") -> bool:
        """Return whether both code alike."""
        ours, theirs = self.tables, other.tables
        return ours.keys() == theirs.keys() and all(
            np.array_equal(ours[k], theirs[k]) for k in ours
        )


def load_model(path: str | PathLike[str]) -> Model:
    """Return the model in a `model.pt`, or in the folder that training wrote."""
    path = Path(path) / "model.pt" if Path(path).is_dir() else Path(path)
    try:
        with zipfile.ZipFile(path) as archive:
            (record,) = (i for i in archive.infolist() if i.filename.endswith(f"/{_RECORD}"))
            if record.file_size > _LARGEST_RECORD:
                raise ValueError(_RECORD)
            tables = dict(np.load(io.BytesIO(archive.read(record)), allow_pickle=False))
        version, codec = int(tables.pop("__version__")), str(tables.pop("__codec__"))
    except OSError as error:
        raise InputError(f"model {path}: {error.strerror or error}") from error
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError) as error:
        raise InputError(f"{path} is not a whole model.pt from `lfgnn train`") from error
    if version > VERSION:
        raise InputError(f"{path} has model version {version}; upgrade lfgnn to read it")
    return Model(codec, tables)


@functools.cache
def shipped_model(codec: str, variant: str = "") -> Model:
    """Return the model of `codec`, or its `variant` if it has one: `max` or `microscope`."""
    with resources.as_file(resources.files("lfgnn") / "models" / variant / f"{codec}.pt") as path:
        if path.is_file():
            return load_model(path)
    if not variant:
        raise UsageError(f"no model ships for codec={codec}; train one and give model=PATH")
    return shipped_model(codec)


def program_of(model: Model, inputs: int, name: str = TABLE) -> Program | None:
    """Return the exported network that `model` holds for an engine, if any."""
    try:
        return read_program(model.tables, inputs, name)
    except StreamError as error:
        raise InputError(f"the network in this {model.codec} model is damaged: {error}") from error


def add_tables(archive: bytes, model: Model) -> bytes:
    """Return the bytes of `model.pt`: what `torch.save` wrote, with `model` added."""
    record, whole = io.BytesIO(), io.BytesIO(archive)
    named = {"__version__": np.array(VERSION), "__codec__": np.array(model.codec), **model.tables}
    np.savez(record, allow_pickle=False, **named)
    with zipfile.ZipFile(whole, "a") as zipped:
        folder = zipped.namelist()[0].split("/")[0]
        zipped.writestr(zipfile.ZipInfo(f"{folder}/{_RECORD}"), record.getvalue())
    return whole.getvalue()
