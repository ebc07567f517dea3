"""What a stream says about itself, and the checks that run before anything is allocated."""

import dataclasses
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgnn.codec.engine import Sensor
from lfgnn.codec.stream import fields as check
from lfgnn.codec.stream.fields import WORD
from lfgnn.errors import StreamError
from lfgnn.io.frame import BAYER_PHASES, WORDS, Camera, number_range
from lfgnn.io.limits import MAX_PAGES, MAX_SAMPLES
from lfgnn.io.stack import Axis, Stack
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid
from lfgnn.optics.geometry.lattice import Lattice

__all__ = ["WORD", "Header", "Origin", "SamplesHash", "Track", "from_document", "to_document"]

NO_FORMAT = "none"
"""The source format of a frame that has no file to go back to."""
DOMAINS = ("sensor", "display")


@dataclass(frozen=True, eq=False)
class Track:
    """A coded `Stack`. The last two fields are known only once it has been coded."""

    shape: tuple[int, ...]
    dtype: str
    bits: int
    bayer: str
    domain: str
    camera: Camera
    word: str | None = None
    offset: int = 0
    axes: tuple[Axis, ...] = ()
    lattice: Lattice | None = None
    chunks: int = 0
    sha256: np.ndarray | None = None
    """This is the `SamplesHash` of the decoded samples."""

    @classmethod
    def of(cls, stack: Stack, lattice: Lattice | None) -> "Track":
        """Return the track that will hold `stack`."""
        return cls(**{name: getattr(stack, name) for name in _STACK_FIELDS}, lattice=lattice)

    def stack(self, read: Callable[[int, int], np.ndarray]) -> Stack:
        """Invert `of`, whose pages come from `read`."""
        return Stack(**{name: getattr(self, name) for name in _STACK_FIELDS}, read=read)

    @property
    def pages(self) -> int:
        """Return how many pages it has."""
        return math.prod(self.shape[:-2])

    def sensor(self, pages: int = 1) -> Sensor:
        """Return what the engine knows of a group of that many pages."""
        return Sensor((self.shape[-2], self.shape[-1]), self.bits, self.bayer, self.lattice, pages)


_STACK_FIELDS = [field.name for field in dataclasses.fields(Stack) if field.name != "read"]


@dataclass(frozen=True, eq=False)
class Origin:
    """The file that the samples came from."""

    format: str
    exact: bool = False
    """Whether decoding gives that file back byte for byte."""
    sha256: np.ndarray | None = None
    kept: int = 0
    """How many bytes the stream keeps of it besides the samples."""
    stored: bool = False
    """Whether those bytes hold the whole file, as it was."""
    stored_at: int = 0
    """The file starts here in them. What its sidecars need comes first."""
    changed: bool = False
    """Whether the decoded samples differ from the file's."""
    version: int = 2
    """This is 3 for a kind of source that decoders of version 2 would call damaged."""


@dataclass(frozen=True, eq=False)
class Header:
    """What every segment says of the whole stream."""

    codec: str
    quality: dict[str, float]
    """The quality key as it was asked for. Empty for lossless coding."""
    source: Origin
    frame: Track
    others: tuple[Track, ...] = ()
    """Pages of other sizes or types, and an embedded white image."""
    white: int | None = None
    """Which of `tracks` is the white image."""
    coded: bool = True
    """False if the stream has no groups, and its samples come from the stored file."""
    growing: bool = False
    """Whether `frame` has only the pages so far, of a recording of unknown length."""
    grid: Grid | None = None
    shading: np.ndarray | None = None
    effort: str | None = None
    """The effort that was asked for, unless it was the default. Older streams do not say."""
    model: str | None = None
    """`Settings.model_id`, if the user's own model was given."""
    quantiser: str | None = None
    """This is `uniform` if the lifting engine used that one, which needs version 3."""

    @property
    def tracks(self) -> tuple[Track, ...]:
        """Return all tracks, in the order of their pages."""
        return self.frame, *self.others


class SamplesHash:
    """The SHA-256 of samples as little-endian uint16, in raster order."""

    def __init__(self, before: "SamplesHash | None" = None) -> None:
        self._state: Any = before._state.copy() if before else hashlib.sha256()

    def update(self, samples: np.ndarray) -> None:
        """Take in more samples."""
        flat, block = samples.reshape(-1), 1 << 22
        for start in range(0, flat.size, block):
            self._state.update(np.ascontiguousarray(flat[start : start + block], "<u2").data)

    def digest(self) -> np.ndarray:
        """Return the hash so far: uint8 `[32]`."""
        return np.frombuffer(self._state.digest(), np.uint8)


def samples_hash(samples: np.ndarray) -> np.ndarray:
    """Return the `SamplesHash` of one array."""
    state = SamplesHash()
    state.update(samples)
    return state.digest()


def stack_hash(stack: Stack) -> np.ndarray:
    """Return the `SamplesHash` of all pages, read one at a time."""
    state = SamplesHash()
    for page in range(stack.pages):
        state.update(stack.read(page, page + 1))
    return state.digest()


