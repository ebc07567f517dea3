"""The peers on a recording, as whole processes that import nothing of lfgnn.

    python -m benchmarks.recording_peers encode|decode CODEC SOURCE TARGET THREADS BITS

Each thread reads and codes one page at a time, so memory does not grow with the recording. A stream
is a line of JSON, and then each page behind its length. It has no checksums, and keeps no tags.
"""

import json
import math
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile


def encoder(codec: str, bits: int) -> Callable[[np.ndarray], Any]:
    """A function from a page to its bytes, which uses one thread."""
    if codec == "jpegls":
        return imagecodecs.jpegls_encode
    if codec == "blosc":
        keys: dict[str, Any] = {"compressor": "zstd", "shuffle": "bitshuffle", "numthreads": 1}
        code: Any = imagecodecs.blosc_encode
        return lambda page: code(page, 5, typesize=page.itemsize, **keys)
    keys = {"lossless": True, "effort": int(codec.removeprefix("jxl")), "numthreads": 1}
    return lambda page: imagecodecs.jpegxl_encode(page, bitspersample=bits, **keys)


def decoder(codec: str, shape: list[int], dtype: str) -> Callable[[bytes], np.ndarray]:
    """The inverse of `encoder`."""
    if codec == "jpegls":
        return imagecodecs.jpegls_decode
    if codec == "blosc":
        return lambda data: np.ndarray(shape, dtype, imagecodecs.blosc_decode(data, numthreads=1))
    return lambda data: imagecodecs.jpegxl_decode(data, numthreads=1)


class Pages:
    """The pages of a TIFF file's first series, which threads may read at once."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._file = tifffile.TiffFile(path)
        self._file.filehandle.set_lock(True)
        series = self._file.series[0]
        self.shape, self.dtype = series.shape[-2:], series.dtype
        self._count, self._start = math.prod(series.shape[:-2]), series.dataoffset
        self._pages: list[Any] = list(series) if self._start is None else []

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> np.ndarray:
        if self._start is None:
            return np.asarray(self._pages[number].asarray(maxworkers=1))
        page = np.empty(self.shape, self.dtype.newbyteorder(self._file.byteorder))
        os.preadv(self._file.filehandle.fileno(), [page.data], self._start + number * page.nbytes)
        return page.astype(self.dtype, copy=False)


def write_pages(path: str | os.PathLike[str], pages: Iterable[np.ndarray]) -> None:
    """Write a plain BigTIFF file."""
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for page in pages:
            tiff.write(page, contiguous=True, photometric="minisblack")


def _in_order(work: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
    """`map`, with the threads kept a few items ahead."""
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Any]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def encode(codec: str, source: str, target: str, threads: int, bits: int) -> None:
    """A TIFF recording to a stream."""
    pages, code = Pages(source), encoder(codec, bits)
    with Path(target).open("wb") as out:
        out.write(json.dumps([len(pages), pages.shape, pages.dtype.name]).encode() + b"\n")
        for data in _in_order(lambda number: code(pages[number]), range(len(pages)), threads):
            out.writelines([len(data).to_bytes(4), data])


def decode(codec: str, source: str, target: str, threads: int, bits: int) -> None:
    """The inverse of `encode`."""
    with Path(source).open("rb") as stream:
        count, shape, dtype = json.loads(stream.readline())
        chunks = (stream.read(int.from_bytes(stream.read(4))) for _ in range(count))
        write_pages(target, _in_order(decoder(codec, shape, dtype), chunks, threads))


if __name__ == "__main__":
    job, codec, source, target, threads, bits = sys.argv[1:]
    {"encode": encode, "decode": decode}[job](codec, source, target, int(threads), int(bits))
