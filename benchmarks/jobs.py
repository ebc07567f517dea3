"""The commands that are timed, on one frame in one scratch folder."""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from benchmarks.measure import Run, run

ILLUM = (5368, 7728)
_MICROSCOPES = [(436, 436), (960, 1280), (2160, 2592)]
SETTINGS = {
    "archive": ["codec=archive"],
    "fast": ["codec=archive", "effort=fast"],
    "intra_lglt": ["codec=intra_lglt", "qp=16"],
    "tuned": ["codec=tuned", "qp=16"],
    "layered": ["codec=layered", "qp=16"],
}
_PEER_FILES = {
    "jxl encode": ("jxl.npy", "jxl.coded"),
    "jxl decode": ("jxl.coded", "decoded.npy"),
    "x265 encode": ("mosaic.npy", "x265.coded"),
}


@dataclass
class Bench:
    """A job is named `SETTING encode`, `SETTING decode`, `render`, `html render` or as a peer's."""

    frame: Path
    folder: Path
    threads: int
    instruments: list[Path] = field(default_factory=list)
    """Further frames, for the table of encoding times."""
    runs: dict[str, list[Run]] = field(default_factory=dict)

    def simulated(self, name: str, shape: tuple[int, int]) -> "Bench":
        """The same bench on a simulated frame, in a folder beside this one."""
        frame = self.folder.parent / name / "frame.lfr"
        if not frame.exists():
            inside("simulate", frame, *shape)
        return Bench(frame, frame.parent, self.threads, self.instruments)

    def of_instruments(self) -> Iterator["Bench"]:
        """The same bench on each of `instruments`, or else on simulated microscopes' frames."""
        frames = list(self.instruments)
        for height, width in [] if frames else _MICROSCOPES:
            frames.append(self.folder.parent / f"simulated-{width}.tif")
            inside("simulate_microscope", frames[-1], height, width)
        for frame in frames:
            yield Bench(frame, Path(tempfile.mkdtemp(dir=self.folder.parent)), self.threads)

    @cached_property
    def small(self) -> "Bench":
        """A frame that is quick to code, and large enough to use the same kernels."""
        return self.simulated("small", (768, 1024))

    @cached_property
    def facts(self) -> Any:
        """The frame's shape and depth, and JPEG XL's layout. This writes the peers' inputs."""
        return inside("lay_out", self.frame, self.folder)

    def stream(self, setting: str) -> Path:
        """The file that `setting` codes the frame to, made if need be."""
        path = self.folder / f"{setting}.coded"
        if not path.exists():
            self.run(f"{setting} encode")
        return path

    def words(self, job: str, threads: int | None = None) -> list[str]:
        """lfgnn's arguments for `job`."""
        if job == "enhanced decode":
            return [*self.words("intra_lglt decode", threads), "enhance=true"]
        setting, _, command = job.rpartition(" ")
        if command == "encode":
            words = [self.frame, f"output={self.folder / setting}.coded", *SETTINGS[setting]]
            words.append("verify=false")  # No peer decodes what it wrote.
        elif command == "decode":
            words = [self.stream(setting), f"output={self.folder / 'decoded'}{self.frame.suffix}"]
        elif setting:
            words = [self.frame, f"output={self.folder / 'views'}.{setting}"]
        else:
            words = [self.frame, f"output={self.folder / 'views'}"]
        return [command, *map(str, words), f"threads={threads or self.threads}", "overwrite=true"]

    def run(self, job: str, env: dict[str, str] | None = None) -> Run:
        """Run `job` once, as a whole process."""
        if job not in _PEER_FILES:
            return run("-m", "lfgnn", *self.words(job), env=env)
        if job == "jxl decode":
            self.stream("jxl")
        files = (self.folder / name for name in _PEER_FILES[job])
        name = job.replace(" ", "_")
        return run("-m", "benchmarks.peers", name, *files, self.threads, self.facts["bits"])

    def time(self, jobs: list[str], rounds: int) -> None:
        """Run the jobs in turn, round after round, once the compile cache is warm."""
        for job in jobs:
            if job not in _PEER_FILES:
                self.small.run(job)
        for number in range(1, rounds + 1):
            for job in jobs:
                done = self.run(job)
                self.runs.setdefault(job, []).append(done)
                print(f"round {number}, {job}: {done.seconds:.2f} s", file=sys.stderr)


def inside(job: str, *arguments: object) -> Any:
    """What a function of `benchmarks.inside` gives, from a process of its own."""
    return run("-m", "benchmarks.inside", job, *arguments).record
