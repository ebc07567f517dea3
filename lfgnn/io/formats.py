"""What the modules that read and write each file format have in common."""

import errno
import json
import math
import mmap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.errors import InputError, LfgnnError
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_PAGES, MAX_SAMPLES, check_limit

Bytes = bytes | bytearray | mmap.mmap
EXACT_FORMATS = ("lytro", "lytro-raw")
"""These formats come back byte for byte from a stream of any version."""


class NotRawError(InputError):
    """A sound file that holds no raw frame. A run over a folder skips it."""


@dataclass(frozen=True, eq=False)
class Source:
    """A camera file, taken apart."""

    frame: Frame
    format: str
    """`lytro`, `lytro-raw`, `tiff`, `dng`, `png`, `jpeg`, `npy`, `pgm` or `bmp`."""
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
    """Refuse samples that are not whole numbers."""
    if dtype is None or dtype.kind not in "ui":
        kind = "floating-point" if dtype is not None and dtype.kind == "f" else dtype or "unknown"
        raise NotRawError(
            f"has {kind} samples; lfgnn needs the sensor's own whole numbers, of 8 to 16 bits"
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


def map_file(path: Path) -> Bytes:
    """Return a file's bytes, read only as far as they are touched."""
    with path.open("rb") as file:
        try:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):  # It is empty, or its file system cannot map.
            return file.read()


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
