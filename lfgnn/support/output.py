"""Outputs that appear whole or not at all, and never in place of something else unasked."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lfgnn.errors import InputError

PARTIAL = ".lfgnn-partial-"
"""How the name of an unfinished output starts."""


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
        raise InputError(f"{path} exists; choose another output= or add overwrite=true")


@contextmanager
def whole_file(path: Path, overwrite: bool, sources: Iterable[Path] = ()) -> Iterator[Path]:
    """A path to write to, with the same ending. It becomes `path` if the block ends well."""
    sources = list(sources)
    check_free(path, overwrite, sources)
    with _partial(path) as partial:
        yield partial
        _flush(partial)
        check_free(path, overwrite, sources)
        partial.replace(path)


@contextmanager
def whole_folder(path: Path, overwrite: bool, sources: Iterable[Path] = ()) -> Iterator[Path]:
    """An empty folder to fill. Its files move to `path` if the block ends well.

    Other files that `path` already holds stay.
    """
    sources = list(sources)
    if path.exists() and not path.is_dir():
        raise InputError(f"the output {path} is a file, not a folder; choose another output=")
    # Inside an existing folder, since that may be a mount point or have a read-only parent.
    with _partial(path / "files" if path.is_dir() else path) as partial:
        partial.mkdir()
        yield partial
        files = {f: path / f.relative_to(partial) for f in partial.rglob("*") if f.is_file()}
        for file, target in files.items():
            check_free(target, overwrite, sources)
            _flush(file)
        if not path.exists():
            partial.rename(path)
            return
        for file, target in files.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)


def write_bytes(path: Path, data: bytes, overwrite: bool, sources: Iterable[Path] = ()) -> None:
    """Write `data` to `path`, whole or not at all."""
    with whole_file(path, overwrite, sources) as partial:
        partial.write_bytes(data)


@contextmanager
def _partial(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`. What a killed run left of the same output is cleared."""
    prefix = f"{PARTIAL}{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"
    partial = path.with_name(prefix + secrets.token_hex(4) + path.suffix[:16])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for stale in path.parent.glob(f"{prefix}*"):
            _remove(stale)
        yield partial
    except OSError as error:
        if error.errno and (error.filename is None or prefix in str(error.filename)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        _remove(partial)


def _flush(file: Path) -> None:
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())


def _remove(path: Path) -> None:
    if os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, this never raises
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)
