"""Plans a run of `encode`, `decode` or `verify` so that no file is replaced or missed unawares."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from lfgnn.codec.stream.layout import SUFFIX
from lfgnn.collection import names
from lfgnn.collection.decode import is_camera_file, is_foreign
from lfgnn.collection.manifest import MANIFEST, Manifests
from lfgnn.collection.others import copy_facts, copy_target, is_link, may_be_coded
from lfgnn.collection.outcome import Outcome, failed, skipped
from lfgnn.collection.plan import Job, check_targets, is_collection, plan
from lfgnn.errors import InputError, UsageError
from lfgnn.io.source import companions
from lfgnn.support.failure import explain
from lfgnn.support.folders import UNLISTED, walk
from lfgnn.support.output import clear_leftovers, make_folder

_UNDER_OUTPUT = "lies under output=, so this run leaves it out; move it, or give another output="
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tree:
    """The jobs of a run, with the folders that it mirrors and the manifests that it meets."""

    jobs: list[Job]
    folders: list[Job] = field(default_factory=list)
    """Each comes after the folders inside it."""
    manifests: Manifests = field(default_factory=Manifests)
    encodes: bool = True
    copies: bool = False

    @contextmanager
    def running(self) -> Iterator[dict[Job, Outcome]]:
        """Do the jobs within this block. After it, the dict has what failed outside the jobs."""
        faults: dict[Job, Outcome] = {}
        self._make_private_folders()
        try:
            yield faults
        finally:
            for manifest in self.manifests.known.values():
                with _noting(faults, Job(manifest.path, manifest.path)):
                    manifest.save()
        clear_leftovers(
            target
            for job in self.jobs
            if job.found and not job.verdict and job.target != job.source
            for target in (job.target, copy_target(job))
        )
        for folder in self.folders if self.copies else ():
            with _noting(faults, folder):
                make_folder(folder.target)
                copy_facts(folder.source, folder.target, at_least=0o700)  # So that runs can resume.

    def record(self, job: Job, outcome: Outcome) -> Outcome:
        """Put what a job wrote into the manifests, or add to its outcome whether it is listed."""
        if self.encodes:
            self.manifests.record(outcome.entries)
        elif self.manifests.over(job.source) and not (job.verdict or is_link(job)):
            return replace(outcome, facts=outcome.facts | {"listed": job.entry is not None})
        return outcome

    def _make_private_folders(self) -> None:
        """A file that all may read is still private if its folder is."""
        used = {job.target.parent for job in self.jobs if not job.verdict}
        used |= {parent for folder in used for parent in folder.parents}
        for folder in reversed(self.folders):
            with suppress(OSError):  # The jobs in that folder report it.
                if folder.target in used and ~folder.source.stat().st_mode & 0o044:
                    make_folder(folder.target, [folder.source])


@dataclass(frozen=True)
class Mirror:
    """The inputs of a run, and where their outputs go. `copies` stands for `others=copy`."""

    paths: Sequence[Path]
    output: Path | None = None
    into_folder: bool = False
    copies: bool = False
    overwrite: bool = False

    def encoding(self, inputs: Sequence[Path] = ()) -> Tree:
        """Plan `encode`. `inputs` are the other files that it reads, such as a white image."""
        jobs, folders = self._plan(self._archived)
        tops = [self.output] if self.output else self._input_folders
        manifests = Manifests(tops if is_collection(self.paths) else ())
        sources = [job.source for job in jobs if not (self.copies and is_link(job))]
        coded = [job for job in jobs if not self.copies or may_be_coded(job, restoring=False)]
        if len(jobs) > 1:  # A frame's sidecars go into its stream, and outputs are no inputs.
            taken = {path for job in coded for path in companions(job.source)}
            if not self.copies:
                taken |= {job.target for job in jobs if not is_camera_file(job.target)}
                taken |= {top / MANIFEST for top in tops}
            jobs = [job for job in jobs if job.source not in taken]
        check_targets(
            [*jobs, *folders] if self.copies else jobs,
            lambda job: self.copies or not job.found or is_camera_file(job.source),
        )
        strays, precious = self._strays(jobs, manifests)
        if self.overwrite:
            precious += sources if self.copies else self._without_own(sources, jobs)
        jobs = [replace(job, entry=manifests.entry(job.target)) for job in jobs]
        jobs = self._guarded(jobs, [*inputs, *precious])
        for manifest in (manifest for manifest in manifests.known.values() if manifest.fault):
            _log.warning("%s: %s", manifest.path, manifest.fault)
        return Tree(jobs + strays, self._apart(folders), manifests, copies=self.copies)

    def decoding(self) -> Tree:
        """Plan `decode`."""
        jobs, folders = self._plan(self._restored)
        folders = [job for job in folders if not job.source.name.endswith(names.SPLIT)]
        check_targets(
            [*jobs, *folders] if self.copies else jobs,
            lambda job: job.source.name != MANIFEST and (self.copies or not is_foreign(job)),
        )
        sources = [job.source for job in jobs if self.overwrite and self._is_read(job)]
        jobs = self._guarded(jobs, sources) + [
            Job(path, path, found=True, verdict=failed(_UNDER_OUTPUT))
            for path, is_target in self._under_output(jobs)
            if path.suffix == SUFFIX and not is_target
        ]
        unreached = failed("lies behind a link or under output=; decode its own folder")
        return replace(self._listed(jobs, unreached), folders=self._apart(folders))

    def verifying(self) -> Tree:
        """Plan `verify`."""
        return self._listed(self._plan(lambda job, is_folder: job.source)[0], None)

    def _plan(self, target_of: Callable[[Job, bool], Path]) -> tuple[list[Job], list[Job]]:
        """Make the jobs for files, and those for the folders that are mirrored."""
        if self.copies and (not self.output or _real(self.output) in map(_real, self.paths)):
            raise UsageError("others=copy needs output= to name another folder")
        jobs, folders = [], []
        for job in plan(self.paths, self.output, self.into_folder, rename=str, folders=True):
            if job.named_target:
                jobs.append(job)
            elif job.found and job.source.name == UNLISTED and not os.path.lexists(job.source):
                jobs.append(replace(job, verdict=_unreadable(job.source.parent)))
            elif is_link(job) or not os.path.isdir(job.source):  # noqa: PTH112
                jobs.append(replace(job, target=target_of(job, False)))
            elif self.output:
                folders.append(replace(job, target=(target := target_of(job, True))))
                if self.copies and target != self.output and os.path.islink(target):  # noqa: PTH114
                    raise InputError(f"{target} is a link, not a folder; choose another output=")
        return jobs, folders

    def _archived(self, job: Job, is_folder: bool) -> Path:
        target = self._renamed(job.target, names.archived_name)
        if is_folder:
            return target
        if not self.copies or may_be_coded(job, restoring=False):
            target = target.with_name(job.source.name + SUFFIX)
        elif is_link(job) and not any(_is_within(job.source, path) for path in self.paths):
            _log.warning("%s leads out of the folder, and only the link itself is kept", job)
        return names.fitted(target)

    def _restored(self, job: Job, is_folder: bool) -> Path:
        if is_folder:
            return self._renamed(job.target, names.restored_name)
        name = names.unsplit(job.source).name
        target = self._renamed(names.unsplit(job.target).with_name(name), names.restored_name)
        if not self.copies or may_be_coded(job, restoring=True):
            return target.with_name(names.source_name(name))
        return target

    def _renamed(self, target: Path, rename: Callable[[str], str]) -> Path:
        if not (self.copies and self.output):
            return target
        return self.output.joinpath(*map(rename, target.relative_to(self.output).parts))

    def _listed(self, jobs: list[Job], unreached: Outcome | None) -> Tree:
        """Give each job its line of a manifest, and add jobs for listed files that were not found.

        Those that exist all the same get the verdict `unreached`.
        """
        manifests = Manifests()
        absent = manifests.absent(self._input_folders, [job.source for job in jobs])
        if is_collection(self.paths):
            jobs = [job for job in jobs if job.source.name != MANIFEST]
        for path in absent:
            verdict = unreached if os.path.lexists(path) else _unreadable(path)
            jobs.append(Job(path, path, found=True, verdict=verdict))
        jobs = [replace(job, entry=manifests.entry(job.source)) for job in jobs]
        for manifest in (manifest for manifest in manifests.known.values() if manifest.fault):
            if any(_is_within(manifest.folder, folder) for folder in self._input_folders):
                jobs.append(Job(manifest.path, manifest.path, verdict=failed(manifest.fault)))
            else:
                _log.warning("%s: %s", manifest.path, manifest.fault)
        for folder in self._input_folders:
            if not manifests.over(folder / MANIFEST):
                _log.info("%s has no manifest, so a file that is gone cannot be noticed", folder)
        return Tree(jobs, manifests=manifests, encodes=False, copies=self.copies)

    def _guarded(self, jobs: list[Job], sources: Sequence[Path]) -> list[Job]:
        """Fail each job whose output would replace one of `sources`, or a copy join them."""
        places = {_place(each) for path in sources for each in (path, _real(path))} - {None}

        def verdict(job: Job) -> Outcome | None:
            if self.copies and self._is_among_sources(job.target.parent):
                return failed(f"{job.target} would lie among the sources; choose another output=")
            for target in self._targets(job) if self.overwrite else ():
                if _place(target) in places:
                    return failed(f"the output {target} is an input too; choose another output=")
            return None

        return [replace(job, verdict=job.verdict or verdict(job)) for job in jobs]

    def _apart(self, folders: list[Job]) -> list[Job]:
        return [folder for folder in folders if not self._is_among_sources(folder.target)]

    def _targets(self, job: Job) -> set[Path]:
        return {job.target, copy_target(job)} if self.copies else {job.target}

    def _is_read(self, job: Job) -> bool:
        """Tell whether `decode` reads the job's source."""
        return not is_link(job) if self.copies else not is_foreign(job)

    def _without_own(self, sources: list[Path], jobs: list[Job]) -> Iterator[Path]:
        """Leave out the streams that an earlier `encode` of the same files can have put there."""
        beside = {
            _place(job.target)
            for job in jobs
            if _real(names.unsplit(job.target).parent) == _real(job.source.parent)
        }
        for path in sources:
            is_stream = _real(path).suffix == SUFFIX and not is_camera_file(path)
            is_in_output = not self._is_among_sources(path.parent) or _place(path) in beside
            if not (is_stream and is_in_output):
                yield path

    def _is_among_sources(self, folder: Path) -> bool:
        """Tell whether `folder` is inside an input, although `output` is not."""
        real = _real(folder)
        return not self._inputs_apart.isdisjoint([real, *real.parents])

    def _strays(self, jobs: list[Job], manifests: Manifests) -> tuple[list[Job], list[Path]]:
        """Find the unlisted files under the output of `encode`.

        Those that no job writes to get a job that names them. The rest are given if they hold data.
        """
        strays, precious = [], []
        for path, is_target in self._under_output(jobs):
            if path.name == MANIFEST or manifests.entry(path):
                continue
            is_copy = self.copies and path.suffix != SUFFIX and not os.path.islink(path)  # noqa: PTH114
            is_data = is_copy or is_camera_file(path)
            if not is_target:
                verdict = (failed if is_data else skipped)(_UNDER_OUTPUT)
                strays.append(Job(path, path, found=True, verdict=verdict))
            elif is_data:
                precious.append(path)
        return strays, precious

    def _under_output(self, jobs: list[Job]) -> Iterator[tuple[Path, bool]]:
        """Yield the files that the walk left out, and whether a job writes to each."""
        output, inputs = self.output, set(map(_real, self._input_folders))
        if output and output.is_dir() and inputs & set(_real(output).parents):
            targets = {_place(target) for job in jobs for target in self._targets(job)} - {None}
            for path in walk(output) if _real(output) not in inputs else ():
                yield path, _place(path) in targets

    @cached_property
    def _input_folders(self) -> list[Path]:
        return list(filter(os.path.isdir, self.paths))

    @cached_property
    def _inputs_apart(self) -> set[Path]:
        output = self.output
        return {
            _real(each) for each in self._input_folders if output and not _is_within(output, each)
        }


@contextmanager
def _noting(faults: dict[Job, Outcome], job: Job) -> Iterator[None]:
    try:
        yield
    except (OSError, InputError) as error:
        faults[job] = failed(explain(error))


def _unreadable(path: Path) -> Outcome:
    """Find out why a folder cannot be listed, or a listed file cannot be seen."""
    try:
        os.scandir(path).close()
    except (FileNotFoundError, NotADirectoryError):
        return failed("is missing; if that is meant, delete its line in the manifest")
    except OSError as error:
        return failed(explain(error))
    return failed("could not be listed; run the same command again")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_within(path: Path, folder: Path) -> bool:
    return _real(path).is_relative_to(_real(folder))


def _place(path: Path) -> tuple[object, ...] | None:
    """Identify a name in a folder, however it is spelled or reached. Some shares have no inodes."""
    try:
        folder, file = path.parent.stat(), path.lstat()
    except OSError:
        return None
    return folder.st_dev, folder.st_ino or _real(path.parent), file.st_ino or path.name
