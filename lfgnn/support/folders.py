"""The one walk through a folder's files."""

import os
from collections.abc import Iterator
from pathlib import Path

from lfgnn.support.output import PARTIAL

UNLISTED = "*"
"""The name that stands for the files of a folder that cannot be listed."""


def walk(
    folder: Path, *, without: Path | None = None, follow_links: bool = False, folders: bool = False
) -> Iterator[Path]:
    """All that lies below `folder`, in name order, but for unfinished outputs.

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
