"""Times `Lifting` on point clouds of two sizes. Ten times the nodes may take 15 times as long."""

import statistics
import time

import torch
from scipy.spatial import KDTree

from benchmarks.measure import machine, table
from lfgnn.nn.paper import Lifting

SIZES, NEIGHBOURS, ROUNDS, MOST = (5_000, 50_000), 8, 3, 15


def measure(size: int) -> tuple[float, float]:
    """Give the CPU seconds to design, apply and invert a transform, and the largest error."""
    points = torch.rand(size, 3)
    found = KDTree(points).query(points, NEIGHBOURS + 1)
    distances, nearest = (torch.as_tensor(part[:, 1:]) for part in found)
    edges = torch.stack([torch.arange(size).repeat_interleave(NEIGHBOURS), nearest.flatten()])
    weights = torch.exp(-((distances / distances.mean()) ** 2)).flatten().float()
    start = time.process_time()
    lifting = Lifting(edges, weights, size)
    back = lifting.inverse(lifting(points))
    return time.process_time() - start, float((back - points).abs().max())


def main() -> None:
    """Print the medians, and fail if the cost is not linear or the transform does not invert."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    measure(100)
    runs = list(zip(*([measure(size) for size in SIZES] for _ in range(ROUNDS)), strict=True))
    seconds = [statistics.median(each for each, _ in run) for run in runs]
    errors = [max(error for _, error in run) for run in runs]
    rows = [(n, f"{s:.2f}", f"{e:.1e}") for n, s, e in zip(SIZES, seconds, errors, strict=True)]
    print(f"{machine(1)}\n\n{table(['nodes', 'CPU seconds', 'largest error'], rows)}")
    print(f"\nratio: {seconds[1] / seconds[0]:.1f}, of at most {MOST}")
    if seconds[1] > MOST * seconds[0] or max(errors) > 1e-5:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
