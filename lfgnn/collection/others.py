"""`others=copy`: carries all that is no light field through a folder run, in both directions."""

import contextlib
import dataclasses
import logging
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from lfgnn.codec.pipeline.restoring import copy_time
from lfgnn.codec.stream.layout import SUFFIX
from lfgnn.collection.decode import is_foreign
from lfgnn.collection.manifest import Entry
from lfgnn.collection.names import archived_name, fitted, is_reserved, unsplit
from lfgnn.collection.outcome import Outcome, skipped
from lfgnn.collection.plan import Job, Work
from lfgnn.errors import InputError
from lfgnn.io.detect import may_hold_frames
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Headerless
from lfgnn.io.kept.survey import RangeError
from lfgnn.io.labels import Labels
from lfgnn.io.source import companions, take_apart
from lfgnn.support.output import check_free, make_folder, sync_folder, whole_file
from lfgnn.support.parallel import Progress

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Carry:
    """Does `work` on a job, and copies the file if it is none for `work`."""

    work: Work
    restoring: bool
    overwrite: bool = False
    headerless: Headerless | None = None

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        coded = may_be_coded(job, self.restoring)
        if is_link(job) and not coded:
            return self._link(job.source, job.target)
        if job.source.exists() and not job.source.is_file():
            return skipped("is a pipe, a socket or a device, which holds no data to copy")
        if not coded:
            return self._copy(job.source, job.target)
        try:
            outcome = self.work(job, threads, progress)
        except NotRawError as error:
            outcome = skipped(error)
        except InputError as error:
            if self.restoring or os.path.lexists(job.target) or self._is_readable(job.source):
                raise
            return self._unreadable(job, error)
        if outcome.status == "skipped":
            why = outcome.reason if not self.restoring and may_hold_frames(job.source) else ""
            return dataclasses.replace(self._copy_with_sidecars(job), reason=why)
        if outcome.status == "done":
            _copy_mode(job.source, Path(outcome.facts["output"]))
        if self.restoring:
            return outcome
        if os.path.lexists(old := copy_target(job)):
            _log.warning("%s, an earlier copy, now has a stream; delete the copy to decode", old)
            return outcome
        return dataclasses.replace(outcome, entries=outcome.entries | {old: None})

    def _is_readable(self, path: Path) -> bool:
        """Tell whether the file's frames can be found, so that a failure has another cause."""
        try:
            with take_apart(path, Labels(headerless=self.headerless)):
                return True
        except InputError:
            return False

    def _unreadable(self, job: Job, error: InputError) -> Outcome:
        """A damaged or unknown file still fails, but the archive does not go without it."""
        outcome, reason = self._copy_with_sidecars(job), f"{error}; it is copied as it is"
        if job.source.stat().st_size and not isinstance(error, RangeError):
            return Outcome("failed", outcome.facts, reason, outcome.entries)
        _log.warning("%s", reason)  # It is empty, or sound but too deep to code.
        return outcome

    def _copy_with_sidecars(self, job: Job) -> Outcome:
        target, entries = copy_target(job), dict[Path, Entry | None]()
        for sidecar in companions(job.source):
            beside = fitted(target.with_name(archived_name(sidecar.name)))
            entries |= self._copy(sidecar, beside).entries
        outcome = self._copy(job.source, target)
        return dataclasses.replace(outcome, entries=entries | outcome.entries)

    def _copy(self, source: Path, target: Path) -> Outcome:
        size = source.stat().st_size
        facts = {"output": target, "input_bytes": size, "bytes": size}
        if target.is_file() and not target.is_symlink() and not self.overwrite:
            if not (entry := Entry.of(source)).matches(target):
                raise _in_the_way(target)
            return Outcome("kept", facts, entries={target: entry})
        with whole_file(target, self.overwrite, [source]) as partial:
            shutil.copyfile(source, partial)
            if not (entry := Entry.of(partial)).matches(source):
                raise InputError("it changed while it was copied, so no copy was kept")
            copy_facts(source, partial, at_least=0o600)
        _copy_mode(source, target)
        return Outcome("copied", facts, entries={target: entry})

    def _link(self, source: Path, target: Path) -> Outcome:
        leads_to = os.readlink(source)  # noqa: PTH115 - Path.readlink would tidy the text
        facts = {"output": target, "link": leads_to}
        if target.is_symlink() and os.readlink(target) == leads_to:  # noqa: PTH115
            return Outcome("kept", facts, entries={target: None})
        if not target.is_symlink():
            check_free(target, self.overwrite, [source])
        elif not self.overwrite:
            raise _in_the_way(target)
        make_folder(target.parent)
        target.unlink(missing_ok=True)
        target.symlink_to(leads_to, target_is_directory=source.is_dir())
        with contextlib.suppress(OSError, NotImplementedError):
            times = source.lstat()
            os.utime(target, ns=(times.st_atime_ns, times.st_mtime_ns), follow_symlinks=False)
        sync_folder(target.parent)
        return Outcome("copied", facts, entries={target: None})


def may_be_coded(job: Job, restoring: bool) -> bool:
    """Tell whether the file is one to decode, or one to try encoding."""
    if restoring:
        return job.source.name.lower().endswith(SUFFIX) and not is_foreign(job)
    return not is_link(job) and not is_reserved(job.source.name)


def copy_target(job: Job) -> Path:
    """Say where a file that was to be encoded goes if it turns out to be no light field."""
    return unsplit(job.target).with_name(job.source.name)


def is_link(job: Job) -> bool:
    """Tell whether the source is carried as a link. One that the user named is followed."""
    return job.found and os.path.islink(job.source)  # noqa: PTH114 - this never raises


def copy_facts(source: Path, target: Path, at_least: int) -> None:
    """Give `target` the time and the permissions of `source`, where the file system allows."""
    copy_time(source, target)
    _copy_mode(source, target, at_least)


def _copy_mode(source: Path, target: Path, at_least: int = 0) -> None:
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        target.chmod(source.stat().st_mode & 0o777 | at_least)


def _in_the_way(target: Path) -> InputError:
    return InputError(f"{target} exists and differs; choose another output= or add overwrite=true")
