"""What each tool of `tuned` and `layered` gains and costs: `python -m benchmarks.ablation FILE…`.

Tools are switched off in the shipped tables, with no new training. Each row adds one to the last.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import lfgnn
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.layout import GUIDES
from lfgnn.codec.model import Model, shipped_model
from lfgnn.evaluation.metrics import bd_psnr
from lfgnn.io.whites import find_white
from lfgnn.optics.calibration.finding import calibrate
from lfgnn.optics.rendering.tone import to_display

_QPS = (10, 16, 22, 28)


def ladder() -> dict[str, Tables]:
    """The tables of each row."""
    paper, tuned = shipped_model("intra_lglt").tables, shipped_model("tuned").tables
    no_trellis = tuned | {"trellis": np.array([1, 0, 0])}
    no_regression = no_trellis | {"ridge": np.array(1 << 20)}
    scale_alone = np.arange(GUIDES + 2) > GUIDES
    closed = {"weights2": tuned["weights2"] * scale_alone[:, None]}
    closed["biases2"] = tuned["biases2"] * scale_alone
    return {
        "`intra_lglt`": paper,
        "trained kernel, graphs and taps; three levels": paper
        | {k: tuned[k] for k in paper.keys() & tuned},
        "the network's scales in place of AGP; indices chosen for rate": no_regression | closed,
        "means from the guides: other colours and shading": no_regression,
        "the running regression": no_trellis,
        "the trellis: `tuned`": tuned,
        "the base layer: `layered`": shipped_model("layered").tables,
    }


def measure(
    frame: lfgnn.Frame, grid: lfgnn.Grid, tables: Tables
) -> tuple[list[tuple[float, float]], float]:
    """The (bps, PSNR) of real decoded streams, and the CPU seconds that decoding them took."""
    points, seconds = [], 0.0
    for qp in _QPS:
        stream = lfgnn.encode(frame, model=Model("ablation", tables), qp=qp, grid=grid)
        start = time.process_time()
        decoded = lfgnn.decode(stream, threads=1).samples
        seconds += time.process_time() - start
        error = np.mean((decoded - frame.samples.astype(float)) ** 2)
        points.append(
            (8 * len(stream) / decoded.size, 10 * np.log10((2**frame.bits - 1) ** 2 / error))
        )
    return points, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--white", type=Path)
    parser.add_argument("--bayer")
    parser.add_argument("--domain", choices=("display", "sensor"), default="display")
    parser.add_argument("--ends", action="store_true", help="only the rows that are codecs")
    arguments = parser.parse_args()
    rows = {name: tables for name, tables in ladder().items() if "`" in name or not arguments.ends}
    curves: dict[str, list[list[tuple[float, float]]]] = {name: [] for name in rows}
    seconds = dict.fromkeys(rows, 0.0)
    for file in arguments.files:
        frame = lfgnn.read(file, arguments.bayer)
        white = find_white(arguments.white, frame) if arguments.white else None
        grid = calibrate(frame, white).grid
        frame = to_display(frame, grid, white) if arguments.domain == "display" else frame
        for name, tables in rows.items():
            points, taken = measure(frame, grid, tables)
            curves[name].append(points)
            seconds[name] += taken
    first = next(iter(rows))
    print(f"| adds | {' | '.join(file.stem for file in arguments.files)} | time to decode |")
    print("| --- |" + " ---: |" * (len(arguments.files) + 1))
    for name in rows:
        gains = [bd_psnr(*pair) for pair in zip(curves[first], curves[name], strict=True)]
        cells = " | ".join("no overlap" if gain is None else f"{gain:+.2f}" for gain in gains)
        print(f"| {name} | {cells} | {seconds[name] / seconds[first]:.2f} × |")


if __name__ == "__main__":
    main()
