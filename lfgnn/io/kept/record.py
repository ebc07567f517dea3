"""The start of every format's kept bytes: notes in JSON, and tables."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.jsontext import parse_json
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.limits import MAX_JSON_BYTES, check_limit

MAGIC = b"KEPT"


def head(kind: str, **notes: Any) -> bytes:
    """Return the first bytes of kept bytes of this `kind`. Empty notes are left out."""
    notes = {"kind": kind} | {key: value for key, value in notes.items() if value}
    text = json.dumps(notes, separators=(",", ":")).encode()
    check_limit(len(text), MAX_JSON_BYTES, "bytes of notes on its layout")
    return MAGIC + len(text).to_bytes(4, "little") + text


def differences(table: np.ndarray) -> np.ndarray:
    """Delta-code the rows of a table, whose bytes then compress far better."""
    steps = table.copy()
    for name in table.dtype.names or ():
        steps[name][1:] -= table[name][:-1]
    return steps.view(np.uint8)


@dataclass
class Record:
    """Kept bytes that are read from the front. They are not trusted."""

    file: RandomFile
    notes: dict[str, Any]
    at: int

    @classmethod
    def open(cls, file: RandomFile) -> "Record":
        """Return the record, read as far as the end of its notes."""
        start = file.peek(0, 8)
        size = int.from_bytes(start[4:], "little")
        expect(start[:4] == MAGIC and size <= min(MAX_JSON_BYTES, file.size - 8), "it has no notes")
        text = file.read(8, size)
        try:
            return cls(file, parse_json(text), 8 + size)
        except InputError as error:
            raise ValueError(f"its notes' text {error}") from None

    @property
    def left(self) -> int:
        """Return the bytes that have not been taken."""
        return self.file.size - self.at

    def take(self, size: int) -> bytes:
        """Return the next `size` bytes."""
        return self.file.read(self.skip(size), size)

    def skip(self, size: int) -> int:
        """Pass over the next `size` bytes, and give their place."""
        expect(type(size) is int and 0 <= size <= self.left, "it ends too soon")
        self.at += size
        return self.at - size

    def table(self, dtype: np.dtype, rows: int, most: int) -> np.ndarray:
        """Invert `differences`, for a table that may have `most` rows."""
        expect(type(rows) is int and 0 <= rows <= most, "a table is too long")
        size = rows * dtype.itemsize
        table = self.file.array(self.skip(size), size).view(dtype)
        for name in dtype.names or ():
            table[name] = np.cumsum(table[name], dtype=dtype[name])
        return table


def expect(condition: Any, otherwise: str) -> None:
    """Refuse kept bytes for which `condition` does not hold."""
    if not condition:
        raise ValueError(otherwise)


def offset_of(notes: dict[str, Any]) -> int:
    """Return what these notes say is added to a sample."""
    offset = notes.get("offset", 0)
    expect(type(offset) is int and -(1 << 63) <= offset < 1 << 64, "an offset is out of range")
    return offset
