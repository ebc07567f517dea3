"""`python -m benchmarks.files [FOLDER]` times reading and rebuilding a stack against a plain read.

With `--many` it times runs over 2,000 and 20,000 small files instead. Give a folder on a memory
file system, or the disk sets the pace.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np
import tifffile

from benchmarks.measure import Run, machine, run, table
from lfgnn.codec.pipeline.sinks import Nowhere
from lfgnn.io.labels import Labels
from lfgnn.io.parts import put_together
from lfgnn.io.source import take_apart

_STACK, _LENGTHS = (64, 2048, 2048), (20_000, 50_000)
_COUNTS = (2_000, 20_000)
_FRAME_EVERY = 100


def main() -> None:
    """Print the table, and what each page of a long recording costs."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.files", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--many", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="lfgnn-bench-", dir=given.folder) as name:
        if given.many:
            print(_many(Path(name)))
            return
        path = Path(name, "stack.tif")
        _write(path, _STACK)
        jobs = {
            "a plain read of the file": lambda: _read(path),
            "opening, with `bits=`": lambda: _open(path, 12),
            "opening, and finding the depth": lambda: _open(path, None),
            "reading every page and rebuilding the file": lambda: _rebuild(path),
        }
        seconds = {job: min(_cpu(work) for _ in range(3)) for job, work in jobs.items()}
        plain = next(iter(seconds.values()))
        rows = [[job, f"{time:.3f}", f"{time / plain:.2f}"] for job, time in seconds.items()]
        print(f"{_STACK[0]} pages of {_STACK[2]}×{_STACK[1]}; {machine(1)}.\n")
        print(table(["job", "CPU seconds", "to a plain read"], rows))
        few, many = (_peak(path, pages) for pages in _LENGTHS)
        each = _cpu(lambda: _rebuild(path)) / _LENGTHS[1]
        more = (many - few) / (_LENGTHS[1] - _LENGTHS[0])
        print(f"\nEach further page of 8×8 takes {1e6 * each:.0f} µs and {more:.0f} bytes.")


def _many(top: Path) -> str:
    """Time whole commands on one folder of notes and tiny frames. The first size fills caches."""
    runs: dict[str, list[Run]] = {}
    for count in (_FRAME_EVERY, *_COUNTS):
        data, archive, back = (top / f"{name}{count}" for name in ("data", "archive", "back"))
        data.mkdir()
        for number in range(count):
            if number % _FRAME_EVERY:
                (data / f"{number}.txt").write_text(str(number))
            else:
                _write(data / f"{number}.tif", (1, 32, 32))
        encode = ("encode", data, f"output={archive}", "others=copy", "effort=live")
        commands = {
            "encode": encode,
            "encode again": encode,
            "verify": ("verify", archive),
            "decode": ("decode", archive, f"output={back}", "others=copy"),
        }
        for name, words in commands.items():
            runs.setdefault(name, []).append(run("-m", "lfgnn", *words, "threads=1"))
    rows = [
        [name, _growth(few.cpu, many.cpu), _growth(few.seconds, many.seconds)]
        for name, (_, few, many) in runs.items()
    ]
    head = "{:,} and {:,} files".format(*_COUNTS)
    return f"{head}; {machine(1)}.\n\n{table(['command', 'CPU seconds', 'wall seconds'], rows)}"


def _growth(few: float, many: float) -> str:
    return f"{few:.2f} and {many:.2f}: {many / few:.1f} times"


def _peak(path: Path, pages: int) -> int:
    """The most memory that rebuilding a file of this many tiny pages takes."""
    _write(path, (pages, 8, 8))
    tracemalloc.start()
    _rebuild(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _write(path: Path, shape: tuple[int, int, int]) -> None:
    page = np.random.default_rng(0).integers(0, 4096, shape[1:], np.uint16)
    pages = (page for _ in range(shape[0]))
    tifffile.imwrite(path, pages, shape=shape, dtype=np.uint16, photometric="minisblack")


def _cpu(work: Callable[[], None]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _read(path: Path) -> None:
    buffer = np.empty(1 << 24, np.uint8).data
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def _open(path: Path, bits: int | None) -> None:
    with take_apart(path, Labels(bits=bits)):
        pass


def _rebuild(path: Path) -> None:
    with take_apart(path, Labels(bits=16)) as parts:
        put_together(parts, cast(BinaryIO, Nowhere()))


if __name__ == "__main__":
    main()
