"""Times lfgnn against its peers on single frames, and prints Markdown tables."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import tables
from benchmarks.jobs import ILLUM, Bench
from benchmarks.measure import machine

# Each part, and whether it is quick enough to repeat in every round.
PARTS = {
    "instruments": (tables.instruments, True),
    "view": (tables.view, True),
    "start": (tables.start, True),
    "threads": (tables.threads, False),
    "first-run": (tables.first_run, False),
    "hot-loops": (tables.hot_loops, False),
    "growth": (tables.growth, False),
}
USUAL = [*tables.PAIRS, "instruments", "view", "start", "threads"]


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("frame", nargs="?", type=Path, help="by default, a simulated Illum frame")
    parser.add_argument("--parts", nargs="+", choices=[*tables.PAIRS, *PARTS], default=USUAL)
    parser.add_argument(
        "--instruments", nargs="+", type=Path, default=[], help="by default, simulated microscopes"
    )
    parser.add_argument("--rounds", type=int, help="by default 3, and 1 for the slow parts")
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="lfgnn-bench-") as folder:
        bench = Bench(given.frame, Path(folder, "given"), given.threads, given.instruments)
        bench.folder.mkdir()
        if given.frame is None and set(given.parts) - {"instruments", "start", "first-run"}:
            bench = bench.simulated("one", ILLUM)
        name = given.frame.name if given.frame else "A simulated frame"
        print(f"{name}; {machine(given.threads)}.")
        pairs = [pair for part in given.parts for pair in tables.PAIRS.get(part, [])]
        if pairs:
            print(f"\n{tables.processes(bench, pairs, given.rounds or 3)}", flush=True)
        for make, quick in (PARTS[part] for part in given.parts if part in PARTS):
            print(f"\n{make(bench, given.rounds or (3 if quick else 1))}", flush=True)


if __name__ == "__main__":
    main()
