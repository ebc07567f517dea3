"""Which files a run takes, and where each one's output goes."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from lfgnn.errors import UsageError
from lfgnn.support.folders import walk


@dataclass(frozen=True)
class Job:
    """One input of a run."""

    source: Path
    target: Path
    found: bool = False
    """Whether it was found in a folder, and so is skipped if it is of the wrong kind."""
    named_target: bool = False
    """Whether the user chose the target's own name."""

    def __fspath__(self) -> str:
        return str(self.source)

    def __str__(self) -> str:
        return str(self.source)


def plan(
    paths: Sequence[Path],
    output: Path | None,
    into_folder: bool,
    rename: Callable[[str], str],
    folders: bool = False,
) -> list[Job]:
    """A job for each file that `paths` name or hold, with the tree mirrored under `output`.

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
        found = path.is_dir()
        root = Path(path.resolve().name if found and len(paths) > 1 else "")
        for source in walk(path, without=output, folders=folders) if found else [path]:
            inside = root / source.parent.relative_to(path) if found else root
            target = (output / inside if output else source.parent) / rename(source.name)
            place = os.path.join(source.parent.resolve(), source.name)  # noqa: PTH118
            jobs.setdefault(place, Job(source, target, found))
        if found and folders and output:
            jobs.setdefault(str(path.resolve()), Job(path, output / root))
    return list(jobs.values())


def is_collection(paths: Sequence[Path]) -> bool:
    """Whether `paths` are anything but one file."""
    return len(paths) > 1 or paths[0].is_dir()


def check_targets(jobs: Sequence[Job]) -> None:
    """Refuse a run in which two sources would get one output."""
    owners: dict[str, Job] = {}
    for job in jobs:
        owner = owners.setdefault(os.path.normcase(job.target.absolute()), job)
        if owner is not job:
            raise UsageError(
                f"{owner.source} and {job.source} would both become {job.target}; "
                "give a folder that holds them both, or run them one by one"
            )
