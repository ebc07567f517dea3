"""The peers as whole processes: `python -m benchmarks.peers JOB SOURCE TARGET THREADS BITS`.

They import nothing of lfgnn. They read and write bare .npy arrays, already in their best layout,
so they are spared the unpacking, hashing and repacking that lfgnn's processes do.
"""

import sys
from fractions import Fraction
from pathlib import Path

import numpy as np


def jxl_encode(source: Path, target: Path, threads: int, bits: int) -> None:
    """Lossless JPEG XL at effort 7."""
    from imagecodecs import jpegxl_encode

    options = {"lossless": True, "effort": 7, "bitspersample": bits, "numthreads": threads}
    target.write_bytes(jpegxl_encode(np.load(source), **options))  # type: ignore[arg-type]


def jxl_decode(source: Path, target: Path, threads: int, bits: int) -> None:
    """The inverse of `jxl_encode`."""
    from imagecodecs import jpegxl_decode

    np.save(target, jpegxl_decode(source.read_bytes(), numthreads=threads))


def x265_encode(source: Path, target: Path, threads: int, bits: int) -> None:
    """x265 medium on the 4:0:0 mosaic, at QP 16, with its wavefront threads."""
    import av

    mosaic = np.load(source)
    mosaic = np.ascontiguousarray(mosaic >> max(bits - 12, 0))
    depth = min(bits + bits % 2, 12)
    context = av.CodecContext.create("libx265", "w")
    assert isinstance(context, av.VideoCodecContext)
    context.height, context.width = mosaic.shape
    context.time_base = Fraction(1, 25)
    context.pix_fmt = "gray" if depth == 8 else f"gray{depth}le"
    parameters = f"qp=16:ipratio=1:keyint=1:pools={threads}:frame-threads=1:log-level=error"
    context.options = {"preset": "medium", "tune": "psnr", "x265-params": parameters}
    frame = av.VideoFrame.from_ndarray(
        mosaic.astype("u1" if depth == 8 else "<u2"), context.pix_fmt
    )
    target.write_bytes(b"".join(map(bytes, context.encode(frame) + context.encode(None))))


if __name__ == "__main__":
    job, source, target, threads, bits = sys.argv[1:]
    globals()[job](Path(source), Path(target), int(threads), int(bits))
