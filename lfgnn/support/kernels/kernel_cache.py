"""Keeps the machine code of kernels in the user's cache folder, under a hash of their source."""

import contextlib
import functools
import pickle
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba

from lfgnn.support.kernels import imported, kernel_sources
from lfgnn.support.kernels.kernel_files import cache_folder, read_checked, short_hash, write_checked


class _Internals(NamedTuple):
    """The parts of numba that `_Cache` uses, none of which numba promises to keep."""

    start_runtime: Callable[..., Any]
    reduce: Callable[..., Any]
    rebuild: Callable[..., Any]
    dumps: Callable[..., bytes]
    describe_machine: Callable[..., Any]


_INTERNAL_NAMES = (
    "numba.core.runtime:rtsys.initialize",
    "numba.core.compiler:CompileResult._reduce",
    "numba.core.compiler:CompileResult._rebuild",
    "numba.core.serialize:dumps",
    "numba.core.codegen:CPUCodegen.magic_tuple",
)


def attach(compiled: Any) -> None:
    """Give a numba function our cache, or numba's public one if this numba cannot take ours."""
    function = compiled.py_func
    folder = _folder(function.__module__, Path(function.__code__.co_filename))
    internals = _internals()
    if internals and hasattr(getattr(compiled, "_cache", None), "load_overload"):
        compiled._cache = _Cache(function, folder, internals)
        return
    if not imported.is_consistent():
        return
    # numba picks a function's cache folder once, here; other users of numba keep their own.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        with contextlib.suppress(RuntimeError):  # No folder is writable.
            compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = theirs


@functools.cache
def _internals() -> _Internals | None:
    try:
        return _Internals(*map(pkgutil.resolve_name, _INTERNAL_NAMES))
    except (ImportError, AttributeError):
        return None


def _folder(module: str, path: Path) -> Path:
    """A folder named after all that the module's machine code depends on, but for the CPU."""
    tools = (numba.__version__, llvmlite.__version__, sys.implementation.cache_tag)
    return cache_folder(kernel_sources.digest(module, path), numba.config.BOUNDSCHECK, tools)


class _Cache:
    """One kernel's machine code, in a file for each signature and CPU.

    Unlike numba's own cache, it serves every copy of the same source, has no index for two
    processes to race over, and loads without importing the whole compiler, which takes 0.2 s.
    A damaged or unwritable cache only costs a compilation.
    """

    def __init__(self, function: Callable[..., Any], folder: Path, internals: _Internals) -> None:
        self.cache_path = str(folder)
        self._function = function
        self._numba = internals
        self._stem = f"{function.__name__.strip('<>')}-{function.__code__.co_firstlineno}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = read_checked(self._file(signature, context.codegen()))
            if stored is None:
                return None
            self._numba.start_runtime(context)
            compiled_for, reduced = pickle.loads(stored)
            return self._numba.rebuild(context, *reduced) if compiled_for == signature else None
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # The code holds addresses in this process.
            return
        stored = self._numba.dumps((signature, self._numba.reduce(compiled)))
        write_checked(self._file(signature, compiled.codegen), stored)

    def flush(self) -> None:
        for file in Path(self.cache_path).glob(f"{self._stem}-*.code"):
            file.unlink(missing_ok=True)

    def _file(self, signature: Any, codegen: Any) -> Path:
        enclosed = [cell.cell_contents for cell in self._function.__closure__ or ()]
        machine = self._numba.describe_machine(codegen)
        name = short_hash(str(signature), machine, enclosed and self._numba.dumps(enclosed))
        return Path(self.cache_path) / f"{self._stem}-{name}.code"
