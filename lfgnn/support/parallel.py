"""Threads for compiled kernels, which release the GIL, and progress reports from them."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""Called with the units of work that are done, and their total."""

_defaults: list[int] = []
_caps: list[tuple[int, str | None]] = []
_pools: dict[str, tuple[Any, int]] = {}
"""The thread pools of numerical libraries, each with its size from before the first cap."""
_CAPPING = threading.Lock()


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Within the block, work that is given no number of threads takes `threads`.

    The thread pools of the numerical libraries that are loaded take no more than that either.
    """
    if threads is None:
        yield
        return
    _defaults.append(threads)
    try:
        with _capped(threads, None):
            yield
    finally:
        _defaults.remove(threads)


def one_blas_thread() -> AbstractContextManager[None]:
    """Within the block, BLAS leaves the cores to our own threads."""
    return _capped(1, "blas")


@contextmanager
def _capped(threads: int, api: str | None) -> Iterator[None]:
    """Cap the pools of `api`, or all. Blocks may overlap in any order, on any threads."""
    from threadpoolctl import ThreadpoolController

    with _CAPPING:
        for pool in ThreadpoolController().lib_controllers:
            if api in (None, pool.user_api):
                _pools.setdefault(pool.filepath, (pool, pool.num_threads))
        _caps.append((threads, api))
        _resize_pools()
    try:
        yield
    finally:
        with _CAPPING:
            _caps.remove((threads, api))
            _resize_pools()


def _resize_pools() -> None:
    for name, (pool, size) in list(_pools.items()):
        caps = [threads for threads, api in _caps if api in (None, pool.user_api)]
        pool.set_num_threads(min([size, *caps]))
        if not caps:
            del _pools[name]


def thread_count(threads: int | None) -> int:
    """`threads`, or the number that `limited` set, or every core that this process may use."""
    if threads or _defaults:
        return threads or _defaults[-1]
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """`work` of each item, in order. The first failure cancels the items not yet started.

    The threads are plain ones, since a pool refuses work once the main thread has ended.
    """
    waiting: deque[tuple[Future[Result], Item]] = deque()

    def drain() -> None:
        with suppress(IndexError):
            while True:
                future, item = waiting.popleft()
                settle(future, partial(work, item))

    count, workers, results = min(thread_count(threads), len(items)), [], []
    outcomes: Iterator[Result] = map(work, items)
    try:
        if count > 1:
            waiting.extend((Future(), item) for item in items)
            outcomes = map(Future.result, [future for future, _ in waiting])
            for _ in range(count):
                (worker := threading.Thread(target=drain)).start()
                workers.append(worker)
        for result in outcomes:
            results.append(result)
            if progress:
                progress(len(results), len(items))
    finally:
        waiting.clear()
        for worker in workers:
            worker.join()
    return results


def settle(future: Future[Result], job: Callable[[], Result]) -> None:
    """Give `future` the result of `job`, or its exception."""
    try:
        future.set_result(job())
    except BaseException as error:
        future.set_exception(error)
