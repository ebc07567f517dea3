"""The reader in C beside lfgnn, on one thread: `python -m benchmarks.reader STREAM...`.

`unlfg --samples` and `lfgnn decode` are whole processes, which also check hashes and write the
samples. The kernels are timed alone and warm, on chunks that are in memory. All times are CPU time.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lfgnn
from benchmarks.measure import machine, spread, table

READER = Path(__file__).parents[1] / "reader"


def _process_seconds(*words: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, words)), check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _kernel_seconds(reader: lfgnn.Reader) -> float:
    seconds, page, shape = 0.0, 0, reader.header.frame.shape
    while page < reader.pages:
        group = reader.frame_track.group(page)
        numbers = range(group.decoder.chunk_count)
        chunks = [group.read(number) for number in numbers]
        out = np.ones((len(group.pages), *shape[-2:]), np.uint16)
        start = time.process_time()
        group.decoder.decode(numbers, chunks.__getitem__, out if group.records else out[0], 1)
        seconds, page = seconds + time.process_time() - start, group.pages.stop
    return seconds


def _row(path: Path, folder: Path, rounds: int) -> list[str]:
    raw, array = folder / "samples", folder / "samples.npy"
    unlfg = [folder / "unlfg", "--samples", path, raw]
    decode = [sys.executable, "-m", "lfgnn", "decode", path, f"output={array}", "threads=1"]
    with lfgnn.open(path) as reader:
        _kernel_seconds(reader)
        times = []
        for _ in range(rounds):
            raw.unlink(missing_ok=True)
            array.unlink(missing_ok=True)
            own, kernels = _process_seconds(*unlfg), _kernel_seconds(reader)
            times.append((own, kernels, _process_seconds(*decode)))
        frame = reader.header.frame
        engine = reader.directory.of_page(0).groups[0].engine
    if not np.array_equal(np.fromfile(raw, "<u2"), np.load(array).ravel() - frame.offset):
        raise SystemExit(f"the two decoders differ on {path}")
    return [
        path.name,
        engine,
        "×".join(map(str, frame.shape)),
        f"{statistics.median(own for own, _, _ in times):.3g}",
        spread([own / kernels for own, kernels, _ in times]),
        spread([own / command for own, _, command in times]),
    ]


def main() -> None:
    """Build the reader as its Makefile does, and time it on each stream."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reader", description=__doc__)
    parser.add_argument("streams", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="lfgnn-bench-") as folder:
        subprocess.run(["make", "--silent", "-C", READER, f"BUILD={folder}"], check=True)
        rows = [_row(path, Path(folder), given.rounds) for path in given.streams]
    head = ["stream", "engine", "shape", "`unlfg`, s", "÷ the kernels", "÷ `lfgnn decode`"]
    print(f"{machine(1)}.\n\n{table(head, rows)}")


if __name__ == "__main__":
    main()
