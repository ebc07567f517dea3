"""What the modules that read and write each file format have in common."""

import errno
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.errors import InputError, LfgnnError
from lfgnn.io.frame import WORDS, Camera, Frame
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_PAGES, MAX_SAMPLES, check_limit

EXACT_FORMATS = ("lytro", "lytro-raw")
"""These formats come back byte for byte from a stream of any version."""


class NotRawError(InputError):
    """A sound file that holds no raw frame. A run over a folder skips it."""


@dataclass(frozen=True, eq=False)
class Source:
    """A camera file, taken apart."""

    frame: Frame
    format: str
    """`lytro`, `lytro-raw`, `tiff`, `dng`, `png`, `jpeg`, `npy`, `pgm`, `bmp`, `hdf5`, `raw`."""
    wrapper: bytes = b""
    """What restoring the file takes besides the samples: `Parts.kept`, or see `wrap`."""
    white: Frame | None = None
    """A white image that the file embeds. Restoring the file needs it too."""
    others: tuple[Frame, ...] = ()
    """Pages of other sizes or types. Restoring the file needs them too."""
    same_bytes: bool = False
    """Whether `wrapper` accounts for every byte, in a format where that is not always so."""

    @property
    def exact(self) -> bool:
        """Tell whether the file comes back byte for byte, and not only sample for sample."""
        return self.same_bytes or self.format in EXACT_FORMATS


@dataclass(frozen=True)
class Header:
    """What a file says of its mosaic, before any sample is read."""

    format: str
    shape: tuple[int, ...]
    """(height, width) or (pages, height, width)."""
    bits: int
    bayer: str | None = None
    """None where the file does not say."""
    camera: Camera = field(default_factory=Camera)
    embeds_white: bool = False

    def __post_init__(self) -> None:
        if min(self.shape) < 1:
            raise InputError("holds no samples")
        check_limit(math.prod(self.shape[-2:]), MAX_SAMPLES, "samples in a page")
        check_limit(math.prod(self.shape[:-2]), MAX_PAGES, "pages")


def check_sample_type(dtype: np.dtype | None) -> None:
    """Refuse a type of number that is not made to hold a sensor's counts."""
    if dtype is None or dtype.name not in WORDS:
        raise not_counts(f"{'unknown' if dtype is None else dtype} samples")


def not_counts(samples: str) -> NotRawError:
    """Return the error for a file that has such `samples`."""
    return NotRawError(
        f"has {samples}; lfgnn needs the sensor's own whole numbers, of 8 to 16 bits"
    )


def colour_picture(kind: str) -> NotRawError:
    """Return the error for a picture that has several channels."""
    return NotRawError(
        f"is a colour picture ({kind}), already demosaicked; "
        "lfgnn needs the raw mosaic, with one sample a pixel"
    )


@contextmanager
def blaming(problem: str, writing: bool = False) -> Iterator[None]:
    """Image libraries report bad data with every kind of exception; this gives them one.

    The system's own errors say nothing of the data, so they are named as what they are. While
    `writing` they pass unchanged, as a full disk does.
    """
    try:
        yield
    except (LfgnnError, MemoryError):
        raise
    except Exception as error:
        if writing and isinstance(error, OSError) and error.errno:
            raise
        if isinstance(error, PermissionError):
            raise InputError("cannot be read: permission denied") from None
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"cannot be read: {str(error.strerror).lower()}") from error
        raise InputError(f"{problem} ({error})") from error


class FileBytes:
    """A file's bytes, of which each slice is read when it is asked for.

    A memory map would do the same, but a bad sector or a truncation would then kill the process.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._size = path, path.stat().st_size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(self._size)
        with self._path.open("rb") as file:
            file.seek(start)
            data = file.read(max(stop - start, 0))
        if len(data) < stop - start:
            raise InputError("became shorter while it was read")
        return data


Bytes = bytes | bytearray | FileBytes


def view_of(data: Bytes, start: int, stop: int) -> memoryview:
    """Return these bytes, without a copy if they are in memory."""
    if isinstance(data, FileBytes):
        return memoryview(data[start:stop])
    return memoryview(data)[start:stop]


def wrap(notes: dict[str, Any], blobs: Sequence[bytes] = ()) -> bytes:
    """Return a wrapper: one line of JSON, which lists the sizes of the blobs that follow it."""
    line = json.dumps({**notes, "sizes": [len(blob) for blob in blobs]}, separators=(",", ":"))
    return b"".join([line.encode(), b"\n", *blobs])


def unwrap(wrapper: bytes) -> tuple[dict[str, Any], list[bytes]]:
    """Invert `wrap`. An empty wrapper has no notes and no blobs."""
    line, _, rest = wrapper.partition(b"\n")
    notes = parse_json(line) if wrapper else {}
    blobs, start = [], 0
    for size in notes.pop("sizes", []):
        if not 0 <= size <= len(rest) - start:
            raise ValueError("a blob does not fit")
        blobs.append(rest[start : start + size])
        start += size
    return notes, blobs
