"""Image files, and their kept bytes on the way back.

An input's first byte is 0 if the rest is a file. Otherwise it picks a sound file, and the rest
stands in for that file's kept bytes.
"""

import contextlib
import functools
import io
import json
import math
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from fuzz.image_samples import files
from lfgnn.codec.pipeline.sinks import Nowhere
from lfgnn.errors import InputError
from lfgnn.io.frame import check_frame
from lfgnn.io.kept.record import MAGIC
from lfgnn.io.parts import Parts, put_together, read_stored
from lfgnn.io.source import describe, take_apart
from lfgnn.io.stack import Stack

_MOST_SAMPLES = 1 << 20
"""A compressed file may rightly hold more, but reading those would only be slow."""
_MOST_BYTES = 1 << 28
_EDGES: list[object] = [
    0,
    1,
    2,
    3,
    7,
    16,
    255,
    65535,
    65536,
    2**31,
    2**32 - 1,
    2**63 - 1,
    -1,
    0.5,
    None,
    [],
    "",
]


def seeds() -> Iterator[bytes]:
    """Each sound file, and each one's kept bytes."""
    yield from (b"\0" + file for file in files())
    yield from (bytes([number + 1]) + kept for number, (_, kept) in enumerate(_sound()))


def mutate(data: bytes, change: Callable[[bytes], bytes], random: np.random.Generator) -> bytes:
    """`data` changed anywhere; or so that its other bytes keep their places."""
    if data[1:5] == MAGIC and random.random() < 0.5:
        end = 9 + int.from_bytes(data[5:9], "little")
        notes = data[9:end]
        if (numbers := list(re.finditer(rb"-?\d+", notes))) and random.random() < 0.7:
            old, new = numbers[random.integers(len(numbers))], _EDGES[random.integers(len(_EDGES))]
            notes = notes[: old.start()] + json.dumps(new).encode() + notes[old.end() :]
        else:
            notes = change(notes)
        return data[:5] + len(notes).to_bytes(4, "little") + notes + data[end:]
    if len(data) > 9 and random.random() < 0.6:
        at = int(random.integers(1, len(data) - 4))
        return data[:at] + (change(data[at : at + 4]) + data[at : at + 4])[:4] + data[at + 4 :]
    return change(data)


def check(data: bytes) -> None:
    """A file is refused with InputError, or it comes back. Kept bytes make a bounded file."""
    if data[:1] in (b"", b"\0"):
        with contextlib.suppress(InputError):
            _check_file(data[1:])
        return
    parts, _ = _sound()[(data[0] - 1) % len(_sound())]
    for changed in (False, True):
        with contextlib.suppress(InputError):
            hostile = replace(parts, kept=io.BytesIO(data[1:]))
            put_together(hostile, cast(BinaryIO, _Bounded()), changed)


class _TooMuchError(BaseException):
    """No `Exception`, which would be taken for a refusal."""


class _Bounded(Nowhere):
    def write(self, data: Any) -> int:
        if self.tell() > _MOST_BYTES:
            raise _TooMuchError("a few kept bytes made a huge file")
        return super().write(data)


def _check_file(content: bytes) -> None:
    path = _written(content)
    facts = describe(path)
    json.dumps(facts, allow_nan=False)
    if facts["pages"] * facts["height"] * facts["width"] > _MOST_SAMPLES:
        return
    with take_apart(path) as lazy:
        if sum(math.prod(stack.shape) for stack in lazy.stacks) > _MOST_SAMPLES:
            return
        parts = _in_memory(lazy)
    try:
        _check_parts(parts, content)
    except InputError as error:
        raise AssertionError("a file that reads must restore") from error
    put_together(parts, io.BytesIO(), changed=True)


def _check_parts(parts: Parts, content: bytes) -> None:
    put_together(parts, out := io.BytesIO())
    assert not parts.exact or out.getvalue() == content
    for stack, again in zip(parts.stacks, read_stored(out, parts.format), strict=True):
        check_frame(stack.frame())
        assert np.array_equal(stack.frame().samples, again.frame().samples)


def _in_memory(parts: Parts) -> Parts:
    stacks = [Stack.of(stack.frame()) for stack in parts.stacks]
    return replace(parts, stacks=stacks, kept=io.BytesIO(parts.kept.read()))


@functools.cache
def _sound() -> list[tuple[Parts, bytes]]:
    """Each file's parts and kept bytes; for one that is stored, also those for lossy coding."""
    sound = []
    for file in files():
        for lossy in (False, True):
            with take_apart(_written(file), lossy=lossy) as lazy:
                parts = _in_memory(lazy)
            sound.append((parts, parts.kept.read()))
            if not parts.stored:
                break
    return sound


def _written(content: bytes) -> Path:
    path = Path(_folder().name, "image")
    path.write_bytes(content)
    return path


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="lfgnn-fuzz-")
