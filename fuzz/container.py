"""Camera files. An input's first byte picks the parser, and the rest is the file."""

import contextlib
import functools
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from fuzz.samples import capture
from lfgnn.errors import InputError
from lfgnn.io.formats import Source
from lfgnn.io.frame import check_frame
from lfgnn.io.lytro import sections
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import describe, read_source, restore
from lfgnn.io.whites import find_white
from lfgnn.optics.geometry.gridfile import grid_json, read_grid

CONTAINER, SIDECAR, CALIBRATION, GRID = range(4)


def seeds() -> Iterator[bytes]:
    """A sound input of each kind."""
    for bits, white in ((10, None), (12, capture(12).white)):
        yield bytes([CONTAINER]) + _files(lytro_source(capture(bits).frame, white))[".RAW"]
    raw = _files(lytro_source(capture().white, raw=True))
    yield bytes([SIDECAR]) + raw[".TXT"]
    yield bytes([SIDECAR]) + raw[".TXT"].decode().encode("utf-16")
    listing = [{"name": f"C:\\MOD{end}", "dataRef": sections.name_of(raw[end])} for end in raw]
    parts = [(sections.CONTENTS, json.dumps({"files": listing}).encode())]
    parts += [(sections.DATA, content) for content in raw.values()]
    yield bytes([CALIBRATION]) + sections.join(parts)
    yield bytes([GRID]) + grid_json(capture().grid).encode()


def mutate(data: bytes, change: Callable[[bytes], bytes], random: np.random.Generator) -> bytes:
    """`data` changed anywhere; or inside one section, which keeps the container's lengths right."""
    try:
        parts = [(s.kind, bytes(s.payload(data[1:]))) for s in sections.scan(data[1:])]
    except InputError:
        parts = []
    if not parts or random.random() < 0.3:
        return change(data)
    at = random.integers(len(parts))
    kind, old = parts[at]
    new = change(old)
    parts[at] = kind, new
    names = sections.name_of(old).encode(), sections.name_of(new).encode()
    return data[:1] + sections.join([(kind, part.replace(*names)) for kind, part in parts])


def check(data: bytes) -> None:
    """A file is refused with InputError, or it reads and comes back byte for byte."""
    kind, content, folder = sum(data[:1]) % 4, data[1:], Path(_folder().name)
    path = folder / ("frame.TXT" if kind == SIDECAR else "data.C.0")
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        if kind == GRID:
            read_grid(path)
        elif kind == CALIBRATION:
            check_frame(find_white(path, capture().frame))
        else:
            _check_round_trip(folder / "frame.RAW" if kind == SIDECAR else path)


def _check_round_trip(path: Path) -> None:
    json.dumps(describe(path), allow_nan=False)
    source = read_source(path)
    try:
        check_frame(source.frame)
        files = restore(source, path)
        restore(source, path, lossy=True)
    except InputError as error:
        raise AssertionError("a file that reads must restore") from error
    assert not source.exact or all(b"".join(files[name]) == name.read_bytes() for name in files)


def _files(source: Source) -> dict[str, bytes]:
    return {path.suffix: b"".join(pieces) for path, pieces in restore(source, "a.RAW").items()}


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory(prefix="lfgnn-fuzz-")
    raw = _files(lytro_source(capture().frame, raw=True))[".RAW"]
    Path(folder.name, "frame.RAW").write_bytes(raw)
    return folder
