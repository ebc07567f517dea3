"""A PyTorch toolkit and exact codec for raw light fields."""

import importlib
from typing import TYPE_CHECKING, Any

from lfgnn.errors import CalibrationError, InputError, LfgnnError, StreamError, UsageError
from lfgnn.support import moved as _moved
from lfgnn.support.kernels import imported as _imported

if TYPE_CHECKING:
    from lfgnn.api import create, decode, encode, open, read, restore
    from lfgnn.codec.pipeline.recorder import Writer
    from lfgnn.codec.stream.reader import Reader
    from lfgnn.io.frame import Camera, Frame
    from lfgnn.optics.geometry.grid import Grid
    from lfgnn.optics.geometry.viewmap import View
    from lfgnn.training.exporting import export
    from lfgnn.viewer.pictures import render

__all__ = [
    "CalibrationError",
    "Camera",
    "Frame",
    "Grid",
    "InputError",
    "LfgnnError",
    "Reader",
    "StreamError",
    "UsageError",
    "View",
    "Writer",
    "create",
    "decode",
    "encode",
    "export",
    "open",
    "read",
    "render",
    "restore",
]

_HOMES = {
    **dict.fromkeys(("create", "decode", "encode", "open", "read", "restore"), "api"),
    **dict.fromkeys(("Camera", "Frame"), "io.frame"),
    "Grid": "optics.geometry.grid",
    "export": "training.exporting",
    "render": "viewer.pictures",
    "Reader": "codec.stream.reader",
    "Writer": "codec.pipeline.recorder",
    "View": "optics.geometry.viewmap",
}

_imported.watch()
_moved.install()


def __getattr__(name: str) -> Any:
    """Import a name on first use, so that `import lfgnn` takes no time."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("lfgnn")
    if name not in _HOMES:
        raise AttributeError(f"module 'lfgnn' has no attribute '{name}'")
    return getattr(importlib.import_module(f"lfgnn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
