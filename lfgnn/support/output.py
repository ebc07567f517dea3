"""Outputs that appear whole or not at all, and never in place of something else unasked."""

import errno
import functools
import hashlib
import itertools
import logging
import os
import secrets
import shutil
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from lfgnn.errors import InputError
from lfgnn.support.locks import locked, try_lock

PARTIAL = ".lfgnn-partial-"
"""How the name of an unfinished output, or of its lock, starts."""
_RENAME_PAUSES = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 1, 2)
"""Seconds between attempts. On Windows a virus scanner or an indexer holds a new file briefly."""
_SYNC_REFUSALS = ("EINVAL", "ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EACCES", "EPERM", "EBADF", "EROFS")


class ExistsError(InputError):
    """An output is there already, perhaps because another writer has just finished it."""


def check_free(path: Path, overwrite: bool, sources: Iterable[Path] = ()) -> None:
    """Raise InputError unless `path` may be written. Call this before long work, too."""
    if not os.path.lexists(path):
        if file := next(filter(os.path.isfile, path.parents), None):
            raise InputError(f"{file} is a file, not a folder; choose another output=")
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"the output {path} is an input too; choose another output=")
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; choose another output=")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is no regular file; choose another output=")
    if not overwrite:
        raise ExistsError(f"{path} exists; choose another output= or add overwrite=true")


@contextmanager
def whole_file(path: Path, overwrite: bool, sources: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a path to write to, with the same ending. It becomes `path` if the block ends well.

    Whoever may not read all of `sources` may not read the output, even while it is written.
    """
    sources = list(sources)
    check_free(path, overwrite, sources)
    with scratch(path) as partial:
        create(partial, sources)
        yield partial
        _flush(partial)
        with locked(lock_of(path, "rename")):
            check_free(path, overwrite, sources)
            _rename(partial, path)
        sync_folder(path.parent)


@contextmanager
def whole_folder(path: Path, overwrite: bool, sources: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield an empty folder to fill. Its files move to `path` if the block ends well.

    Other files that `path` already holds stay.
    """
    sources = list(sources)
    if path.exists() and not path.is_dir():
        raise InputError(f"the output {path} is a file, not a folder; choose another output=")
    # Inside an existing folder, since that may be a mount point or have a read-only parent.
    with scratch(path / "files" if path.is_dir() else path) as partial:
        partial.mkdir(_allowed_mode(sources))
        yield partial
        files = {f: path / f.relative_to(partial) for f in partial.rglob("*") if f.is_file()}
        for file, target in files.items():
            check_free(target, overwrite, sources)
            _flush(file)
            _restrict(file, sources)
        for file, target in files.items() if path.exists() else [(partial, path)]:
            make_folder(target.parent)
            _rename(file, target)
        for folder in {path.parent, *(target.parent for target in files.values())}:
            sync_folder(folder)


def write_bytes(path: Path, data: bytes, overwrite: bool, sources: Iterable[Path] = ()) -> None:
    """Write `data` to `path`, whole or not at all."""
    with whole_file(path, overwrite, sources) as partial:
        partial.write_bytes(data)


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and delete what has that name when the block ends.

    Each writer of one output holds a numbered lock, after which its file is named. A lock file
    that nobody holds is the trace of a killed run, and only then is the folder listed.
    """
    try:
        make_folder(path.parent)
        if any(os.path.lexists(lock_of(path, number)) for number in (0, 1)):
            clear_leftovers([path])
        for lock in (lock_of(path, number) for number in itertools.count()):
            with try_lock(lock) as held:
                if held:
                    partial = lock.with_name(
                        f"{lock.name}-{secrets.token_hex(4)}{path.suffix[:16]}"
                    )
                    try:
                        yield partial
                    finally:
                        _remove(partial)
                    return
    except OSError as error:
        if error.errno and (error.filename is None or _prefix(path) in str(error.filename)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise


def lock_of(path: Path, label: int | str) -> Path:
    """Name one of the lock files of the output `path`. The label has no hyphen."""
    return path.with_name(f"{_prefix(path)}{label}")


def clear_leftovers(outputs: Iterable[Path]) -> None:
    """Delete what killed runs left of these outputs. Each folder is listed once."""
    prefixes, length = defaultdict(set), len(_prefix(Path()))
    for path in outputs:
        prefixes[path.parent].add(_prefix(path))
    for folder, wanted in prefixes.items():
        with suppress(OSError):
            for name in os.listdir(folder):  # noqa: PTH208 - it makes no Path of every name
                if name[:length] in wanted:
                    label, _, token = name[length:].partition("-")
                    with try_lock(folder / (name[:length] + label)) as free:
                        if free and token:
                            _remove(folder / name)


def create(path: Path, sources: Collection[Path]) -> None:
    """Make an empty file that only those can read who can read all of `sources`."""
    path.touch(_allowed_mode(sources) & 0o666, exist_ok=False)
    _restrict(path, sources)


def make_folder(path: Path, sources: Collection[Path] = ()) -> None:
    """Make a folder and its parents so that they outlast a power cut, as private as `sources`."""
    if not path.is_dir() and path != path.parent:
        make_folder(path.parent)
        path.mkdir(_allowed_mode(sources), exist_ok=True)
        _restrict(path, sources)
        sync_folder(path.parent)


def sync_file(file: IO[Any]) -> None:
    """Put all that was written to `file` on the disk. A share that cannot is no failure."""
    file.flush()
    if not _sync(file.fileno()):
        _warn_of_no_sync()


def sync_folder(path: Path) -> None:
    """Put the names in a folder on the disk, where the system can."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:  # Windows opens no folder.
        return
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _sync(descriptor: int) -> bool:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if errno.errorcode.get(error.errno or 0) not in _SYNC_REFUSALS:
            raise
        return False
    return True


@functools.cache
def _warn_of_no_sync() -> None:
    logging.getLogger(__name__).warning(
        "the file system refuses fsync, so a power cut could still lose the latest outputs"
    )


def _flush(file: Path) -> None:
    with file.open("rb+") as handle:
        sync_file(handle)


def _rename(partial: Path, path: Path) -> None:
    for pause in _RENAME_PAUSES:
        try:
            partial.replace(path)
            return
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
        time.sleep(pause)
    partial.replace(path)


def _allowed_mode(sources: Iterable[Path], group: int | None = None) -> int:
    """Give all permissions, less those of the group and of others if they cannot read a source.

    If the output's `group` is not a source's, its members count as others there.
    """
    mode = 0o777
    for source in sources:
        with suppress(OSError):
            status = source.stat()
            if not status.st_mode & (0o040 if group in (None, status.st_gid) else 0o004):
                mode &= ~0o070
            if not status.st_mode & 0o004:
                mode &= ~0o007
    return mode


def _restrict(path: Path, sources: Collection[Path]) -> None:
    with suppress(OSError):  # Some file systems have no permissions.
        status = path.stat()
        if excess := status.st_mode & 0o777 & ~_allowed_mode(sources, status.st_gid):
            path.chmod(status.st_mode & 0o7777 & ~excess)


def _prefix(path: Path) -> str:
    return f"{PARTIAL}{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"


def _remove(path: Path) -> None:
    if os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, this never raises
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
