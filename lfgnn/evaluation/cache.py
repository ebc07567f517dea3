"""Files named after all that their content depends on."""

import hashlib
import os
import secrets
from pathlib import Path

import numpy as np


def digest(*parts: object) -> str:
    """Return a short name for arrays, bytes and values with a steady `repr`."""
    whole = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            whole.update(f"{part.shape}{part.dtype}".encode())
            part = part.tobytes()
        data = part if isinstance(part, bytes) else ascii(part).encode()
        whole.update(hashlib.sha256(data).digest())
    return whole.hexdigest()[:24]


def write_shared(path: Path, data: bytes) -> None:
    """Write `path` whole. Unlike an output, it may be written by several jobs at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
