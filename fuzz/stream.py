"""Streams. An input is a stream taken apart, and gets valid checksums when it is put together.

So senseless contents reach the header's checks and the engines, as a bit flip never would. Its
parts are the uncompressed header, the wrapper and the chunks, with SEPARATOR between them. An input
with no separator is taken as a stream as it is.
"""

import contextlib
import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import lfgnn
from fuzz.samples import capture
from lfgnn.codec.pipeline import restoring
from lfgnn.codec.registry import codec_names
from lfgnn.codec.stream import packing
from lfgnn.codec.stream.header import Track
from lfgnn.codec.stream.layout import Container, assemble
from lfgnn.codec.stream.summary import summarise
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import Source, restore

SEPARATOR = b"<|>"
_MAX_SAMPLES = 1 << 18
"""Larger frames are within the format's limits, but would make each input slow."""


def seeds() -> Iterator[bytes]:
    """Every codec, lossless and lossy, and each kind of wrapper."""
    for number, codec in enumerate(codec_names()):
        for qp, shot in ((None, capture(8, "none", "square")), (10 + 4 * number, capture())):
            yield take_apart(lfgnn.encode(shot.frame, codec, qp=qp, grid=shot.grid))
    shot = capture(12)
    stack = dataclasses.replace(shot.frame, samples=np.stack([shot.frame.samples // 16 * 16] * 2))
    yield take_apart(lfgnn.encode(stack, noise=1, grid=shot.grid))
    for source in (lytro_source(shot.frame, shot.white), lytro_source(shot.frame, raw=True)):
        with tempfile.TemporaryDirectory() as folder:
            restoring.write_files(restore(source, Path(folder, "a.RAW")), overwrite=False)
            stream = lfgnn.encode(lfgnn.read(Path(folder, "a.RAW")), grid=shot.grid)
        yield take_apart(stream)
    yield stream


def take_apart(stream: bytes) -> bytes:
    """The input that stands for `stream`."""
    container = Container(stream)
    chunks = [container.chunk(number) or b"" for number in range(1, container.chunk_count)]
    header = packing.to_plain(container.document)
    return SEPARATOR.join([header, lfgnn.open(stream).wrapper(), *chunks])


def put_together(data: bytes) -> bytes:
    """The inverse of `take_apart`."""
    if SEPARATOR not in data:
        return data
    header, wrapper, *chunks = data.split(SEPARATOR)
    try:
        return assemble(
            packing.from_plain(header), [wrapper and packing.compress(wrapper), *chunks]
        )
    except ValueError:  # JSON that no encoder can write, such as NaN.
        return b""


def mutate(data: bytes, change: Callable[[bytes], bytes], random: np.random.Generator) -> bytes:
    """`data` with `change` applied to one part. A scalar table is as likely as a large one."""
    parts = data.split(SEPARATOR)
    try:
        document = packing.from_plain(parts[0])
        tables = document["frame"]["pages"][0]["tables"]
        table = tables[random.choice(list(tables))]
        text, _, planes = parts[0].partition(b"\0")
        choice = random.random()
        if choice < 0.5:
            changed = change(table.tobytes()).ljust(table.nbytes, b"\0")
            table[...] = np.frombuffer(changed, table.dtype, table.size).reshape(table.shape)
            parts[0] = packing.to_plain(document)
        elif choice < 0.7:
            parts[0] = change(text) + b"\0" + planes
        else:
            at = 1 if choice < 0.8 else random.integers(1, len(parts))
            parts[at] = change(parts[at])
    except (lfgnn.LfgnnError, LookupError, TypeError, ValueError, AttributeError):
        return change(data)  # It no longer has the form of a stream.
    return SEPARATOR.join(parts)


def check(data: bytes) -> None:
    """Whatever a reader is asked, it answers or raises one of lfgnn's own errors."""
    with contextlib.suppress(lfgnn.LfgnnError):
        reader = lfgnn.open(put_together(data))
        summarise(reader.header, reader.container.size)
        tracks = filter(None, (reader.header.frame, reader.header.white))
        if max(math.prod(track.shape) for track in tracks) > _MAX_SAMPLES:
            reader.frame_track.decoder(0)
            return
        questions: list[Callable[[], object]] = [
            reader.shading,
            lambda: reader.view(0, 1, threads=1),
            lambda: reader.preview(threads=1),
            lambda: reader.region(0, 0, 1, 1, threads=1),
            lambda: _restore(reader, restoring.salvage_source(reader, 1)[0]),
            lambda: _restore(reader, _unchecked_source(reader)),
        ]
        for question in questions:
            with contextlib.suppress(lfgnn.LfgnnError):
                question()


def _unchecked_source(reader: lfgnn.Reader) -> Source:
    """Zeros for the samples, so that a senseless wrapper is tried whatever the hash says."""
    header = reader.header
    white = _zeros(header.white) if header.white else None
    return Source(_zeros(header.frame), header.source.format, reader.wrapper(), white)


def _zeros(track: Track) -> lfgnn.Frame:
    return lfgnn.Frame(np.zeros(track.shape, track.dtype), track.bits, track.bayer)


def _restore(reader: lfgnn.Reader, source: Source) -> None:
    files = restoring.files_at(Path("folder/out.RAW"), reader, source, whole=False)
    assert all(path.parent == Path("folder") and path.name.startswith("out") for path in files)
