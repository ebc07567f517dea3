"""What `jit` asks of numba."""

import contextlib
import logging
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

# numba must know the vectors' operators before a compilation begins, and not only during it.
from lfgnn.support import vectors  # noqa: F401
from lfgnn.support.kernels import kernel_cache

_ours = weakref.WeakSet[Any]()


def compiled(function: Callable[..., Any], cached: bool, options: dict[str, Any]) -> Any:
    """`function` as numba's, which compiles it for each kind of arguments that it is given."""
    with global_compiler_lock, _jit_on():
        dispatcher = numba.njit(**options)(function)
    _ours.add(dispatcher)
    if cached:
        with contextlib.suppress(OSError):  # It has no source file, or no folder is writable.
            kernel_cache.attach(dispatcher)
    return dispatcher


@contextlib.contextmanager
def _jit_on() -> Iterator[None]:
    """Vectors exist only in compiled code, so our kernels compile even where the JIT is off."""
    theirs, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = theirs


def type_of(value: Any) -> Any:
    """The numba type of a function, which may have been defined since the compilation began."""
    with contextlib.suppress(ValueError):
        return cpu_target.typing_context.resolve_value_type(value)
    cpu_target.target_context.refresh()
    return cpu_target.typing_context.resolve_value_type(value)


class _Compilations(event.Listener):
    """Keeps the JIT on while a kernel compiles, and says once why the first run is slow."""

    def __init__(self) -> None:
        self._said, self._under_way = False, list[contextlib.ExitStack]()

    def on_start(self, started: Any) -> None:
        self._under_way.append(compilation := contextlib.ExitStack())
        if started.data["dispatcher"] in _ours:
            compilation.enter_context(_jit_on())
            if not self._said:
                self._said = True
                log = logging.getLogger("lfgnn.support.jit")
                log.info("compiling for this machine; later runs skip this")

    def on_end(self, ended: Any) -> None:
        if self._under_way:  # It is empty if this module was imported during the compilation.
            self._under_way.pop().close()


event.register("numba:compile", _Compilations())
