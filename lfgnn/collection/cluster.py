"""Runs jobs on a Dask cluster whose workers may leave, come late, or hold another release."""

import logging
import pickle
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from lfgnn.errors import InputError, UsageError

_POLL_SECONDS = 1.0
_SILENT_SECONDS = 120
"""A scheduler that does not answer for this long counts as lost."""
_GRACE_SECONDS = (2, 60)
"""The least and the most that running jobs are given to end, once a run has to stop."""
_log = logging.getLogger(__name__)


class ClusterError(InputError):
    """The run cannot go on. Jobs that had started may still finish within `grace` seconds."""

    grace: float = 0


def run_calls(
    calls: Sequence[Callable[[], Any]], address: str, connect_seconds: float
) -> Iterator[tuple[int, Any]]:
    """Yield each call's number and result as it finishes. A lost call gives an exception."""
    guarded = _sent_by_value()
    ours = guarded("", b"")[1]
    with _connected(address, connect_seconds) as client:
        watch, finished = _Watch(client, address), queue.SimpleQueue[Any]()
        with watch.asking():
            for worker, theirs, *_ in client.run(guarded, "", b"", on_error="ignore").values():
                watch.check_release(worker, theirs, ours)
            watch.look()
            # As bytes, since neither the scheduler nor a foreign worker may know our classes.
            sent = (client.submit(guarded, ours, pickle.dumps(call), pure=False) for call in calls)
            jobs = {job: number for number, job in enumerate(sent)}
            for job in jobs:
                job.add_done_callback(finished.put)
        while jobs:
            with watch.asking():
                job, answer = _next_answer(finished, watch)
            if not isinstance(answer, Exception):
                worker, theirs, seconds, pickled = answer
                watch.check_release(worker, theirs, ours)
                watch.slowest, answer = max(watch.slowest or 0, seconds), pickle.loads(pickled)
            yield jobs.pop(job), answer
            job.release()


def _next_answer(finished: queue.SimpleQueue[Any], watch: "_Watch") -> tuple[Any, Any]:
    while True:
        try:
            job = finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            watch.look()
            continue
        try:
            return job, job.result(timeout=5 * _POLL_SECONDS)
        except TimeoutError:  # Its worker left with the result, so it is run again.
            watch.look()
            finished.put(job)
        except Exception as error:
            watch.look()
            return job, error


class _Watch:
    """Looks after the scheduler and its workers while a run waits for them."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.slowest: float | None = None
        """The seconds that the longest job took."""
        self._started = time.monotonic()
        self._had_workers: bool | None = None

    def look(self) -> None:
        """Say when the last worker has gone. Raises if the scheduler has."""
        if self.client.status != "running":
            raise ConnectionError
        has_workers = bool(self.client.nthreads(callback_timeout=_SILENT_SECONDS))
        if not has_workers and self._had_workers is not False:
            when = "left" if self._had_workers else "yet"
            text = "the scheduler has no workers %s; waiting for `dask worker %s`"
            _log.warning(text, when, self.address)
        elif has_workers and self._had_workers is False:
            _log.info("a worker has joined")
        self._had_workers = has_workers

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Dask tells of a lost scheduler by errors of many kinds. They become one."""
        try:
            yield
        except ClusterError:
            raise
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError):
                raise
            raise self._stop(f"the scheduler at {self.address} was lost") from error

    def check_release(self, worker: str, theirs: str, ours: str) -> None:
        if theirs != ours:
            raise self._stop(
                f"the worker {worker} has {theirs}, and this machine has {ours}; "
                "install the same release there and restart the worker, or stop it"
            )

    def _stop(self, cause: str) -> ClusterError:
        error = ClusterError(cause)
        if self._had_workers is not None:
            longest = time.monotonic() - self._started if self.slowest is None else self.slowest
            error.grace = min(_GRACE_SECONDS[0] + 1.5 * longest, _GRACE_SECONDS[1])
        return error


@contextmanager
def _connected(address: str, seconds: float) -> Iterator[Any]:
    """Yield a client. Dask's own tracebacks about a lost connection are kept quiet."""
    try:
        import distributed
    except ImportError as error:
        raise UsageError("cluster= needs Dask: pip install distributed") from error
    names = ("distributed", "distributed.client", "asyncio", "tornado")
    levels = {log: log.level for log in map(logging.getLogger, names)}
    for log in levels:
        log.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client = distributed.Client(address, timeout=seconds, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address}; start one with `dask scheduler`"
            ) from error
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close(timeout=seconds)
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def _sent_by_value() -> Callable[..., tuple[str, str, float, bytes]]:
    """Make a function for a worker with any release of lfgnn, or none.

    Dask sends the code of an inner function, where it would send only the name of any other. So
    these import what they need themselves, and use nothing of this module.
    """

    def release() -> str:
        """Give the version and a hash of code and models, as two checkouts share a version."""
        import hashlib
        from pathlib import Path

        try:
            import lfgnn
        except ImportError:
            return "no lfgnn"
        # Kept with the loaded package: after an upgrade on disk, the worker still runs the old one.
        if "_release" not in vars(lfgnn):
            digest, root = hashlib.sha256(), Path(lfgnn.__file__).parent
            files = [*root.rglob("*.py"), *root.rglob("*.pt")]
            for name in sorted(file.relative_to(root).as_posix() for file in files):
                if not name.startswith("conf/"):  # It lies inside only once it is installed.
                    content = (root / name).read_bytes().replace(b"\r\n", b"\n")
                    digest.update(name.encode() + hashlib.sha256(content).digest())
            try:
                version = lfgnn.__version__
            except (ImportError, AttributeError):
                version = "of no version"
            vars(lfgnn)["_release"] = f"lfgnn {version} (source {digest.hexdigest()[:10]})"
        return str(vars(lfgnn)["_release"])

    def guarded(wanted: str, call: bytes, dask_worker: Any = None) -> tuple[str, str, float, bytes]:
        """Name the worker and its release. If that is `wanted`, also run and time the call."""
        import pickle
        import time

        start, found = time.monotonic(), release()
        if wanted:
            from distributed import get_worker

            dask_worker = get_worker()
        name = (dask_worker.name, dask_worker.address) if dask_worker else ()
        result = pickle.dumps(pickle.loads(call)()) if found == wanted else b""
        return " at ".join(map(str, dict.fromkeys(name))), found, time.monotonic() - start, result

    return guarded
