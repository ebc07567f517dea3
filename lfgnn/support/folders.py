"""The one walk through a folder's files, and what a disk makes of their names."""

import os
import tempfile
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from lfgnn.support.output import PARTIAL

UNLISTED = "*"
"""The name that stands for the files of a folder that cannot be listed."""


def walk(
    folder: Path, *, without: Path | None = None, follow_links: bool = False, folders: bool = False
) -> Iterator[Path]:
    """Give all that lies below `folder`, in name order, but for unfinished outputs.

    The folder `without` is left out. A link to a folder is given as if it were a file, unless
    `follow_links` is set; then no folder is entered twice. With `folders`, each folder is given
    too, after what it holds.
    """
    seen = {os.path.realpath(path) for path in (folder, without) if path}

    def below(parent: Path) -> Iterator[Path]:
        try:
            entries = sorted(os.scandir(parent), key=lambda entry: entry.name)
        except OSError:
            yield parent / UNLISTED
            return
        for entry in entries:
            path = parent / entry.name
            if entry.name.startswith(PARTIAL):
                continue
            if not os.path.isdir(path) or (entry.is_symlink() and not follow_links):  # noqa: PTH112
                yield path
            elif (real := os.path.realpath(path)) not in seen:
                seen.add(real)
                yield from below(path)
                if folders:
                    yield path

    return below(folder)


def folded(name: str) -> str:
    """Give the form in which a disk that ignores case compares names."""
    return unicodedata.normalize("NFD", name).casefold()


def ignores_case(folder: Path) -> bool:
    """Try whether names that differ only by case are one file in `folder`, once that is made."""
    try:
        with tempfile.NamedTemporaryFile(prefix=PARTIAL, dir=nearest_folder(folder)) as file:
            probe = Path(file.name)
            return os.path.lexists(probe.with_name(probe.name.upper()))
    except OSError:  # Nothing can be written there, so nothing can collide.
        return False


def nearest_folder(path: Path) -> Path:
    """Give `path` if it is a folder, or else the first of its parents that is."""
    return next(filter(os.path.isdir, [path, *path.parents]), path)
