"""One job at a time, beside the thread that hands it out."""

import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from lfgnn.support.parallel import thread_count


class Beside:
    """Runs each job on a thread of its own, or at once where only one thread is allowed."""

    def __init__(self, threads: int | None = None) -> None:
        self._pool = ThreadPoolExecutor(1) if thread_count(threads) > 1 else None
        self._running: Future[object] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        try:
            if kind is None:
                self.wait()
        finally:
            if self._pool:
                self._pool.shutdown(wait=kind is not KeyboardInterrupt)

    def start(self, job: Callable[[], object]) -> None:
        """Start `job` once the one before it has ended well."""
        self.wait()
        if self._pool:  # The context says which file a log message is about.
            self._running = self._pool.submit(contextvars.copy_context().run, job)
        else:
            job()

    def wait(self) -> None:
        """Return when no job runs. A job's exception is raised here, once."""
        if self._running:
            self._running.exception()  # An interruption leaves the job to be waited for again.
            running, self._running = self._running, None
            running.result()
