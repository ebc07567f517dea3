"""What `jit` asks of numba."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.core.registry import cpu_target

# numba must know the vectors' operators before a compilation begins, and not only during it.
from lfgnn.support import vectors  # noqa: F401
from lfgnn.support.kernels import kernel_cache


def compiled(function: Callable[..., Any], cached: bool, options: dict[str, Any]) -> Any:
    """`function` as numba's, which compiles it for each kind of arguments that it is given."""
    dispatcher = numba.njit(**options)(function)
    if cached and dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        with contextlib.suppress(OSError):  # It has no source file, or no folder is writable.
            kernel_cache.attach(dispatcher)
    return dispatcher


def type_of(value: Any) -> Any:
    """The numba type of a function, which may have been defined since the compilation began."""
    with contextlib.suppress(ValueError):
        return cpu_target.typing_context.resolve_value_type(value)
    cpu_target.target_context.refresh()
    return cpu_target.typing_context.resolve_value_type(value)


class _CompileNotice(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith("lfgnn."):
            self.said = True
            log = logging.getLogger("lfgnn.support.jit")
            log.info("compiling for this machine; later runs skip this")

    def on_end(self, ended: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompileNotice())
