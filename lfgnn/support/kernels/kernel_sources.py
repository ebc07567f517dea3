"""Finds the source that a module's kernels are compiled from, by following its imports.

numba notices a change only in a kernel's own file, though it compiles in the functions and the
constants that the file imports.
"""

import ast
import functools
import hashlib
import importlib.util
import re
from collections.abc import Iterator
from pathlib import Path

from lfgnn.support.kernels import imported
from lfgnn.support.moved import MOVED

_ROOT = Path(__file__).parents[3]
_NO_MACHINE_CODE = {
    "lfgnn.support.moved",
    *(f"lfgnn.support.kernels.{name}" for name in ("kernel_cache", "kernel_files", "later")),
}

# Parsing whole files would slow every start, so only their import statements are parsed.
_STATEMENT = re.compile(
    r"^[ \t]*(from +(?:lfgnn|\.)[\w.]* +import *(?:\((?:#.*|[^)#])*\)|(?:\\\n|.)+)"
    r"|import +(?=.*lfgnn)(?:\\\n|.)+)",
    re.MULTILINE,
)
_BODY = r".*\n(?:[ \t)#].*\n|\n)*"
_DEFINITION = re.compile(rf"^(?:def|class) {_BODY}", re.MULTILINE)
_FOR_TYPES = re.compile(rf"^if TYPE_CHECKING:{_BODY}", re.MULTILINE)


@functools.cache
def digest(module: str, path: Path) -> str:
    """A hash of the module at `path`, and of all of lfgnn that it imports, however indirectly.

    The files count as they were imported. Where they lie and when they were written plays no part.
    """
    hashes: dict[str, bytes] = {}
    pending = [(module, path)]
    while pending:
        name, file = pending.pop()
        if name not in hashes and name not in _NO_MACHINE_CODE:
            hashes[name], files = _read(name, file)
            pending += files
    return hashlib.sha256(repr(sorted(hashes.items())).encode()).hexdigest()


@functools.cache
def _read(module: str, path: Path) -> tuple[bytes, list[tuple[str, Path]]]:
    """A module's own hash, and the name and file of each module that it imports as it loads."""
    source = imported.source(path).decode().replace("\r\n", "\n")
    is_package = path.name == "__init__.py"
    loaded = _DEFINITION.sub("", source)
    if not is_package:  # A package lists there the names that it imports on first use.
        loaded = _FOR_TYPES.sub("", loaded)
    package = module if is_package else module.rpartition(".")[0]
    names = [name for text in _STATEMENT.findall(loaded) for name in _imported(text, package)]
    names += [f"lfgnn.{MOVED[old]}" for name in names if (old := name[len("lfgnn.") :]) in MOVED]
    files = [(name, file) for name in names if (file := _file(name))]
    return hashlib.sha256(source.encode()).digest(), files


def _imported(text: str, package: str) -> Iterator[str]:
    """The modules that an import statement in `package` takes names from."""
    try:
        statement = ast.parse(text).body[0]
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            relative = "." * statement.level + (statement.module or "")
            parent = importlib.util.resolve_name(relative, package)
            for alias in statement.names:
                child = f"{parent}.{alias.name}"
                yield child if _file(child) or child[len("lfgnn.") :] in MOVED else parent
    except (SyntaxError, ImportError):
        return  # A line of a docstring that only looks like an import.


@functools.cache
def _file(module: str) -> Path | None:
    """The source of one of lfgnn's modules or packages."""
    parts = module.split(".")
    stem = _ROOT.joinpath(*parts)
    if parts[0] == "lfgnn":
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            # Where a file system ignores case, the class `Grid` must not find `grid.py`.
            if path.is_file() and parts[-1].islower():
                return path
    return None
