"""Times lfgnn and its peers on a TIFF recording: `python -m benchmarks.recordings RUN.tif`.

Every job is a whole process, and every size is that of a file which was decoded and compared.
"""

import argparse
import math
import shutil
import sys
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.jobs import inside
from benchmarks.measure import Run, machine, run, spread, table

EFFORTS = ("live", "fast", "default")
PEERS = {
    "blosc": "Blosc, zstd 5, bit shuffle",
    "jpegls": "JPEG-LS",
    "jxl3": "JPEG XL effort 3",
    "jxl7": "JPEG XL effort 7",
}
_IN_MEMORY = Path("/dev/shm")
_WARM_UP = (12, 512)
"""The pages and the side of a recording that is quick to code, and uses the same kernels."""


@dataclass
class Recording:
    """A TIFF file, and a folder of its own to code it in. A row is an effort or a peer."""

    source: Path
    folder: Path
    threads: int

    @cached_property
    def facts(self) -> Any:
        """Its shape, its depth and the hash of its samples."""
        return inside("survey_recording", self.source)

    def repeated(self, folder: Path, pages: int, side: int | None = None) -> "Recording":
        """Its pages over and over until there are `pages`, cut to a square of `side` if given."""
        folder.mkdir()
        inside("repeat_recording", self.source, folder / "source.tif", pages, side or 0)
        return Recording(folder / "source.tif", folder, self.threads)

    def stream(self, row: str) -> Path:
        """Where `encode` writes."""
        return self.folder / f"{row}.lfg"

    def encode(self, row: str) -> Run:
        """Write the row's stream afresh."""
        self.stream(row).unlink(missing_ok=True)
        keys = [f"effort={row}", "verify=false"]
        return self._run("encode", row, self.source, self.stream(row), keys)

    def decode(self, row: str, page: int | None = None) -> Run:
        """Decode all pages, or one, to a TIFF file, which is checked and removed."""
        output, one = self.folder / "decoded.tif", [] if page is None else [page]
        done = self._run("decode", row, self.stream(row), output, [f"page={n}" for n in one])
        wanted = inside("survey_recording", self.source, *one) if one else self.facts
        if inside("survey_recording", output) != wanted:
            raise SystemExit(f"{row} did not restore the samples")
        output.unlink()
        return done

    def _run(self, job: str, row: str, source: Path, target: Path, keys: list[str]) -> Run:
        if row in PEERS:
            words = job, row, source, target, self.threads, self.facts["bits"]
            done = run("-m", "benchmarks.recording_peers", *words)
        else:
            keys = [f"output={target}", f"threads={self.threads}", *keys]
            done = run("-m", "lfgnn", job, source, *keys)
        print(f"{self.folder.name}: {row} {job}: {done.seconds:.2f} s", file=sys.stderr)
        return done


def speeds(recording: Recording, rows: list[str], rounds: int) -> str:
    """Size, time and memory of each row. A round runs all rows in turn."""
    runs: dict[str, list[tuple[Run, Run, Run | None]]] = {row: [] for row in rows}
    (pages, *_), samples, bps = recording.facts["shape"], math.prod(recording.facts["shape"]), {}
    for row in rows * rounds:
        both = recording.encode(row), recording.decode(row)
        runs[row].append((*both, None if row in PEERS else recording.decode(row, pages // 2)))
        bps[row] = 8 * recording.stream(row).stat().st_size / samples
        recording.stream(row).unlink()
    cells = []
    for row, each in runs.items():
        encodes, decodes = [one[0] for one in each], [one[1] for one in each]
        shares = [page.seconds / whole.seconds for _, whole, page in each if page]
        cells.append(
            [
                _name(row),
                f"{bps[row]:.3f}",
                *(spread([one.seconds for one in way]) for way in (encodes, decodes)),
                *(f"{max(one.gib for one in way):.2f}" for way in (encodes, decodes)),
                f"{median(shares):.3f}" if shares else "",
            ]
        )
    head = ["codec", "bps", "encode, s", "decode, s", "encode, GiB", "decode, GiB"]
    return table([*head, "one page ÷ all"], cells)


def lengths(recording: Recording, rows: list[str], folder: Path, pages: int) -> str:
    """The peak memory of each effort on `pages` pages, and on ten times as many."""
    peaks: dict[str, list[float]] = {row: [] for row in rows if row not in PEERS}
    for count in (pages, 10 * pages):
        repeated = recording.repeated(folder / f"{count} pages", count)
        for row, found in peaks.items():
            found += repeated.encode(row).gib, repeated.decode(row).gib
            repeated.stream(row).unlink()
        shutil.rmtree(repeated.folder)
    head = [f"{way} {n:,} pages" for n in (pages, 10 * pages) for way in ("encode", "decode")]
    cells = [[_name(row), *(f"{gib:.2f}" for gib in found)] for row, found in peaks.items()]
    return table(["peak GiB", *head], cells)


def _name(row: str) -> str:
    return PEERS.get(row, f"`effort={row}`")


def main() -> None:
    """Print the tables that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.recordings", description=__doc__)
    add, rows = parser.add_argument, [*EFFORTS, *PEERS]
    add("recording", type=Path)
    add("--rows", nargs="+", choices=rows, default=rows)
    add("--parts", nargs="+", choices=["speeds", "lengths"], default=["speeds"])
    add("--rounds", type=int, default=1, help="of `speeds`")
    add("--pages", type=int, help="of the shorter recording in `lengths`; by default all")
    add("--threads", type=int, default=2)
    add(
        "--folder",
        type=Path,
        default=_IN_MEMORY if _IN_MEMORY.is_dir() else None,
        help="to work in, by default in memory. It needs room for 3 times the longest recording",
    )
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="lfgnn-bench-", dir=given.folder) as name:
        folder = Path(name)
        (folder / "given").mkdir()
        source = Path(shutil.copyfile(given.recording, folder / "given" / "source.tif"))
        recording = Recording(source, source.parent, given.threads)
        pages, height, width = recording.facts["shape"]
        print(f"{given.recording.name}: {pages} pages of {width}×{height}, in {folder.parent};")
        print(f"{machine(given.threads)}.")
        small = recording.repeated(folder / "warm-up", *_WARM_UP)
        for row in given.rows:
            small.encode(row)
            small.decode(row)
        if "speeds" in given.parts:
            print(f"\n{speeds(recording, given.rows, given.rounds)}", flush=True)
        if "lengths" in given.parts:
            print(f"\n{lengths(recording, given.rows, folder, given.pages or pages)}")


if __name__ == "__main__":
    main()
