"""Runs a kernel's cached machine code with LLVM's loader alone, without numba.

numba's calling convention is plain C. A function is told where to put its result and an exception,
takes the fields of its arguments one by one, and returns a status. Code is cached only once its
parameters have been seen to be those that `_flatten` gives.
"""

import ctypes
import functools
import importlib.util
import logging
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfgnn.support.kernels import imported, kernel_sources
from lfgnn.support.kernels.kernel_files import cache_folder, read_checked, short_hash, write_checked

_POINTER, _SIZE = ctypes.c_void_p, ctypes.c_int64
_RESULTS: dict[bytes, Any] = {b"none": None, b"int64": ctypes.c_int64, b"float64": ctypes.c_double}
_DONE = (0, -2)
"""The statuses of a function that has returned a number, and None."""
_NEEDS_NUMBA = ("numba", "NRT", "nrt", "Py", "_Py")
"""How the names start of what only numba or Python can supply."""
_LOADING = threading.Lock()


class _Entry(NamedTuple):
    """A kernel's code for one kind of arguments."""

    call: Any
    result_type: Any
    engine: Any
    """Owns the memory that the code is in."""


class BareKernel:
    """See `jit.bare_kernel`.

    Args:
        inner: the function as `jit.inner` makes it, whose code is cached.
        ordinary: the same as a `jit.kernel`, which runs wherever that code would need numba.
    """

    def __init__(self, inner: Any, ordinary: Any) -> None:
        self.py_func, self._inner, self._ordinary = inner.py_func, inner, ordinary
        self._entries: dict[Hashable, _Entry | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        fields: list[Any] = []
        kinds = _flatten(arguments, fields)
        if kinds not in self._entries:
            with _LOADING:
                if kinds not in self._entries:
                    self._entries[kinds] = self._try_loading(kinds, arguments)
        entry = self._entries[kinds]
        if entry is None:
            return self._ordinary(*arguments)
        result, exception = (entry.result_type or _POINTER)(), _POINTER()
        if entry.call(ctypes.byref(result), ctypes.byref(exception), *fields) not in _DONE:
            raise RuntimeError(f"the kernel {self.py_func.__name__} failed")
        return result.value if entry.result_type else None

    def _try_loading(self, kinds: Hashable, arguments: tuple[Any, ...]) -> _Entry | None:
        try:
            return self._load(kinds, arguments)
        except Exception as error:  # numba then runs the kernel, or says why it cannot.
            logging.getLogger(__name__).debug("%s is left to numba: %r", self.py_func, error)
            return None

    def _load(self, kinds: Hashable, arguments: tuple[Any, ...]) -> _Entry | None:
        import llvmlite.binding as llvm

        file, parameters = self._file(kinds), [_POINTER, _POINTER, *_parameters(arguments)]
        stored = read_checked(file) if file else b""
        if file and stored is None:
            write_checked(file, stored := _compile(self._inner, arguments, parameters))
        if not stored:
            return None
        name, result, code = stored.split(b"\n", 2)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address(name.decode())
        call = ctypes.CFUNCTYPE(ctypes.c_int32, *parameters)(address)
        return _Entry(call, _RESULTS[result], engine) if address else None

    def _file(self, kinds: Hashable) -> Path | None:
        """Named after all that the code depends on. None where no source file says all of that."""
        code = self.py_func.__code__
        try:
            sources = kernel_sources.digest(self.py_func.__module__, Path(code.co_filename))
            own = kernel_sources.digest(__name__, Path(__file__))
            folder = cache_folder(sources, own, _compiler_versions())
        except OSError:
            return None
        name = f"{code.co_name}-{code.co_firstlineno}-{short_hash(kinds, _host())}.bare"
        return None if code.co_freevars else folder / name


@functools.cache
def _compiler_versions() -> tuple[str, bytes]:
    """llvmlite's version, and the file that holds numba's, which is quicker read than imported."""
    import llvmlite

    numba = importlib.util.find_spec("numba")
    file = Path((numba and numba.origin) or "numba/__init__.py").with_name("_version.py")
    return llvmlite.__version__, imported.source(file)


def _flatten(value: Any, fields: list[Any]) -> Hashable:
    """Add the fields of `value`, and give all that its numba type depends on."""
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), *[_flatten(item, fields) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # The first two would point to the array's owners.
        fields += None, None, value.size, value.itemsize, value.ctypes.data
        fields += *value.shape, *value.strides
        flags = value.flags
        order = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, order, flags.writeable, flags.aligned
    if isinstance(value, int | float | np.integer | np.floating | np.bool_):
        fields.append(value.item() if isinstance(value, np.generic) else value)
        return type(value).__name__
    raise TypeError(f"a bare kernel takes numbers, their arrays and tuples, not {value!r:.60}")


def _parameters(value: Any) -> list[Any]:
    """The C types of the fields that `_flatten` gives."""
    if isinstance(value, tuple):
        return [parameter for item in value for parameter in _parameters(item)]
    if isinstance(value, np.ndarray):
        return [_POINTER, _POINTER, _SIZE, _SIZE, _POINTER, *[_SIZE] * 2 * value.ndim]
    return [np.ctypeslib.as_ctypes_type(np.dtype(type(value)))]


def _compile(inner: Any, arguments: tuple[Any, ...], parameters: list[Any]) -> bytes:
    """The function's name, its result's type and its object file, with newlines between.

    Gives nothing if that code could not be called without numba.
    """
    import llvmlite.binding as llvm
    import numba

    signature = tuple(map(numba.typeof, arguments))
    inner.compile(signature)
    result = str(inner.nopython_signatures[inner.signatures.index(signature)].return_type).encode()
    module = llvm.parse_assembly(inner.inspect_llvm(signature))
    symbols = *module.functions, *module.global_variables
    needs_numba = any(s.is_declaration and s.name.startswith(_NEEDS_NUMBA) for s in symbols)
    # The callees that were linked in have other linkage.
    own = [f for f in module.functions if not f.is_declaration and f.linkage.name == "external"]
    if needs_numba or result not in _RESULTS or len(own) != 1:
        return b""
    found = ["ptr" if a.type.is_pointer else str(a.type) for a in own[0].arguments]
    if found != list(map(_llvm_name, parameters)):
        return b""
    return b"\n".join([own[0].name.encode(), result, _machine().emit_object(module)])


def _llvm_name(parameter: Any) -> str:
    names = {_POINTER: "ptr", ctypes.c_float: "float", ctypes.c_double: "double"}
    return names.get(parameter, f"i{8 * ctypes.sizeof(parameter)}")


@functools.cache
def _host() -> tuple[str, str, str]:
    """LLVM's names for this system, its CPU and that CPU's features."""
    import llvmlite.binding as llvm

    # llvmlite before 0.45 has to be told.
    if llvm.llvm_version_info < (20,):
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    """A fresh LLVM target for this CPU, since an engine keeps the one that it is given."""
    import llvmlite.binding as llvm

    triple, cpu, features = _host()
    # As in numba's own engine.
    reloc = "static" if triple.startswith("x86") else "pic" if "ppc" in triple else "default"
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )
