"""What must run inside a process: `python -m benchmarks.inside JOB ARGUMENT…` prints JSON."""

import hashlib
import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import lfgnn


def simulate(path: str, height: str, width: str) -> None:
    """Write a simulated Illum-type container of any size."""
    from lfgnn.codec.pipeline.restoring import write_files
    from lfgnn.io.lytro.writer import lytro_source
    from lfgnn.io.source import restore
    from lfgnn.optics.simulation import simulator

    design = simulator.Design((int(height), int(width)), scene="leaves")
    frame = simulator.simulate(0, design).frame
    write_files(restore(lytro_source(frame), path), overwrite=True)


def lay_out(path: str, folder: str) -> dict[str, Any]:
    """Write the peers' inputs. JPEG XL gets the layout that is smallest on the frame's middle."""
    from imagecodecs import jpegxl_encode

    from lfgnn.evaluation.methods.lossless import layouts

    frame = lfgnn.read(path)
    mosaic = frame.pages[0]
    top, left = (max(side // 2 - 512, 0) & ~1 for side in frame.shape)
    middle = np.ascontiguousarray(mosaic[top : top + 1024, left : left + 1024])
    sizes = {
        name: len(jpegxl_encode(picture, lossless=True, effort=7, bitspersample=frame.bits))
        for name, picture, _ in layouts(middle, frame.bayer)
    }
    best = min(sizes, key=sizes.__getitem__)
    np.save(Path(folder, "mosaic.npy"), mosaic)
    pictures = {name: picture for name, picture, _ in layouts(mosaic, frame.bayer)}
    np.save(Path(folder, "jxl.npy"), pictures[best])
    return {"layout": best, "bits": frame.bits, "shape": frame.shape}


def simulate_microscope(path: str, height: str, width: str) -> None:
    """Write a simulated microscope's frame as a TIFF file."""
    import tifffile

    from lfgnn.optics.simulation.simulator import Design, simulate

    design = Design.microscope("cells", shape=(int(height), int(width)))
    tifffile.imwrite(path, simulate(0, design).frame.samples)


def survey_recording(path: str, page: str | None = None) -> dict[str, Any]:
    """The shape, the depth and the hash of a TIFF file's samples, or of one page's."""
    from benchmarks.recording_peers import Pages

    pages, digest, largest = Pages(path), hashlib.sha256(), 1
    numbers = range(len(pages)) if page is None else [int(page)]
    for samples in map(pages.__getitem__, numbers):
        digest.update(samples.data)
        largest = max(largest, int(samples.max()))
    # libjxl's wrapper would take 16-bit words of fewer than 9 bits for bytes.
    bits = max(largest.bit_length(), 8 * pages.dtype.itemsize - 7)
    return {"shape": [len(numbers), *pages.shape], "bits": bits, "sha256": digest.hexdigest()}


def repeat_recording(path: str, target: str, count: str, side: str) -> None:
    """Write `count` pages, going round the recording. A `side` other than 0 crops them."""
    from benchmarks.recording_peers import Pages, write_pages

    pages, crop = Pages(path), slice(int(side) or None)
    write_pages(target, (pages[n % len(pages)][crop, crop] for n in range(int(count))))


def one_view(stream: str, threads: str) -> dict[str, float]:
    """One view against all samples. Each view gets a fresh reader, which has no base layer yet."""

    def view(down: int, right: int) -> int:
        with lfgnn.open(stream) as reader:
            reader.view(down, right, threads=int(threads))
            return reader.bytes_read

    views = [(0, 0), (2, -3), (-4, 1), (1, 4), (-3, -3)]
    most_read = max(view(*offset) for offset in views)
    # Other views than those just read, whose filters the process would still have.
    one = statistics.median(_seconds(view, right + 1, down) for down, right in views)
    whole = _seconds(lfgnn.decode, stream, threads=int(threads))
    return {"view": one, "all": whole, "read": most_read / Path(stream).stat().st_size}


def scaling(path: str, stream: str, threads: str) -> dict[str, list[float]]:
    """Seconds at one thread and at `threads` to decode `stream`, and to encode it again."""
    frame, data = lfgnn.read(path), Path(stream).read_bytes()
    reader = lfgnn.open(data)
    keys: dict[str, Any] = {"codec": reader.codec, "grid": reader.grid, **reader.header.quality}
    bare = lfgnn.Frame(frame.samples, frame.bits, frame.bayer, frame.camera)
    corner = lfgnn.Frame(frame.samples[:256, :256], frame.bits, frame.bayer, frame.camera)
    lfgnn.decode(lfgnn.encode(corner, **keys))  # Loads the kernels.
    counts = (1, int(threads))
    return {
        "encode": [_afresh(lfgnn.encode, bare, **keys, threads=count) for count in counts],
        "decode": [_afresh(lfgnn.decode, data, threads=count) for count in counts],
    }


def _afresh(work: Callable[..., object], *arguments: Any, **keys: Any) -> float:
    """Seconds, without the lifting filters that the run before derived."""
    from lfgnn.codec.lifting.paper.filter_cache import cache_for

    cache_for(b"none")
    return _seconds(work, *arguments, **keys)


def _seconds(work: Callable[..., object], *arguments: Any, **keys: Any) -> float:
    start = time.perf_counter()
    work(*arguments, **keys)
    return time.perf_counter() - start


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
