"""Threads for compiled kernels, which release the GIL, and progress reports from them."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""Called with the units of work that are done, and their total."""

_defaults: list[int] = []


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Within the block, work that is given no number of threads takes `threads`.

    The thread pools of the numerical libraries that are loaded take no more than that either.
    """
    if threads is None:
        yield
        return
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    larger = [pool["filepath"] for pool in pools.info() if pool["num_threads"] > threads]
    _defaults.append(threads)
    try:
        with pools.select(filepath=larger).limit(limits=threads):
            yield
    finally:
        _defaults.pop()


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
    """`work` of each item, in order. The first failure cancels the items not yet started."""
    workers = min(thread_count(threads), len(items))
    pool = ThreadPoolExecutor(max(workers, 1))
    results = []
    try:
        for result in pool.map(work, items) if workers > 1 else map(work, items):
            results.append(result)
            if progress:
                progress(len(results), len(items))
    finally:
        pool.shutdown(cancel_futures=True)
    return results
