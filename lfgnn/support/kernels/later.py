"""Stand-ins for numba's objects, so that a module of kernels loads without importing numba."""

from collections.abc import Callable
from typing import Any


class Later:
    """What `make` gives, from when it is first called, looked into or met by numba's compiler."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self._made = make, list[Any]()

    @property
    def made(self) -> Any:
        """The object itself. Threads that race to make it all get the same one."""
        if not self._made:
            self._made.append(self._make())
        return self._made[0]

    def __call__(self, *arguments: Any, **keys: Any) -> Any:
        return self.made(*arguments, **keys)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.made, name)

    @property
    def _numba_type_(self) -> Any:
        from lfgnn.support.kernels.compiler import type_of

        return type_of(self.made)
