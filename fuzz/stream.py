"""Streams. An input is a stream taken apart, and gets valid checksums when it is put together.

So invalid contents reach the header's checks and the engines, as a bit flip never would. Its
segments have BREAK between them. The parts of each are the uncompressed header and the chunks, with
SEPARATOR between them. An input with no separator is taken as a stream as it is.
"""

import contextlib
import dataclasses
import io
import math
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

import lfgnn
from fuzz.samples import capture, lifting_model, random_program
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.model import Model
from lfgnn.codec.pipeline.restoring import Restorer, write_files
from lfgnn.codec.pipeline.sinks import Nowhere
from lfgnn.codec.registry import codec_names
from lfgnn.codec.sectors import correction as sector_correction
from lfgnn.codec.sectors.encoder import PROGRAM_IN_MODEL
from lfgnn.codec.stream import packing
from lfgnn.codec.stream.labels import Label
from lfgnn.codec.stream.layout import assemble
from lfgnn.codec.stream.summary import summarise, summarise_run
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import restore

SEPARATOR, BREAK = b"<|>", b"<#>"
_VERSION_1 = Path(__file__).parents[1] / "tests" / "pinned" / "archive-raw.lfg"
_MAX_SAMPLES = 1 << 18
"""Larger frames are within the format's limits, but would make each input slow."""


def seeds() -> Iterator[bytes]:
    """Every codec, lossless and lossy, recordings, each kind of kept bytes, and version 1."""
    for number, codec in enumerate(codec_names()):
        for qp, shot in ((None, capture(8, "none", "square")), (10 + 4 * number, capture())):
            yield take_apart(lfgnn.encode(shot.frame, codec, qp=qp, grid=shot.grid))
    yield from map(take_apart, _in_sectors())
    yield from map(take_apart, _lifted())
    with tempfile.TemporaryDirectory() as folder:
        yield from map(take_apart, _recordings(Path(folder, "a.lfg")))
        yield from map(take_apart, _of_files(Path(folder, "a.RAW")))
    yield take_apart(_VERSION_1.read_bytes())
    yield lfgnn.encode(shot.frame, grid=shot.grid)


def _in_sectors() -> Iterator[bytes]:
    """The layered engine on a hex grid: lossy, and lossless behind a program."""
    shot, program = capture(12, "none"), random_program(sector_correction.INPUTS)
    model = Model("layered", write_program(program, PROGRAM_IN_MODEL))
    yield lfgnn.encode(shot.frame, "layered", qp=4, grid=shot.grid)
    yield lfgnn.encode(shot.frame, model=model, grid=shot.grid)


