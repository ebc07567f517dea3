"""Runs the jobs of encode, decode and verify, and shows what became of each."""

import dataclasses
import functools
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lfgnn.cli import console
from lfgnn.cli.keys import Common, Writing
from lfgnn.collection.manifest import MANIFEST
from lfgnn.collection.outcome import Outcome, failed
from lfgnn.collection.plan import Job, Work, is_collection
from lfgnn.collection.runner import Failure, run_jobs
from lfgnn.collection.tree import Mirror, Tree
from lfgnn.errors import InputError, UsageError
from lfgnn.support.failure import explain
from lfgnn.support.output import PARTIAL, ExistsError
from lfgnn.support.parallel import Progress

OTHER_BYTES = "the same samples and tags, but not the same bytes (see exact=true)"


@dataclass(kw_only=True)
class Running(Common):
    """The keys of every command that takes a collection."""

    cluster: str | None = None


@dataclass(kw_only=True)
class Carrying(Writing, Running):
    """The keys of the commands that mirror a tree."""

    others: Literal["skip", "copy"] = "skip"

    def mirror(self, paths: Sequence[Path]) -> Mirror:
        """Say how these keys map `paths` to outputs."""
        copies = self.others == "copy" and is_collection(paths)
        return Mirror(paths, self.output, self.into_folder, copies, self.overwrite)


def run_batch(
    command: str,
    paths: Sequence[Path],
    tree: Tree,
    work: Work,
    keys: Running,
    describe: Callable[[Job, Outcome], str],
) -> int:
    """Do the jobs and give the exit status. One file gets a line from `describe`; more, a table."""
    several, jobs, outcomes = is_collection(paths), tree.jobs, {}
    work = functools.partial(_attempt, work)
    with (
        console.progress(command, at_once=several) as progress,
        _counted(command, jobs, keys),
        tree.running() as faults,
    ):
        if several or keys.cluster:
            finished = _together(jobs, work, keys, progress)
        else:
            finished = ((job, _alone(job, work, keys, progress)) for job in jobs)
        for job, outcome in finished:
            outcomes[job] = outcome = tree.record(job, outcome)
            if outcome.status == "failed":
                console.fail(keys, job.source, outcome.reason, outcome.facts)
            elif keys.json or not several:
                reason = {"reason": outcome.reason} if outcome.reason else {}
                record = {"input": job.source, "status": outcome.status, **reason, **outcome.facts}
                console.report(keys, record, "" if keys.json else describe(job, outcome))
    for job, outcome in faults.items():
        console.fail(keys, job.source, outcome.reason)
    outcomes = {job: outcomes[job] for job in jobs} | faults
    if several and keys.json:
        console.say(_table(outcomes).splitlines()[-1])
    elif several:
        console.report(keys, {}, _table(outcomes))
    statuses = {outcome.status for outcome in outcomes.values()}
    if statuses <= {"skipped"}:
        raise InputError(f"{', '.join(map(str, paths))}: there is nothing to {command}")
    if (
        "skipped" in statuses
        and isinstance(keys, Carrying)
        and keys.output
        and keys.others == "skip"
    ):
        console.say("note: skipped files are not in the output; others=copy carries them along")
    return int("failed" in statuses)


def caveats(outcome: Outcome, spelled_out: bool = False) -> list[str]:
    """List what must be known of this result by whoever deletes originals on its word."""
    facts = outcome.facts
    applies = {
        "lossy": facts.get("restores") == "approximation",
        OTHER_BYTES if spelled_out else "not byte for byte": facts.get("restores") == "samples",
        "not verified": facts.get("verified") is False,
        "not listed in the manifest": facts.get("listed") is False,
    }
    return [caveat for caveat in applies if applies[caveat]]


def _attempt(
    work: Work, job: Job, threads: int | None, progress: Progress | None = None
) -> Outcome:
    if job.verdict:
        return job.verdict
    try:
        return work(job, threads, progress)
    except (ExistsError, FileExistsError):  # What another run has just written may be kept.
        return work(job, threads, progress)


@contextmanager
def _counted(command: str, jobs: Sequence[Job], keys: Running) -> Iterator[None]:
    """If a cluster fails, say how many files it wrote. Only the disk knows: reports get lost."""
    if not keys.cluster or command == "verify":
        yield
        return
    from lfgnn.collection.cluster import ClusterError

    before = _files_beside(jobs)
    try:
        yield
    except ClusterError as error:
        time.sleep(error.grace)
        count = len(_files_beside(jobs) - before)
        written = "1 file was written" if count == 1 else f"{count} files were written"
        raise InputError(f"{error}; {written}, and the same command goes on from there") from error


def _files_beside(jobs: Sequence[Job]) -> set[tuple[str, int]]:
    """List the outputs in the folders that `jobs` write to. A replaced file has a new inode."""
    files = set()
    for folder in {job.target.parent for job in jobs}:
        with suppress(OSError), os.scandir(folder) as entries:
            whole = (entry for entry in entries if not entry.name.startswith((PARTIAL, MANIFEST)))
            files |= {(e.path, e.inode()) for e in whole if not e.is_dir(follow_symlinks=False)}
    return files


def _alone(job: Job, work: Work, keys: Running, progress: Progress) -> Outcome:
    try:
        return work(job, keys.threads, progress)
    except UsageError:
        raise
    except Exception as error:
        return failed(explain(error))


def _together(
    jobs: Sequence[Job], work: Work, keys: Running, progress: Progress
) -> Iterator[tuple[Job, Outcome]]:
    sent = {_absolute(job) if keys.cluster else job: job for job in jobs}
    results = run_jobs(work, list(sent), keys.threads, keys.cluster)
    progress(0, len(jobs))
    for done, (job, result) in enumerate(results, 1):
        progress(done, len(jobs))
        yield sent[job], failed(result.cause) if isinstance(result, Failure) else result


def _absolute(job: Job) -> Job:
    """A worker has another current folder."""
    return dataclasses.replace(job, source=job.source.absolute(), target=job.target.absolute())


def _table(outcomes: dict[Job, Outcome]) -> str:
    """Make a row for each input, with the failures last, and a line of totals."""
    lines = [f"{'status':<8} {'input bytes':>15} {'output bytes':>15} {'share':>8}  file"]
    order = ["skipped", "kept", "copied", "done", "failed"]
    for job, outcome in sorted(outcomes.items(), key=lambda row: order.index(row[1].status)):
        remarks = [outcome.reason.removeprefix(f"{job}: "), *caveats(outcome, spelled_out=True)]
        row = f"{outcome.status:<8} {_sizes([outcome])}  {job}"
        lines.append(f"{row}: {'; '.join(filter(None, remarks))}" if any(remarks) else row)
    counts = Counter[str](outcome.status for outcome in outcomes.values())
    totals = [", ".join(f"{counts[status]} {status}" for status in order if counts[status])]
    counts = Counter(caveat for outcome in outcomes.values() for caveat in caveats(outcome))
    totals += [f"{count} {caveat}" for caveat, count in counts.items()]
    lines.append(f"{'total':<8} {_sizes(list(outcomes.values()))}  {'; '.join(totals)}")
    return "\n".join(lines)


def _sizes(outcomes: list[Outcome]) -> str:
    before, after = (sum(o.facts.get(key, 0) for o in outcomes) for key in ("input_bytes", "bytes"))
    cells = [f"{size:,}" if size else "-" for size in (before, after)]
    share = f"{100 * after / before:.1f} %" if before and after else "-"
    return f"{cells[0]:>15} {cells[1]:>15} {share:>8}"
