"""Threads for compiled kernels, which release the GIL, and progress reports from them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""Called with the units of work that are done, and their total."""


def thread_count(threads: int | None) -> int:
    """`threads`, or every core that this process may use."""
    if threads:
        return threads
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
