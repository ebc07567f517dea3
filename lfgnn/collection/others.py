"""`others=copy`: carries all that is no light field through a folder run, in both directions.

A copy keeps its name, unless that could be taken for a stream's. So `x.lfg` in a source tree is
`x.lfg.copy` in the archive, `x.lfg.copy` is `x.lfg.copy.copy`, and decoding takes one `.copy` off
again. Folders follow the same rule. No two names can then meet in the archive.
"""

import contextlib
import dataclasses
import filecmp
import logging
import os
import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from lfgnn.codec.stream.layout import SUFFIX
from lfgnn.collection.decode import is_foreign, source_name
from lfgnn.collection.outcome import Outcome, skipped
from lfgnn.collection.plan import Job, check_targets, plan
from lfgnn.errors import InputError, UsageError
from lfgnn.io.formats import NotRawError
from lfgnn.io.kept.survey import RangeError
from lfgnn.io.source import companions, take_apart
from lfgnn.support.folders import UNLISTED
from lfgnn.support.output import check_free, whole_file
from lfgnn.support.parallel import Progress

_MARK = ".copy"
_LIKE_A_STREAM = re.compile(rf"(?i:{re.escape(SUFFIX)})({re.escape(_MARK)})*\Z")
_log = logging.getLogger(__name__)


def archived_name(name: str) -> str:
    """What a copied file or a folder is called in the archive."""
    return name + _MARK if _LIKE_A_STREAM.search(name) else name


def restored_name(name: str) -> str:
    """The inverse of `archived_name`."""
    return name.removesuffix(_MARK) if _LIKE_A_STREAM.search(name) else name


@dataclass(frozen=True)
class Tree:
    """The jobs of a run that leaves nothing behind, and the folders that it mirrors."""

    jobs: list[Job]
    folders: list[Job]
    """Each comes after the folders inside it."""

    def finish(self) -> None:
        """Make the empty folders, and give all their times. Call this when the jobs are over."""
        for folder in self.folders:
            folder.target.mkdir(parents=True, exist_ok=True)
        for folder in self.folders:
            _copy_facts(folder.source, folder.target, at_least=0o700)  # So that a run can resume.


def plan_tree(paths: Sequence[Path], output: Path | None, restoring: bool) -> Tree:
    """Where everything below `paths` goes, for `decode` if `restoring`, else for `encode`."""
    if output is None or any(output.resolve() == path.resolve() for path in paths):
        raise UsageError("others=copy needs output= to name another folder")
    rename, tree = restored_name if restoring else archived_name, Tree([], [])
    for job in plan(paths, output, into_folder=True, rename=str, folders=True):
        target = output.joinpath(*map(rename, job.target.relative_to(output).parts))
        if job.source.is_dir() and not _is_link(job):
            if target != output and target.is_symlink():
                raise InputError(f"{target} is a link, not a folder; choose another output=")
            tree.folders.append(dataclasses.replace(job, target=target))
            continue
        if _may_be_coded(job, restoring):
            name = job.source.name
            target = target.with_name(source_name(name) if restoring else name + SUFFIX)
        elif _is_link(job) and not any(_leads_into(job.source, path) for path in paths):
            _log.warning("%s leads out of the folder, and only the link itself is kept", job)
        tree.jobs.append(dataclasses.replace(job, target=target))
    if not restoring:  # A frame's sidecars go into its stream.
        coded = (job for job in tree.jobs if _may_be_coded(job, restoring))
        sidecars = {path for job in coded for path in companions(job.source)}
        tree.jobs[:] = [job for job in tree.jobs if job.source not in sidecars]
    check_targets([*tree.jobs, *tree.folders])
    return tree


