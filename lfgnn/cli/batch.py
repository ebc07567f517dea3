"""Runs the jobs of encode, decode and verify, and shows what became of each."""

import dataclasses
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from lfgnn.cli import console
from lfgnn.cli.keys import Common, Writing
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, is_collection
from lfgnn.collection.runner import Failure, run_jobs
from lfgnn.errors import InputError, UsageError
from lfgnn.support.failure import explain
from lfgnn.support.output import PARTIAL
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


class Work(Protocol):
    """What a command does with one job."""

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        """Do the job, or raise."""


def run_batch(
    command: str,
    paths: Sequence[Path],
    jobs: Sequence[Job],
    work: Work,
    keys: Running,
    describe: Callable[[Job, Outcome], str],
) -> int:
    """Do `jobs` and give the exit status. One file gets a line from `describe`; more, a table."""
    several = is_collection(paths)
    outcomes = {}
    with console.progress(command, at_once=several) as progress, _counted(command, jobs, keys):
        if several or keys.cluster:
            finished = _together(jobs, work, keys, progress)
        else:
            finished = iter([(jobs[0], _alone(jobs[0], work, keys, progress))])
        for job, outcome in finished:
            outcomes[job] = outcome
            if outcome.status == "failed":
                console.fail(keys, job.source, outcome.reason, outcome.facts)
            elif keys.json or not several:
                reason = {"reason": outcome.reason} if outcome.reason else {}
                record = {"input": job.source, "status": outcome.status, **reason, **outcome.facts}
                console.report(keys, record, "" if keys.json else describe(job, outcome))
    if several:
        table = _table({job: outcomes[job] for job in jobs})
        if keys.json:
            console.say(table.splitlines()[-1])
        else:
            console.report(keys, {}, table)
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


def run_with_others(command: str, paths: Sequence[Path], work: Work, keys: Carrying) -> int:
    """Run `encode` or `decode` on a collection, and copy along whatever it does not take."""
    from lfgnn.collection.others import Carry, plan_tree

    restoring = command == "decode"
    tree = plan_tree(paths, keys.output, restoring)
    carry = Carry(work, restoring, keys.overwrite)
    status = run_batch(command, paths, tree.jobs, carry, keys, lambda job, _: str(job))
    tree.finish()
    return status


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
    """The whole files in the folders that `jobs` write to. A replaced file has a new number."""
    files = set()
    for folder in {job.target.parent for job in jobs}:
        with suppress(OSError), os.scandir(folder) as entries:
            whole = (entry for entry in entries if not entry.name.startswith(PARTIAL))
            files |= {(e.path, e.inode()) for e in whole if not e.is_dir(follow_symlinks=False)}
    return files


def _alone(job: Job, work: Work, keys: Running, progress: Progress) -> Outcome:
    try:
        return work(job, keys.threads, progress)
    except UsageError:
        raise
    except Exception as error:
        return Outcome("failed", reason=explain(error))


def _together(
    jobs: Sequence[Job], work: Work, keys: Running, progress: Progress
) -> Iterator[tuple[Job, Outcome]]:
    sent = {_absolute(job) if keys.cluster else job: job for job in jobs}
    results = run_jobs(work, list(sent), keys.threads, keys.cluster)
    progress(0, len(jobs))
    for done, (job, result) in enumerate(results, 1):
        progress(done, len(jobs))
        if isinstance(result, Failure):
            yield sent[job], Outcome("failed", reason=result.cause)
        else:
            yield sent[job], result


def _absolute(job: Job) -> Job:
    """A worker has another current folder."""
    return dataclasses.replace(job, source=job.source.absolute(), target=job.target.absolute())


def _table(outcomes: dict[Job, Outcome]) -> str:
    """A row for each input, with the failures last, and a line of totals."""
    lines = [f"{'status':<8} {'input bytes':>15} {'output bytes':>15} {'share':>8}  file"]
    order = ["skipped", "kept", "copied", "done", "failed"]
    for job, outcome in sorted(outcomes.items(), key=lambda row: order.index(row[1].status)):
        reason = f": {outcome.reason.removeprefix(f'{job}: ')}" if outcome.reason else ""
        if _has_other_bytes(outcome):
            reason += f": {OTHER_BYTES}"
        lines.append(f"{outcome.status:<8} {_sizes([outcome])}  {job}{reason}")
    counts = Counter[str](outcome.status for outcome in outcomes.values())
    summary = ", ".join(f"{counts[status]} {status}" for status in order if counts[status])
    if inexact := sum(map(_has_other_bytes, outcomes.values())):
        summary += f"; {inexact} not byte for byte"
    return "\n".join([*lines, f"{'total':<8} {_sizes(list(outcomes.values()))}  {summary}"])


def _has_other_bytes(outcome: Outcome) -> bool:
    """Whoever deletes the sources after a lossless run must learn of these."""
    return outcome.facts.get("restores") == "samples"


def _sizes(outcomes: list[Outcome]) -> str:
    before, after = (sum(o.facts.get(key, 0) for o in outcomes) for key in ("input_bytes", "bytes"))
    cells = [f"{size:,}" if size else "-" for size in (before, after)]
    share = f"{100 * after / before:.1f} %" if before and after else "-"
    return f"{cells[0]:>15} {cells[1]:>15} {share:>8}"
