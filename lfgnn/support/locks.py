"""Locks between threads, and lock files between processes. A lock ends with its process."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PATIENCE = 30
"""Seconds to wait for a lock file on a file system that cannot tell if its owner lives."""


class ThreadLock:
    """Calling it gives this process's lock. So a forked child never waits for an absent holder."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}

    def __call__(self) -> threading.Lock:
        return self._locks.setdefault(os.getpid(), threading.Lock())


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for the lock `path`, and hold it within the block."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        with try_lock(path, force=time.monotonic() > deadline) as held:
            if held:
                yield
                return
        time.sleep(0.01)


@contextmanager
def try_lock(path: Path, force: bool = False) -> Iterator[bool]:
    """Yield whether the lock `path` was free. If so it is held within the block, and then deleted.

    Where the file system has no locks, a lock file that exists counts as held, unless `force`.
    """
    descriptor = _acquire(path, force)
    if descriptor is None:
        yield False
        return
    try:
        yield True
    finally:
        if sys.platform == "win32":  # It deletes no open file, which is the lock there.
            os.close(descriptor)
        with suppress(OSError):
            path.unlink()
        if sys.platform != "win32":
            os.close(descriptor)


def _acquire(path: Path, force: bool) -> int | None:
    if sys.platform == "win32":
        with suppress(OSError):
            path.unlink()
    try:
        descriptor, created = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
    except FileExistsError:
        try:
            descriptor, created = os.open(path, os.O_RDWR), False
        except FileNotFoundError:
            return None
        except PermissionError:  # It is another user's.
            if force:
                path.unlink(missing_ok=True)
            return None
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Another owner may have come and gone, and deleted the file, since it was opened.
        status = os.fstat(descriptor)
        free = os.path.samestat(status, path.stat()) or (created and status.st_nlink > 0)
    except (BlockingIOError, FileNotFoundError):
        free = False
    except (OSError, ImportError):
        free = created or (force and sys.platform != "win32")
    if free:
        return descriptor
    os.close(descriptor)
    return None
