"""One job at a time, beside the thread that hands it out."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Self

from lfgnn.support.parallel import settle, thread_count


class Beside:
    """Runs each job on a thread of its own, or at once where only one thread is allowed."""

    def __init__(self, threads: int | None = None) -> None:
        self._has_thread = thread_count(threads) > 1
        self._running: Future[object] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        try:
            if kind is None:
                self.wait()
        finally:
            if self._running and kind is not KeyboardInterrupt:
                self._running.exception()

    def start(self, job: Callable[[], object]) -> None:
        """Start `job` once the one before it has ended well."""
        self.wait()
        if self._has_thread:  # The context says which file a log message is about.
            future: Future[object] = Future()
            threading.Thread(
                target=contextvars.copy_context().run, args=(settle, future, job)
            ).start()
            self._running = future
        else:
            job()

    def wait(self) -> None:
        """Return when no job runs. A job's exception is raised here, once."""
        if self._running:
            self._running.exception()  # An interruption leaves the job to be waited for again.
            running, self._running = self._running, None
            running.result()
