"""`effort=live` beside its peers, in one process: `python -m benchmarks.live frames|zarr FILE...`.

`frames` compares the engine alone on each file, and `zarr` the Zarr codec on one recording.
Every size is that of bytes which were decoded and compared.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

import lfgnn
from benchmarks.measure import table
from lfgnn.codec.engine import Options, Sensor
from lfgnn.codec.pipeline.tracks import group_pages
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream.packing import pack

_ROUNDS = 3


def _timed(work: Callable[[], Any], clock: Callable[[], float]) -> tuple[Any, float]:
    """The result, and the median time of some rounds after one that loads the kernels."""
    result, times = work(), []
    for _ in range(_ROUNDS):
        start = clock()
        work()
        times.append(clock() - start)
    return result, float(np.median(times))


def _speeds(samples: int, *seconds: float) -> str:
    return " / ".join(f"{samples / each / 1e6:.0f}" for each in seconds)


def _live(pages: np.ndarray, frame: lfgnn.Frame) -> list[str]:
    """Bits a sample with the tables, and million samples a CPU second each way with the fit."""
    engine, sensor = ENGINES["live"], Sensor(frame.shape, frame.bits, frame.bayer, None, len(pages))
    options = Options(codec="archive", effort="live", threads=1)
    coded, encoding = _timed(partial(engine.encode, pages, sensor, options), time.thread_time)
    decoder, out = engine.open(sensor, coded.tables), np.empty(pages.shape, np.uint16)
    work = partial(decoder.decode, range(len(coded.chunks)), coded.chunks.__getitem__, out, 1)
    _, decoding = _timed(work, time.thread_time)
    _check(out, pages)
    size = len(pack(coded.tables)) + sum(map(len, coded.chunks))
    return [f"{8 * size / pages.size:.3g}", _speeds(pages.size, encoding, decoding)]


def _peer(planes: list[np.ndarray], encode: Any, decode: Any) -> list[str]:
    start = time.thread_time()
    streams = list(map(encode, planes))
    middle = time.thread_time()
    decoded = list(map(decode, streams))
    end, samples = time.thread_time(), sum(plane.size for plane in planes)
    for ours, theirs in zip(planes, decoded, strict=True):
        _check(theirs, ours)
    bps = 8 * sum(map(len, streams)) / samples
    return [f"{bps:.3g}", _speeds(samples, middle - start, end - middle)]


def frames(paths: list[Path]) -> str:
    """Each file's first group. The peers get each page alone, and each colour as a plane."""
    rows = []
    for path in paths:
        frame = lfgnn.read(path)
        pages = np.ascontiguousarray(frame.pages[: group_pages(ENGINES["live"], frame.shape)])
        by = 1 if frame.bayer == "none" else 2
        planes = [page[y::by, x::by].copy() for page in pages for y, x in np.ndindex(by, by)]
        jpeg_ls = _peer(planes, imagecodecs.jpegls_encode, imagecodecs.jpegls_decode)
        jxl = partial(imagecodecs.jpegxl_encode, lossless=True, effort=3, numthreads=1)
        jpeg_xl = _peer(planes, jxl, partial(imagecodecs.jpegxl_decode, numthreads=1))
        shape = "×".join(map(str, pages.shape[len(pages) == 1 :]))
        rows.append([path.name, shape, *_live(pages, frame), *jpeg_ls, *jpeg_xl])
    names = ("live", "JPEG-LS", "JPEG XL effort 3")
    return table(["", "shape", *(cell for n in names for cell in (f"{n}, bps", "speed"))], rows)


def zarr_codecs(paths: list[Path], chunk_pages: int = 16) -> str:
    """Arrays in memory, on all cores. Speeds are million samples a second of wall time."""
    import zarr
    from zarr.codecs import BloscCodec

    from lfgnn.plugins.zarr_codec import LfgnnCodec

    blosc = BloscCodec(cname="zstd", clevel=5, shuffle="bitshuffle")
    codecs: dict[str, dict[str, Any]] = {
        "Blosc, zstd 5, bit shuffle": {"compressors": blosc},
        "lfgnn": {"serializer": LfgnnCodec(), "compressors": None},
    }
    zarr.registry.register_codec("lfgnn", LfgnnCodec)
    data, rows = lfgnn.read(paths[0]).pages, []
    for side in (max(data.shape[1:]), 256):
        chunks = (chunk_pages, *(min(side, length) for length in data.shape[1:]))
        for name, keys in codecs.items():
            array = zarr.create_array({}, shape=data.shape, dtype=data.dtype, chunks=chunks, **keys)
            _, writing = _timed(partial(array.__setitem__, ..., data), time.perf_counter)
            decoded, reading = _timed(partial(array.__getitem__, ...), time.perf_counter)
            _check(decoded, data)
            bps = f"{8 * array.nbytes_stored() / data.size:.3g}"
            rows.append(
                ["×".join(map(str, chunks)), name, bps, _speeds(data.size, writing, reading)]
            )
    return table(["chunks", "codec", "bps", "write / read"], rows)


def _check(decoded: np.ndarray, samples: np.ndarray) -> None:
    if not np.array_equal(decoded, samples):
        raise SystemExit("a codec did not restore the samples")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.live", description=__doc__)
    parser.add_argument("part", choices=["frames", "zarr"])
    parser.add_argument("files", nargs="+", type=Path)
    given = parser.parse_args()
    print({"frames": frames, "zarr": zarr_codecs}[given.part](given.files))
