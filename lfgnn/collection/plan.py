"""Which files a run takes, and where each one's output goes."""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from lfgnn.collection.manifest import Entry
from lfgnn.collection.outcome import Outcome
from lfgnn.errors import UsageError
from lfgnn.support.folders import folded, ignores_case, walk
from lfgnn.support.parallel import Progress


@dataclass(frozen=True)
class Job:
    """One input of a run."""

    source: Path
    target: Path
    found: bool = False
    """Whether it was found in a folder, and so is skipped if it is of the wrong kind."""
    named_target: bool = False
    """Whether the user chose the target's own name."""
    entry: Entry | None = None
    """What a manifest says of the archived file: the target of `encode`, or else the source."""
    verdict: Outcome | None = field(default=None, compare=False)
    """Its outcome, if that is known without any work."""

    def __fspath__(self) -> str:
        return str(self.source)

    def __str__(self) -> str:
        return str(self.source)


class Work(Protocol):
    """What a command does with one job."""

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        """Do the job, or raise."""


def plan(
    paths: Sequence[Path],
    output: Path | None,
    into_folder: bool,
    rename: Callable[[str], str],
    folders: bool = False,
) -> list[Job]:
    """Make a job for each file that `paths` name or hold, with the tree mirrored under `output`.

    `rename` gives an output's name from its source's. Without `output` it lies beside the source.
    Of several folders, each gets a folder of its own name. With `folders`, each folder is a job
    too, after those for what it holds.
    """
    if output and not into_folder and not is_collection(paths):
        return [Job(paths[0], output, named_target=True)]
    if output and output.exists() and not output.is_dir():
        raise UsageError(f"output={output} is a file, and several outputs need a folder")
    jobs: dict[str, Job] = {}
    for path in paths:
        found = os.path.isdir(path)  # noqa: PTH112 - unlike Path.is_dir, this never raises
        root = Path(path.resolve().name if found and len(paths) > 1 else "")
        for source in walk(path, without=output, folders=folders) if found else [path]:
            inside = root / source.parent.relative_to(path) if found else root
            target = (output / inside if output else source.parent) / rename(source.name)
            place = os.path.join(os.path.realpath(source.parent), source.name)  # noqa: PTH118
            jobs.setdefault(place, Job(source, target, found))
        if found and folders and output:
            jobs.setdefault(str(path.resolve()), Job(path, output / root))
    return list(jobs.values())


def is_collection(paths: Sequence[Path]) -> bool:
    """Tell whether `paths` are anything but one file."""
    return len(paths) > 1 or paths[0].is_dir()


def check_targets(jobs: Sequence[Job], writes: Callable[[Job], bool] = lambda job: True) -> None:
    """Refuse a run in which two sources would get one output. Only jobs that write count."""
    namesakes = defaultdict(list)
    for job in jobs:
        namesakes[folded(str(job.target.absolute()))].append(job)
    for group in (group for group in namesakes.values() if len(group) > 1):
        for first, second in itertools.combinations(filter(writes, group), 2):
            same = first.target.absolute() == second.target.absolute()
            if same or ignores_case(first.target.parent):
                advice = "give a folder that holds them both, or run them one by one"
                raise UsageError(
                    f"{first} and {second} would both become {second.target}; "
                    + (advice if same else "that disk ignores case, so rename one of them")
                )