@dataclass(frozen=True)
class Carry:
    """Does `work` on a job of `plan_tree`, and copies the file if it is none for `work`."""

    work: Callable[[Job, int | None, Progress | None], Outcome]
    restoring: bool
    overwrite: bool = False

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        if _is_link(job) and not _may_be_coded(job, self.restoring):
            return self._link(job.source, job.target)
        if job.source.exists() and not job.source.is_file():
            return skipped("is a pipe, a socket or a device, which holds no data to copy")
        if not _may_be_coded(job, self.restoring):
            return self._copy(job.source, job.target)
        try:
            outcome = self.work(job, threads, progress)
        except NotRawError as error:
            outcome = skipped(error)
        except InputError as error:
            if self.restoring or os.path.lexists(job.target) or _is_readable(job.source):
                raise
            return self._unreadable(job, error)
        if outcome.status == "skipped":
            return self._copy_with_sidecars(job)
        if outcome.status == "done":
            _copy_mode(job.source, Path(outcome.facts["output"]))
        if not self.restoring and (old := job.target.with_name(job.source.name)).exists():
            _log.warning("%s, an earlier copy, now has a stream; delete the copy to decode", old)
        return outcome

    def _unreadable(self, job: Job, error: InputError) -> Outcome:
        """A damaged or unknown file still fails, but the archive does not go without it."""
        outcome, reason = self._copy_with_sidecars(job), f"{error}; it is copied as it is"
        if job.source.stat().st_size and not isinstance(error, RangeError):
            return Outcome("failed", outcome.facts, reason)
        _log.warning("%s", reason)  # It is empty, or sound but too deep to code.
        return outcome

    def _copy_with_sidecars(self, job: Job) -> Outcome:
        for sidecar in companions(job.source):
            self._copy(sidecar, job.target.with_name(archived_name(sidecar.name)))
        return self._copy(job.source, job.target.with_name(job.source.name))

    def _copy(self, source: Path, target: Path) -> Outcome:
        size = source.stat().st_size
        facts = {"output": target, "input_bytes": size, "bytes": size}
        if target.is_file() and not target.is_symlink() and not self.overwrite:
            if not filecmp.cmp(source, target, shallow=False):
                raise _in_the_way(target)
            return Outcome("kept", facts)
        with whole_file(target, self.overwrite, [source]) as partial:
            partial.touch(mode=0o600)
            shutil.copyfile(source, partial)
            if not filecmp.cmp(source, partial, shallow=False):
                raise InputError("it changed while it was copied, so no copy was kept")
            _copy_facts(source, partial, at_least=0o600)
        _copy_mode(source, target)
        return Outcome("copied", facts)

    def _link(self, source: Path, target: Path) -> Outcome:
        leads_to = os.readlink(source)  # noqa: PTH115 - Path.readlink would tidy the text
        facts = {"output": target, "link": leads_to}
        if target.is_symlink() and os.readlink(target) == leads_to:  # noqa: PTH115
            return Outcome("kept", facts)
        if not target.is_symlink():
            check_free(target, self.overwrite)
        elif not self.overwrite:
            raise _in_the_way(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        target.symlink_to(leads_to, target_is_directory=source.is_dir())
        if os.utime in os.supports_follow_symlinks:
            times = source.lstat()
            os.utime(target, ns=(times.st_atime_ns, times.st_mtime_ns), follow_symlinks=False)
        return Outcome("copied", facts)


def _may_be_coded(job: Job, restoring: bool) -> bool:
    """Whether the file is one to decode, or one to try encoding."""
    name = job.source.name
    if name == UNLISTED and not os.path.lexists(job.source):
        return True  # The work fails on it, and so says that its folder cannot be read.
    if restoring:
        return name.lower().endswith(SUFFIX) and not is_foreign(job)
    return not _is_link(job) and not _LIKE_A_STREAM.search(name)


def _is_readable(path: Path) -> bool:
    """Whether the file's frames can be found. If so, a failure to encode it has another cause."""
    try:
        with take_apart(path):
            return True
    except InputError:
        return False


def _is_link(job: Job) -> bool:
    """A link that the user named is followed."""
    return job.found and job.source.is_symlink()


def _leads_into(link: Path, folder: Path) -> bool:
    return Path(os.path.realpath(link)).is_relative_to(folder.resolve())


def _copy_facts(source: Path, target: Path, at_least: int) -> None:
    facts = source.stat()
    os.utime(target, ns=(facts.st_atime_ns, facts.st_mtime_ns))
    _copy_mode(source, target, at_least)


def _copy_mode(source: Path, target: Path, at_least: int = 0) -> None:
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        target.chmod(source.stat().st_mode & 0o777 | at_least)


def _in_the_way(target: Path) -> InputError:
    return InputError(f"{target} exists and differs; choose another output= or add overwrite=true")
