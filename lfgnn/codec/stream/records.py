"""A recording's metadata and its pages' records: JSON text, which a header holds as arrays."""

import datetime
import json
import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lfgnn.codec.stream import fields as check
from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.header import NO_FORMAT, Track
from lfgnn.codec.stream.kept import open_kept, open_stored
from lfgnn.codec.stream.segment import Segment
from lfgnn.errors import InputError, StreamError
from lfgnn.io.acquisition import Acquisition, pixel_size, source_acquisition
from lfgnn.io.axes import plain_axes
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_JSON_BYTES
from lfgnn.io.stack import Stack

if TYPE_CHECKING:
    from lfgnn.io.parts import Parts

MAX_RECORD_BYTES = 1 << 20
"""This keeps the records of a group within a header's limit."""


def to_text(metadata: Any, most: int = MAX_JSON_BYTES, allow_nan: bool = False) -> bytes:
    """Return `metadata` as one line of JSON, empty for None. A ValueError says why it cannot be."""
    if metadata is None:
        return b""
    if not isinstance(metadata, Mapping):
        raise ValueError(f"metadata must be a dict, not {type(metadata).__name__}")
    try:
        text = json.dumps(metadata, default=_plain, separators=(",", ":"), allow_nan=allow_nan)
        parse_json(line := text.encode())
    except (TypeError, ValueError, RecursionError, InputError) as error:
        raise ValueError(f"metadata cannot be stored as JSON: {error}") from None
    if len(line) > most:
        raise ValueError(f"metadata takes {len(line):,} bytes as JSON, and may take {most:,}")
    return line


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def segment_fields(metadata: bytes, records: Sequence[bytes]) -> dict[str, np.ndarray]:
    """Return the header's fields for a run's `metadata`, and the `records` of a segment's pages."""
    texts = {"metadata": metadata, "records": b"\n".join(records) if any(records) else b""}
    return {name: np.frombuffer(text, np.uint8) for name, text in texts.items() if text}


def acquisition_of(directory: Directory) -> Acquisition:
    """Return what a stream's writer or its source says. If that is damaged, warn and do without."""
    source, found = directory.header.source, Acquisition()
    try:
        if source.format == NO_FORMAT:
            found = Acquisition(pages=partial(_record, directory))
            found = replace(found, metadata=_metadata(directory))
        elif directory.version > 1:
            kept = open_stored(directory) if source.stored else open_kept(directory)
            found = source_acquisition(source.format, kept, source.stored)
    except StreamError as error:
        logging.getLogger(__name__).warning("the run's metadata cannot be read: %s", error)
    return _completed(found, directory.header.frame)


def acquisition_of_file(parts: "Parts") -> Acquisition:
    """Return what a camera file says, as its stream would."""
    return _completed(source_acquisition(parts.format, parts.kept, False), parts.stacks[0])


def _completed(found: Acquisition, stack: Stack | Track) -> Acquisition:
    """Return `found`, with the stack's own axes and scale where it has none."""
    axes = stack.axes if found.axes is None else found.axes
    sizes = tuple(axis.size for axis in axes)
    if sizes[-2:] != stack.shape[-2:] or math.prod(sizes) != math.prod(stack.shape):
        axes = plain_axes(stack.shape)
    if found.pixel_size and not pixel_size(axes):
        axes = axes[:-2] + plain_axes(stack.shape[-2:], found.pixel_size)
    return replace(found, axes=axes, pixel_size=found.pixel_size or pixel_size(axes))


def _metadata(directory: Directory) -> dict[str, Any]:
    text = _text(directory.latest, "metadata")
    if not text and directory.header.growing and not directory.closed:
        text = _text(directory.of_page(0), "metadata")
    return _parsed(text)


def _record(directory: Directory, page: int) -> dict[str, Any]:
    if not directory.header.growing:
        return {}
    segment = directory.of_page(page)
    if not (text := _text(segment, "records")):
        return {}
    with check.checking():
        check.require(text.count(b"\n") == len(segment.pages) - 1)
    return _parsed(text.split(b"\n")[page - segment.pages.start])


def _text(segment: Segment, name: str) -> bytes:
    with check.checking():
        array = check.array(segment.document.get(name, np.zeros(0, np.uint8)))
        check.require(array.dtype == np.uint8 and array.ndim == 1)
    return array.tobytes()


def _parsed(text: bytes) -> dict[str, Any]:
    with check.checking():
        return parse_json(text) if text else {}
