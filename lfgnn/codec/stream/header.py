"""What a stream says about itself, and the checks that run before anything is allocated."""

import dataclasses
import hashlib
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgnn.codec.engine import Sensor, Tables
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream.packing import senseless
from lfgnn.errors import InputError, StreamError
from lfgnn.io.frame import BAYER_PHASES, Camera
from lfgnn.io.limits import MAX_SAMPLES
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid
from lfgnn.optics.geometry.lattice import Lattice

MAX_WRAPPER_BYTES = 1 << 30
NO_FORMAT = "none"
"""The source format of a frame that has no file to go back to."""
DOMAINS = ("sensor", "display")
WORD = re.compile(r"[\w.+-]{1,64}", re.ASCII)
"""The form of every name in a header, so that none can disturb a terminal or a table."""


@dataclass(frozen=True, eq=False)
class Page:
    """One coded mosaic. Its chunks follow those of the page before it."""

    chunks: int
    tables: Tables


@dataclass(frozen=True, eq=False)
class Track:
    """A coded `Frame`."""

    engine: str
    shape: tuple[int, ...]
    dtype: str
    bits: int
    bayer: str
    domain: str
    camera: Camera
    lattice: Lattice | None
    pages: list[Page]
    sha256: np.ndarray
    """Of the decoded samples, as `SamplesHash` takes it."""

    @property
    def sensor(self) -> Sensor:
        """What the engine knows of each page."""
        return Sensor((self.shape[-2], self.shape[-1]), self.bits, self.bayer, self.lattice)

    @property
    def chunks(self) -> int:
        """How many chunks all pages have."""
        return sum(page.chunks for page in self.pages)


@dataclass(frozen=True, eq=False)
class Origin:
    """The file that the samples came from. Its wrapper, compressed, is chunk 0."""

    format: str
    exact: bool
    """Whether decoding gives that file back byte for byte."""
    sha256: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Header:
    """All of a stream but its chunks."""

    codec: str
    quality: dict[str, float]
    """The quality key as it was asked for. Empty for lossless coding."""
    source: Origin
    frame: Track
    white: Track | None = None
    """A white image that the source had embedded."""
    grid: Grid | None = None
    shading: np.ndarray | None = None


class SamplesHash:
    """The SHA-256 of samples as little-endian uint16, in raster order."""

    def __init__(self) -> None:
        self._state = hashlib.sha256()

    def update(self, samples: np.ndarray) -> None:
        """Take in more samples."""
        flat, block = samples.reshape(-1), 1 << 20
        for start in range(0, flat.size, block):
            self._state.update(np.ascontiguousarray(flat[start : start + block], "<u2").data)

    def digest(self) -> np.ndarray:
        """The hash so far: uint8 `[32]`."""
        return np.frombuffer(self._state.digest(), np.uint8)


def samples_hash(samples: np.ndarray) -> np.ndarray:
    """The `SamplesHash` of one array."""
    state = SamplesHash()
    state.update(samples)
    return state.digest()


def to_document(value: Any) -> Any:
    """A header as the dicts, lists and arrays that `packing.pack` takes."""
    if isinstance(value, Camera):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {name: to_document(entry) for name, entry in fields.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [to_document(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def from_document(document: dict[str, Any], chunk_count: int) -> Header:
    """The checked header. Fields of later releases are ignored."""
    try:
        header = Header(
            codec=_word(document["codec"]),
            quality={_word(key): _real(value) for key, value in document["quality"].items()},
            source=_origin(document["source"]),
            frame=_track(document["frame"]),
            white=_track(document["white"]) if "white" in document else None,
            grid=_grid(document["grid"]) if "grid" in document else None,
            shading=_array(document["shading"]) if "shading" in document else None,
        )
    except StreamError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, InputError) as error:
        raise senseless("fields in its header") from error
    if 1 + header.frame.chunks + (header.white.chunks if header.white else 0) != chunk_count:
        raise senseless("entries in its index")
    return header


def _origin(fields: dict[str, Any]) -> Origin:
    _require(type(fields["exact"]) is bool)
    digest = _digest(fields["sha256"]) if fields["exact"] or "sha256" in fields else None
    return Origin(_word(fields["format"]), fields["exact"], digest)


def _track(fields: dict[str, Any]) -> Track:
    shape = _whole_numbers(fields["shape"])
    _require(len(shape) in (2, 3) and min(shape) >= 1)
    if math.prod(shape) > MAX_SAMPLES:
        raise StreamError(f"the stream claims more samples than the limit of {MAX_SAMPLES:,}")
    if _word(fields["engine"]) not in ENGINES:
        raise StreamError(f"the stream needs the engine '{fields['engine']}'; upgrade lfgnn")
    track = Track(
        engine=fields["engine"],
        shape=shape,
        dtype=fields["dtype"],
        bits=_whole(fields["bits"]),
        bayer=fields["bayer"],
        domain=fields["domain"],
        camera=Camera.from_dict(fields["camera"]),
        lattice=_lattice(fields["lattice"], shape[-2:]) if "lattice" in fields else None,
        pages=[_page(page) for page in fields["pages"]],
        sha256=_digest(fields["sha256"]),
    )
    _require(1 <= track.bits <= {"uint8": 8, "uint16": 16}[track.dtype])
    _require(track.bayer in BAYER_PHASES and track.domain in DOMAINS)
    _require(len(track.pages) == math.prod(shape[:-2]))
    _require(track.lattice is not None or not ENGINES[track.engine].by_views)
    return track


def _page(fields: dict[str, Any]) -> Page:
    _require(_whole(fields["chunks"]) >= 1)
    return Page(fields["chunks"], {name: _array(a) for name, a in fields["tables"].items()})


def _lattice(fields: dict[str, Any], shape: tuple[int, ...]) -> Lattice:
    width, height, shift, rows, columns = (
        _whole(fields[name]) for name in ("width", "height", "shift", "rows", "columns")
    )
    a, b, c, d = _whole_numbers(fields["matrix"])
    tx, ty = _whole_numbers(fields["offset"])
    lattice = Lattice(width, height, shift, rows, columns, (a, b, c, d), (tx, ty))
    _require(lattice.is_sound((shape[0], shape[1])))
    _require(rows * columns * width * height >= math.prod(shape))  # Each sample has a site.
    return lattice


def _grid(fields: dict[str, Any]) -> Grid:
    pitch, row_pitch, rotation = (_real(fields[key]) for key in ("pitch", "row_pitch", "rotation"))
    x, y = map(_real, fields["centre"])
    grid = Grid(fields["tiling"], pitch, row_pitch, rotation, (x, y))
    check_grid(grid)
    return grid


def _digest(value: Any) -> np.ndarray:
    _require(_array(value).shape == (32,) and value.dtype == np.uint8)
    return _array(value)


def _array(value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise TypeError(value)
    return value


def _word(value: Any) -> str:
    _require(WORD.fullmatch(value) is not None)
    return str(value)


def _whole(value: Any) -> int:
    _require(type(value) is int)
    return int(value)


def _whole_numbers(values: Any) -> tuple[int, ...]:
    return tuple(map(_whole, values))


def _real(value: Any) -> float:
    _require(type(value) in (int, float) and math.isfinite(value))
    return value


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("a field is out of range")
