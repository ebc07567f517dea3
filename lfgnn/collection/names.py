"""What files are called in an archive, and how they get their names back.

A copy keeps its name, unless the archive reserves that. So `x.lfg` in a source tree is `x.lfg.copy`
in the archive, `x.lfg.copy` is `x.lfg.copy.copy`, and decoding takes one `.copy` off again. Folders
follow the same rule. No two names can then meet in the archive.
"""

import errno
import re
from pathlib import Path

from lfgnn.codec.stream.layout import SUFFIX
from lfgnn.collection.manifest import MANIFEST
from lfgnn.support.folders import nearest_folder

SPLIT = ".lfgnn-name"
"""The ending of a folder that holds the first half of a long name."""
_COPY = ".copy"
_RESERVED = re.compile(
    rf"(?i:{re.escape(SUFFIX)}|{re.escape(SPLIT)}|\A{re.escape(MANIFEST)})({re.escape(_COPY)})*\Z"
)


def source_name(name: str) -> str:
    """`shot.LFR.lfg` becomes `shot.LFR`."""
    stem = name[: -len(SUFFIX)]
    return stem if name.lower().endswith(SUFFIX) and stem.strip(".") else f"{name}.decoded"


def is_reserved(name: str) -> bool:
    """Tell whether a copy of this name could be taken for one of the archive's own files."""
    return bool(_RESERVED.search(name))


def archived_name(name: str) -> str:
    """Say what a copied file or a folder is called in the archive."""
    return name + _COPY if is_reserved(name) else name


def restored_name(name: str) -> str:
    """Undo `archived_name`."""
    return name.removesuffix(_COPY) if is_reserved(name) else name


def fitted(path: Path) -> Path:
    """Give `path`, or if its name is too long for its disk, a folder and a file that share it."""
    name = path.name
    too_long = len(name) > 255  # Windows reports this as an invalid name.
    try:
        (nearest_folder(path.parent) / name).lstat()
    except OSError as error:
        too_long |= error.errno == errno.ENAMETOOLONG
    half = len(name) // 2
    return path.with_name(name[:half] + SPLIT) / name[half:] if too_long else path


def unsplit(path: Path) -> Path:
    """Undo `fitted`."""
    folder = path.parent
    if not folder.name.endswith(SPLIT):
        return path
    return folder.with_name(folder.name.removesuffix(SPLIT) + path.name)
