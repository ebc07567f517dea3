"""Remembers the source files as they were imported, which is what numba compiles.

A file may change under a running process, as in a `git pull`. Machine code that was cached under
the hash of the new file would then be wrong for good.
"""

import contextlib
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

_sources: dict[Path, bytes] = {}
_changed: set[Path] = set()


def note(path: Path) -> None:
    """Remember the file that is being imported."""
    with contextlib.suppress(OSError):
        now = path.read_bytes()
        if _sources.setdefault(path, now) != now:
            _changed.add(path)


def source(path: Path) -> bytes:
    """The file as this process first saw it."""
    if path not in _sources:
        _sources.setdefault(path, path.read_bytes())
    return _sources[path]


def is_consistent() -> bool:
    """Whether all imported code is still what `source` gives, which a reload can end."""
    return not _changed


class _Watcher:
    """Notes each of lfgnn's modules just before another finder imports it."""

    def find_spec(self, name: str, path: Any, target: object = None) -> None:
        spec = PathFinder.find_spec(name, path) if name.startswith("lfgnn.") else None
        if spec and spec.origin:
            note(Path(spec.origin))


def watch() -> None:
    """Note every module of lfgnn that is imported from now on."""
    sys.meta_path.insert(0, _Watcher())
