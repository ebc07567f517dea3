"""The tables of docs/archive-codec.md: `python -m benchmarks.archive_rates FILE…`.

Every rate is that of a whole stream which was decoded again, or of a peer at its best.
"""

import argparse
from pathlib import Path

import imagecodecs
import numpy as np

import lfgnn
from benchmarks.measure import table
from lfgnn.codec.archive.fit.efforts import EFFORTS
from lfgnn.evaluation.methods.lossless import layouts
from lfgnn.evaluation.metrics import psnr
from lfgnn.io.frame import Frame
from lfgnn.support.parallel import thread_count

Point = tuple[float, float]
QPS = (2, 12, 22)
BOUNDS = (("max_error", 1), ("max_error", 4), ("noise", 1), ("noise", 2))


def archive(frame: Frame, threads: int, **settings: object) -> Point:
    """The bps and the PSNR of one stream."""
    stream = lfgnn.encode(frame, "archive", threads=threads, **settings)  # type: ignore[arg-type]
    decoded = lfgnn.decode(stream, threads=threads).samples
    return 8 * len(stream) / decoded.size, psnr(frame.samples, decoded, frame.bits)


def jpeg_xl(frame: Frame, threads: int) -> float:
    """The bps of lossless JPEG XL at effort 9, on the best of its layouts."""
    streams = (
        imagecodecs.jpegxl_encode(
            picture, lossless=True, effort=9, bitspersample=frame.bits, numthreads=threads
        )
        for _, picture, _ in layouts(frame.samples, frame.bayer)
    )
    return 8 * min(map(len, streams)) / frame.samples.size


def lossless_row(frame: Frame, threads: int, peers: bool) -> list[str]:
    """JPEG XL's rate, and each effort's."""
    theirs = jpeg_xl(frame, threads) if peers else None
    row = [f"{theirs:.3f}" if theirs else "not run"]
    for effort in EFFORTS:
        bps, decibels = archive(frame, threads, effort=effort)
        if np.isfinite(decibels):
            raise SystemExit(f"effort={effort} did not restore the samples")
        row.append(f"{bps:.3f}" + (f" ({100 * (bps / theirs - 1):+.1f} %)" if theirs else ""))
    return row


def lossy_row(frame: Frame, threads: int, peers: bool) -> list[str]:
    """The point of each QP."""
    return [_cell(archive(frame, threads, qp=qp)) for qp in QPS]


def bounded_row(frame: Frame, threads: int, peers: bool) -> list[str]:
    """The point of each bound."""
    return [_cell(archive(frame, threads, **{key: value})) for key, value in BOUNDS]


def _cell(point: Point) -> str:
    bps, decibels = point
    return f"{bps:.3f}, " + (f"{decibels:.2f}" if np.isfinite(decibels) else "lossless")


TABLES = {
    "lossless": (lossless_row, ["JPEG XL effort 9", *(f"`{effort}`" for effort in EFFORTS)]),
    "lossy": (lossy_row, [f"`qp={qp}`" for qp in QPS]),
    "bounded": (bounded_row, [f"`{key}={value}`" for key, value in BOUNDS]),
}


def main() -> None:
    """Print one table, with a row for each file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--table", choices=TABLES, default="lossless")
    parser.add_argument("--bayer", help="for images that do not say")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--no-peers", action="store_true", help="they take most of the time")
    options = parser.parse_args()
    (measure, head), threads = TABLES[options.table], thread_count(options.threads)
    rows = [
        [path.stem, *measure(lfgnn.read(path, options.bayer), threads, not options.no_peers)]
        for path in options.files
    ]
    print(table(["frame", *head], rows))


if __name__ == "__main__":
    main()
