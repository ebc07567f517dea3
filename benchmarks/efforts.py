"""What `effort=max` gains and costs in `tuned` and `layered`: `python -m benchmarks.efforts FILE…`.

Each frame is coded as `--experiment` has it. Rates are of whole streams, and each PSNR is that of
the decoded mosaic. The two efforts decode in turn, and a ratio is of their CPU times on one thread.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple, TypeVar

from omegaconf import OmegaConf

import lfgnn
from benchmarks.measure import table
from lfgnn.cli.compose import CONF
from lfgnn.evaluation.metrics import bd_psnr, bd_rate, psnr
from lfgnn.evaluation.scene import Form, Scene, store_scenes
from lfgnn.viewer.subject import Hints

Result = TypeVar("Result")
_EFFORTS = "default", "max"


class Point(NamedTuple):
    """Both efforts at one quality. Times are those of `max` over the default's."""

    sizes: list[int]
    decibels: list[float]
    encoding: float
    decoding: float


def _timed(job: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def measure(scene: Scene, codec: str, qp: float | None, rounds: int) -> Point:
    """The ratio of the decoding times is the median of so many rounds."""
    frame, grid = scene.frame, scene.raster.grid
    encode = partial(lfgnn.encode, frame, codec, qp=qp, grid=grid)
    streams, times = zip(*(_timed(partial(encode, effort=e)) for e in _EFFORTS), strict=True)
    decibels = [psnr(frame.samples, lfgnn.decode(each).samples, frame.bits) for each in streams]
    ratios = []
    for _ in range(rounds):
        usual, most = (_timed(partial(lfgnn.decode, each, threads=1))[1] for each in streams)
        ratios.append(most / usual)
    return Point(list(map(len, streams)), decibels, times[1] / times[0], median(ratios))


def row(scene: Scene, codec: str, qps: list[float], rounds: int) -> list[str]:
    """BD-PSNR, BD-rate, the change of the lossless size, and the ratios of times."""
    *lossy, exact = points = [measure(scene, codec, qp, rounds) for qp in (*qps, None)]
    usual, most = ([(point.sizes[n], point.decibels[n]) for point in lossy] for n in range(2))
    decoding = [point.decoding for point in points]
    return [
        f"{bd_psnr(usual, most):+.2f} dB",
        f"{bd_rate(usual, most):+.1f} %",
        f"{100 * (exact.sizes[1] / exact.sizes[0] - 1):+.1f} %",
        f"{median(point.encoding for point in points):.1f}",
        f"{mean(decoding):.2f} ({max(decoding):.2f})",
    ]


def main() -> None:
    """Print a row for each frame and codec."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--white", type=Path)
    parser.add_argument("--experiment", default="instruments", help="a file in conf/experiment")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    keys = OmegaConf.load(CONF / "experiment" / f"{given.experiment}.yaml")
    chosen = partial(OmegaConf.select, keys)
    form = Form(chosen("domain", default="display"), chosen("crop"), chosen("depth"))
    head = ["frame", "codec", "BD-PSNR", "BD-rate", "lossless", "encoding", "decoding (worst)"]
    print(table(head, []), flush=True)
    for file in given.files:
        with tempfile.TemporaryDirectory() as folder:
            scene = store_scenes(file, Hints(given.white), [form], Path(folder), 1)[form].load()
        qps = (scene.frame.bits == 8 and chosen("qps_at_8_bits")) or chosen("qps")
        for codec in ("tuned", "layered"):
            cells = [file.stem, f"`{codec}`", *row(scene, codec, list(qps), given.rounds)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
