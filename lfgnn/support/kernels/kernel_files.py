"""The files of the kernel cache. A damaged or unwritable one only costs a compilation.

A process whose code no longer matches its own hashes neither reads nor writes them.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

from lfgnn.support.kernels import imported


def short_hash(*values: object) -> str:
    """A name that stands for `values`."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def cache_folder(*key: object) -> Path:
    """The folder for machine code that depends on `key`."""
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("lfgnn")
    return Path(base) / short_hash(*key)


def read_checked(file: Path) -> bytes | None:
    """What `write_checked` wrote, if it is there and whole."""
    if not imported.is_consistent():
        return None
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def write_checked(file: Path, data: bytes) -> None:
    """Write `data` behind its hash, if possible. Processes may race to do so."""
    if not imported.is_consistent():
        return
    partial = file.with_suffix(f".{os.urandom(16).hex()}")
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(data).digest() + data)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