def _lifted() -> Iterator[bytes]:
    """The lifting engine behind a program, and on sparse levels."""
    shot = capture()
    yield lfgnn.encode(shot.frame, model=lifting_model("tuned"), grid=shot.grid)
    yield lfgnn.encode(shot.frame, model=lifting_model("layered"), qp=16, grid=shot.grid)
    sparse = dataclasses.replace(shot.frame, samples=5 + shot.frame.samples // 64 * 32)
    yield lfgnn.encode(sparse, "tuned", grid=shot.grid)


def _recordings(path: Path) -> Iterator[bytes]:
    shot = capture(12)
    jitter = np.random.default_rng(0).integers(0, 3, (3, *shot.frame.shape), np.uint16)
    pages = (shot.frame.samples // 32 + jitter) * 16
    qualities: list[dict[str, Any]] = [{}, {"noise": 1}, {"max_error": 40}]
    for effort in ("live", "fast"):
        for quality in qualities:
            frame = dataclasses.replace(shot.frame, samples=pages)
            yield lfgnn.encode(frame, effort=effort, grid=shot.grid, **quality)
    mixed = np.concatenate([pages, pages[:, ::-1] // 32 * 16, pages[:1], 0 * pages[:1]])
    mixed[1, :16, :16], mixed[2, 16:] = 64, mixed[1, 16:]  # Flat blocks, and repeated ones.
    for quality in qualities[:2]:
        yield lfgnn.encode(lfgnn.Frame(mixed, 12), effort="fast", grid=shot.grid, **quality)
    random = np.random.default_rng(0)
    skewed = random.integers(0, 4000, (2, 64, 64)) * random.integers(0, 2, (2, 64, 64))
    yield lfgnn.encode(lfgnn.Frame(skewed.astype(np.uint16), 12), effort="fast")  # Huffman parts.
    with lfgnn.create(path, effort="live", grid=shot.grid) as writer:
        for number in range(66):
            writer.append(pages[number % 3].astype(np.int16) - 900)
    yield path.read_bytes()
    keys: dict[str, Any] = {"pixel_size": 0.5, "metadata": {"fish": [3, None]}, "overwrite": True}
    with lfgnn.create(path, effort="live", grid=shot.grid, **keys) as writer:
        for number, page in enumerate(pages):
            writer.append(page, {"time": number / 4, "z": -number} if number else None)
            if number == 1:
                writer.flush()
                unclosed = path.read_bytes()
    yield from (unclosed, path.read_bytes())


def _of_files(path: Path) -> Iterator[bytes]:
    from PIL import Image

    shot = capture(12)
    for source in (lytro_source(shot.frame, shot.white), lytro_source(shot.frame, raw=True)):
        write_files(restore(source, path), overwrite=True)
        yield lfgnn.encode(lfgnn.read(path), grid=shot.grid)
    Image.fromarray(shot.frame.samples).save(picture := path.with_name("b.png"))
    yield lfgnn.encode(lfgnn.read(picture), grid=shot.grid, exact=True)


def take_apart(stream: bytes, indexed: bool = True) -> bytes:
    """The input that stands for `stream`. Unless it is `indexed`, it lacks the segments' sizes."""
    segments = []
    for container in lfgnn.open(stream).directory.containers():
        chunks = [container.chunk(number) or b"" for number in range(container.chunk_count)]
        for number, block in enumerate(chunks[: container.document.get("blocks", 0)]):
            if block.startswith(b"\1"):
                chunks[number] = b"\0" + packing.expand(block[1:], 1 << 20)
        document = {k: v for k, v in container.document.items() if indexed or k != "segments"}
        segments.append(SEPARATOR.join([packing.to_plain(document), *chunks]))
    return BREAK.join(segments)


def put_together(data: bytes) -> bytes:
    """The inverse of `take_apart`."""
    if SEPARATOR not in data:
        return data
    segments: list[bytes] = []
    try:
        for segment in data.split(BREAK):
            header, *chunks = segment.split(SEPARATOR)
            document = packing.from_plain(header)
            with contextlib.suppress(Exception):  # Its index follows the sizes, if it still can.
                document["segments"][:, 0] = list(map(len, segments))
            pieces = assemble(document, chunks, sum(map(len, segments)))
            if "pages" in str(document.get("frame")):
                pieces = _version_1(pieces[1], chunks)
            segments.append(b"".join(pieces))
    except (ValueError, LookupError, TypeError):  # No encoder can write it, as with NaN.
        return b""
    return b"".join(segments)


def _version_1(header: bytes, chunks: list[bytes]) -> list[bytes]:
    header = packing.compress(packing.to_plain(packing.unpack(header)))
    label = Label(1, len(header), zlib.crc32(header), len(header)).to_bytes()
    return [label, header, *chunks, header, label]  # One stripe is its own parity.


def mutate(data: bytes, change: Callable[[bytes], bytes], random: np.random.Generator) -> bytes:
    """`data` with `change` applied to one part. A scalar table is as likely as a large one."""
    segments = data.split(BREAK)
    which = random.integers(len(segments))
    parts, choice = segments[which].split(SEPARATOR), random.random()
    try:
        document = packing.from_plain(parts[0])
        if choice < 0.2 and (texts := sorted(document.keys() & {"metadata", "records"})):
            name = random.choice(texts)
            document[name] = np.frombuffer(change(document[name].tobytes()), np.uint8)
            parts[0] = packing.to_plain(document)
        elif choice < 0.5 and document.get("groups"):
            tables = document["groups"][0]["tables"]
            table = tables[random.choice(list(tables))]
            changed = change(table.tobytes()).ljust(table.nbytes, b"\0")
            table[...] = np.frombuffer(changed, table.dtype, table.size).reshape(table.shape)
            parts[0] = packing.to_plain(document)
        elif choice < 0.7 or len(parts) == 1:
            text, _, planes = parts[0].partition(b"\0")
            parts[0] = change(text) + b"\0" + planes
        elif choice < 0.8:  # Kept bytes must keep their length to be looked at.
            parts[1] = change(parts[1])[: len(parts[1])].ljust(len(parts[1]), b"\0")
        else:
            at = random.integers(1, len(parts))
            parts[at] = change(parts[at])
    except (lfgnn.LfgnnError, LookupError, TypeError, ValueError, AttributeError):
        return change(data)  # It no longer has the form of a stream.
    segments[which] = SEPARATOR.join(parts)
    return BREAK.join(segments)


def check(data: bytes) -> None:
    """Whatever a reader is asked, it answers or raises one of lfgnn's own errors."""
    with contextlib.suppress(lfgnn.LfgnnError):
        reader = lfgnn.open(put_together(data))
        summarise(reader)
        if max(math.prod(track.shape) for track in reader.header.tracks) > _MAX_SAMPLES:
            reader.frame_track.decoder(0)
            return
        questions: list[Callable[[], object]] = [
            reader.shading,
            lambda: summarise_run(reader.acquisition, reader.pages),
            reader.refresh,
            lambda: reader.view(0, 1, threads=1),
            lambda: reader.preview(threads=1),
            lambda: reader.region(0, 0, 1, 1, page=reader.pages // 2, threads=1),
            lambda: reader.array[..., -1:, ::3],
            lambda: _salvage(reader),
            lambda: _check_sidecars(reader),
        ]
        for question in questions:
            with contextlib.suppress(lfgnn.LfgnnError):
                question()


def _salvage(reader: lfgnn.Reader) -> None:
    restorer, nowhere = Restorer(reader, 1, salvage=True), cast(BinaryIO, Nowhere())
    with contextlib.suppress(lfgnn.LfgnnError):
        restorer.write_mosaic(nowhere, "npy")
        if reader.header.growing:  # Its records become OME-XML.
            restorer.write_mosaic(io.BytesIO(), "tiff")
    if reader.header.source.format != "none":
        restorer.write_source(nowhere)


def _check_sidecars(reader: lfgnn.Reader) -> None:
    paths = Restorer(reader).sidecars(Path("folder/out.RAW"))
    assert all(path.parent == Path("folder") and path.name.startswith("out") for path in paths)
