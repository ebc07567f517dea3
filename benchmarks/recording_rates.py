"""Rates on recordings that fit in memory: `python -m benchmarks.recording_rates RUN.tif…`.

Every size is that of bytes which were decoded and compared. No side keeps the file's tags.
"""

import io
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import imagecodecs
import numpy as np

import lfgnn
from benchmarks.measure import table
from benchmarks.recording_peers import decoder, encoder
from lfgnn.codec.pipeline.encoding import encode_frame
from lfgnn.codec.pipeline.settings import Settings

_GROUP = 64


def paged(codec: str, pages: np.ndarray, bits: int) -> int:
    """Return the bytes of a picture codec, page by page."""
    coded = list(map(encoder(codec, bits), pages))
    _check(pages, list(map(decoder(codec, [*pages.shape[1:]], pages.dtype.name), coded)))
    return sum(map(len, coded))


def blosc(pages: np.ndarray) -> int:
    """Return the bytes of zstd 9 on groups of pages, with the better of Blosc's two shuffles."""
    code: Any = imagecodecs.blosc_encode
    groups, sizes = np.split(pages, range(_GROUP, len(pages), _GROUP)), []
    for shuffle in ("shuffle", "bitshuffle"):
        keys = {"compressor": "zstd", "shuffle": shuffle, "typesize": pages.itemsize}
        coded = [code(group, 9, **keys) for group in groups]
        back = b"".join(map(imagecodecs.blosc_decode, coded))
        _check(pages, np.ndarray(pages.shape, pages.dtype, back))
        sizes.append(sum(map(len, coded)))
    return min(sizes)


def ffv1(pages: np.ndarray, bits: int) -> int:
    """Return the bytes of FFV1's packets, with the range coder and its better set of contexts."""
    depth = next(depth for depth in (8, 10, 12, 14, 16) if depth >= bits)
    layout, sizes = "gray" if depth == 8 else f"gray{depth}le", []
    pages = pages.astype(np.uint8 if depth == 8 else np.uint16)
    for context in "01":
        with av.open(file := io.BytesIO(), "w", "nut") as out:
            options = {"coder": "range_tab", "context": context, "g": str(_GROUP)}
            video: Any = out.add_stream("ffv1", options=options)
            (video.height, video.width), video.pix_fmt = pages.shape[1:], layout
            for page in pages:
                out.mux(video.encode(av.VideoFrame.from_ndarray(page, layout)))
            out.mux(video.encode())
        with av.open(io.BytesIO(file.getvalue()), "r") as back:
            packets: list[Any] = list(back.demux())
            _check(pages, [frame.to_ndarray() for packet in packets for frame in packet.decode()])
        sizes.append(sum(packet.size for packet in packets))
    return min(sizes)


def _check(pages: np.ndarray, decoded: Any) -> None:
    if not np.array_equal(pages, decoded):
        raise SystemExit("a codec did not restore the samples")


def cells(path: Path) -> Iterator[str]:
    """Yield one recording's row."""
    read = lfgnn.read(path)
    pages, bits = read.samples, read.bits
    frame = lfgnn.Frame(pages, bits)
    narrow = pages.astype(np.uint8) if bits <= 8 else pages
    sizes = [blosc(narrow), paged("jpegls", narrow, bits), ffv1(pages, bits)]
    sizes.append(min(paged(f"jxl{effort}", narrow, bits) for effort in (3, 7, 9)))
    for effort in ("live", "default"):
        sizes.append(len(stream := lfgnn.encode(frame, effort=effort)))
        _check(pages, lfgnn.decode(stream).samples)
    lossy = [encode_frame(frame, Settings(effort=each, noise=1)) for each in ("live", "default")]
    for each in lossy:
        lfgnn.decode(each.data)  # This checks the stream's hash.
    yield from (path.stem, "×".join(map(str, pages.shape)))
    yield from (f"{8 * size / pages.size:.2f}" for size in [*sizes, *(each.size for each in lossy)])
    yield f"{lossy[-1].bias or 0:+.3f}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    head = ["recording", "pages×height×width", "Blosc", "JPEG-LS", "FFV1", "JPEG XL"]
    head += ["`live`", "default", "`live`, `noise=1`", "default, `noise=1`", "its bias, σ"]
    print(table(head, [list(cells(Path(name))) for name in sys.argv[1:]]))
