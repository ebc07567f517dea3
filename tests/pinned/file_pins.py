"""Pinned streams of whole files, one for each way in which a file is put together again.

`files/hashes.json` has the SHA-256 of each source file, or null where its samples were compressed,
so that it comes back in other bytes.
"""

import hashlib
import io
import json
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

import lfgnn
from fuzz import image_samples
from fuzz.samples import capture
from lfgnn.codec.pipeline import encoding
from lfgnn.codec.pipeline.restoring import write_files
from lfgnn.codec.stream import parity
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import restore

FILES = Path(__file__).parent / "files"
ENDINGS = {b"II": "tif", b"MM": "tif", b"\x93N": "npy", b"\x89P": "png", b"\xff\xd8": "jpg"}
ENDINGS |= {b"BM": "bmp", b"P5": "pgm", b"P2": "pgm"}
HEADERLESS = {
    "pages.raw": {"shape": (35, 96), "dtype": ">u2", "skip": 4},
    "stored.raw": {"shape": (5, 96), "dtype": ">f4", "skip": 4},
}


def long_recording():
    """Pages for two groups."""
    return np.random.default_rng(7).poisson(np.arange(96).reshape(8, 12) * 9, (70, 8, 12))


def sources(scratch):
    tifffile.imwrite(stack := io.BytesIO(), long_recording().astype(np.uint16), imagej=True)
    for number, content in enumerate([stack.getvalue(), *image_samples.files()]):
        path = scratch / f"{number:02}.{ENDINGS[content[:2]]}"
        path.write_bytes(content)
        yield path
    picture, text = long_recording().astype(np.uint16).reshape(70, 96), PngImagePlugin.PngInfo()
    text.add_text("Comment", "pinned")
    Image.fromarray(picture).save(scratch / "compressed.png", pnginfo=text, compress_level=1)
    tifffile.imwrite(scratch / "compressed.tif", picture, compression="lzw", description="pinned")
    yield from sorted(scratch.glob("compressed.*"))
    shot = capture(12)
    write_files(restore(lytro_source(shot.frame, shot.white), scratch / "shot.lfr"), False)
    yield scratch / "shot.lfr"
    np.save(scratch / "wide.npy", picture.astype(np.int32) - 70_000)
    yield scratch / "wide.npy"
    tags = [(50706, "B", 4, (1, 7, 1, 0)), (50975, "H", 1, 2), (52547, "H", 1, 3)]
    tifffile.imwrite(scratch / "interleaved.dng", picture, extratags=tags, metadata=None)
    yield scratch / "interleaved.dng"
    tifffile.imwrite(scratch / "floats.tif", (picture - np.float32(40)), byteorder=">")
    yield scratch / "floats.tif"
    options = {"compression": "zlib", "predictor": True, "description": "pinned"}
    tifffile.imwrite(scratch / "predicted.tif", picture.astype(np.float32), **options)
    yield scratch / "predicted.tif"
    (scratch / "pages.raw").write_bytes(b"head" + picture.astype(">u2").tobytes() + b"tail")
    yield scratch / "pages.raw"
    (scratch / "stored.raw").write_bytes(
        b"head" + (-(picture[:10] // 200.0)).astype(">f4").tobytes()
    )
    yield scratch / "stored.raw"
    with h5py.File(scratch / "chunks.h5", "w") as file:
        file.create_dataset("pages", data=picture.reshape(3, 35, 64), chunks=(2, 16, 24))
        file["channels"] = picture.reshape(35, 48, 4)
    yield scratch / "chunks.h5"
    tiles = iter([picture[:32, :32], None, picture[32:64, :32], None])
    tifffile.imwrite(scratch / "sparse.tif", tiles, shape=(64, 64), dtype="u2", tile=(32, 32))
    yield scratch / "sparse.tif"
    np.save(path := scratch / "parity.npy", picture)
    path.write_bytes(path.read_bytes() + np.random.default_rng(8).bytes(6000))
    # These two get the layout of a large stream, which would otherwise make them stored files.
    with (
        mock.patch.object(parity, "LARGE_STREAM", 0),
        mock.patch.object(encoding, "_SLACK_BYTES", 1 << 20),
    ):
        yield path
        np.save(scratch / "padded.npy", picture[:20])
        yield scratch / "padded.npy"


def pin_files(scratch):
    FILES.mkdir(exist_ok=True)
    listing = FILES / "hashes.json"
    hashes = json.loads(listing.read_text()) if listing.exists() else {}
    for source in sources(scratch):
        if not (path := FILES / f"{source.name}.lfg").exists():
            frame = lfgnn.read(source, **HEADERLESS.get(source.name, {}))
            path.write_bytes(lfgnn.encode(frame, effort="live"))
            with lfgnn.open(path) as reader:
                exact = reader.header.source.exact
            hashes[source.name] = hashlib.sha256(source.read_bytes()).hexdigest() if exact else None
    if not (path := FILES / "created.lfg").exists():  # It has a segment for each group.
        with lfgnn.create(path, effort="live") as writer:
            for page in long_recording():
                writer.append(page.astype(np.int16) - 300)
    if not (path := FILES / "annotated.lfg").exists():
        with lfgnn.create(path, effort="live", pixel_size=0.1625, metadata={"fish": 3}) as writer:
            for number, page in enumerate(long_recording()):
                writer.append(page, {"time": number / 4} if number % 2 else None)
                if number == 2:
                    writer.flush()
    listing.write_text(json.dumps(hashes, indent=2, sort_keys=True) + "\n")
