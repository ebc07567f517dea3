"""Runs one job for each item, on this machine's cores or on a Dask cluster."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from lfgnn.support.failure import explain
from lfgnn.support.parallel import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

SUBJECT: ContextVar[object] = ContextVar("subject", default=None)
"""The item that the current log messages are about."""
_JOB_MEMORY = 2 << 30
_CONNECT_SECONDS = 10
_ROOT = Path("/")


@dataclass(frozen=True)
class Failure:
    """Why a job gave no result."""

    cause: str


def run_jobs(
    work: Callable[[Item, int], Result],
    items: Sequence[Item],
    threads: int | None = None,
    cluster: str | None = None,
) -> Iterator[tuple[Item, Result | Failure]]:
    """Yield each item with `work(item, threads)`, as the jobs finish. A failure stops no other job.

    Locally `threads` is shared among the jobs. On a cluster each job gets that many, or one, and
    `work` must be picklable and safe to run twice, since a lost worker's jobs are run again.
    """
    if cluster:
        return _on_cluster(work, items, threads or 1, cluster)
    return _on_threads(work, items, thread_count(threads))


@contextmanager
def _about(item: object) -> Iterator[None]:
    token = SUBJECT.set(item)
    try:
        yield
    finally:
        SUBJECT.reset(token)


def _attempt(work: Callable[[Item, int], Result], item: Item, threads: int) -> Result | Failure:
    with _about(item):
        try:
            return work(item, threads)
        except Exception as error:
            return Failure(explain(error))


def _on_threads(
    work: Callable[[Item, int], Result], items: Sequence[Item], cores: int
) -> Iterator[tuple[Item, Result | Failure]]:
    """The kernels release the GIL, so threads fill the cores and start-up is paid once."""
    workers = max(min(cores, len(items), _memory() // _JOB_MEMORY), 1)
    pool, jobs = ThreadPoolExecutor(workers), {}
    try:
        for number, item in enumerate(items):
            together = min(workers, len(items) - number // workers * workers)
            jobs[pool.submit(_attempt, work, item, cores // together)] = item
        for job in as_completed(jobs):
            yield jobs.pop(job), job.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _memory() -> int:
    """Give the machine's memory in bytes, or a container's or Slurm's lower limit."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [4 * _JOB_MEMORY]
    for file in _cgroup_limits():
        with suppress(OSError, ValueError):  # It is absent, or says "max".
            limits.append(int(file.read_text()))
    cpus = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "1")
    for name, times in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", cpus)):
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]) * int(times) << 20)
    return min(limit for limit in limits if limit)


def _cgroup_limits() -> Iterator[Path]:
    """Yield the files, of both versions, that may limit this process's group or one above it."""
    groups = {Path()}
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {Path(group.lstrip("/")), *Path(group.lstrip("/")).parents}
    for each in groups:
        yield _ROOT / "sys/fs/cgroup" / each / "memory.max"
        yield _ROOT / "sys/fs/cgroup/memory" / each / "memory.limit_in_bytes"


def _on_cluster(
    work: Callable[[Item, int], Result], items: Sequence[Item], threads: int, address: str
) -> Iterator[tuple[Item, Result | Failure]]:
    from lfgnn.collection.cluster import run_calls

    calls = [_RemoteJob(work, item, threads) for item in items]
    for number, answer in run_calls(calls, address, _CONNECT_SECONDS):
        if isinstance(answer, Exception):
            answer = Failure(f"the cluster lost the job: {answer!r}"), []
        result, messages = answer
        with _about(items[number]):
            for level, message in messages:
                logging.getLogger(__name__).log(level, "%s", message)
        yield items[number], result


@dataclass(frozen=True, eq=False)
class _RemoteJob:
    """A job that brings its log messages home."""

    work: Callable[[Any, int], Any]
    item: Any
    threads: int

    def __call__(self) -> tuple[Any, list[tuple[int, str]]]:
        logger, handler = logging.getLogger("lfgnn"), _Collector(self.item)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        try:
            return _attempt(self.work, self.item, self.threads), handler.messages
        finally:
            logger.removeHandler(handler)


class _Collector(logging.Handler):
    def __init__(self, item: object) -> None:
        super().__init__()
        self.item, self.messages = item, list[tuple[int, str]]()

    def emit(self, record: logging.LogRecord) -> None:
        if SUBJECT.get() is self.item:
            self.messages.append((record.levelno, record.getMessage()))