def to_document(value: Any) -> Any:
    """Turn dataclasses, less their defaults, into what `packing.pack` takes."""
    if isinstance(value, Camera):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        entries = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {
            field.name: to_document(entry)
            for field, entry in entries
            if isinstance(entry, np.ndarray | np.generic) or entry not in (None, field.default)
        }
    if isinstance(value, list | tuple):
        return [to_document(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def from_document(document: dict[str, Any]) -> Header:
    """Return the checked header. Fields of later releases are ignored."""
    with check.checking():
        others = tuple(map(_track, document.get("others", ())))
        header = Header(
            codec=check.word(document["codec"]),
            quality={check.word(key): check.real(v) for key, v in document["quality"].items()},
            source=_origin(document["source"]),
            frame=_track(document["frame"]),
            others=others,
            white=check.count(document["white"], 1, len(others)) if "white" in document else None,
            coded=check.flag(document.get("coded", True)),
            growing=check.flag(document.get("growing", False)),
            grid=_grid(document["grid"]) if "grid" in document else None,
            shading=check.array(document["shading"]) if "shading" in document else None,
            effort=check.word(document["effort"]) if "effort" in document else None,
            model=check.word(document["model"]) if "model" in document else None,
            quantiser=check.word(document["quantiser"]) if "quantiser" in document else None,
        )
        check.require(header.coded or header.source.stored)
    return header


def _origin(fields: dict[str, Any]) -> Origin:
    exact, stored, changed = (
        check.flag(fields.get(name, False)) for name in ("exact", "stored", "changed")
    )
    digest = check.digest(fields["sha256"]) if exact or "sha256" in fields else None
    kept = check.count(fields.get("kept", 0))
    start = check.count(fields.get("stored_at", 0), 0, kept)
    format, version = check.word(fields["format"]), check.count(fields.get("version", 2))
    return Origin(format, exact, digest, kept, stored, start, changed, version)


def _track(fields: dict[str, Any]) -> Track:
    shape = check.whole_numbers(fields["shape"])
    check.require(len(shape) in (2, 3) and min(shape) >= 1)
    if math.prod(shape[-2:]) > MAX_SAMPLES or math.prod(shape[:-2]) > MAX_PAGES:
        raise StreamError(
            f"the stream claims more than the limit of {MAX_PAGES:,} pages "
            f"of {MAX_SAMPLES:,} samples"
        )
    track = Track(
        shape=shape,
        dtype=fields["dtype"],
        bits=check.count(fields["bits"], 1, {"uint8": 8, "uint16": 16}[fields["dtype"]]),
        bayer=fields["bayer"],
        domain=fields["domain"],
        camera=Camera.from_dict(fields["camera"]),
        word=fields.get("word"),
        offset=check.count(fields.get("offset", 0), -(1 << 63), (1 << 64) - 1),
        axes=tuple(map(_axis, fields.get("axes", ()))),
        lattice=_lattice(fields["lattice"], shape[-2:]) if "lattice" in fields else None,
        chunks=check.count(fields.get("chunks", 0)),
        sha256=check.digest(fields["sha256"]) if "sha256" in fields else None,
    )
    check.require(track.bayer in BAYER_PHASES and track.domain in DOMAINS)
    check.require(track.word in (None, *WORDS))
    lowest, highest = number_range(np.dtype(track.word or track.dtype))
    check.require(lowest <= track.offset <= highest)
    check.require(not track.axes or math.prod(a.size for a in track.axes) == math.prod(shape))
    return track


def _axis(fields: dict[str, Any]) -> Axis:
    scale = check.real(fields["scale"]) if "scale" in fields else None
    name, unit = ("".join(filter(str.isprintable, fields.get(k, ""))) for k in ("name", "unit"))
    return Axis(name, check.count(fields["size"], 1), scale, unit or None)


def _lattice(fields: dict[str, Any], shape: tuple[int, ...]) -> Lattice:
    width, height, shift, rows, columns = (
        check.whole(fields[name]) for name in ("width", "height", "shift", "rows", "columns")
    )
    a, b, c, d = check.whole_numbers(fields["matrix"])
    tx, ty = check.whole_numbers(fields["offset"])
    lattice = Lattice(width, height, shift, rows, columns, (a, b, c, d), (tx, ty))
    check.require(is_valid_lattice(lattice, (shape[0], shape[1])))
    return lattice


def is_valid_lattice(lattice: Lattice, shape: tuple[int, int]) -> bool:
    """Tell whether `lattice` is safe on a sensor of `shape`, and has a site for each sample."""
    sites = lattice.rows * lattice.columns * lattice.width * lattice.height
    return lattice.is_sound(shape) and sites >= math.prod(shape)


def _grid(fields: dict[str, Any]) -> Grid:
    pitch, row_pitch, rotation = (
        check.real(fields[key]) for key in ("pitch", "row_pitch", "rotation")
    )
    x, y = map(check.real, fields["centre"])
    grid = Grid(fields["tiling"], pitch, row_pitch, rotation, (x, y))
    check_grid(grid)
    return grid
