"""Checks of single fields of a header. `checking` turns their failures into one error."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lfgnn.codec.stream.packing import invalid
from lfgnn.errors import InputError, StreamError

WORD = re.compile(r"[\w.+-]{1,64}", re.ASCII)
"""The form of every name in a header, so that none can disturb a terminal or a table."""


@contextmanager
def checking() -> Iterator[None]:
    """Guard a block that reads fields, any of which may be absent or of the wrong kind."""
    try:
        yield
    except StreamError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, InputError) as error:
        raise invalid("fields in its header") from error


def require(condition: object) -> None:
    if not condition:
        raise ValueError("a field is out of range")


def word(value: Any) -> str:
    require(WORD.fullmatch(value))
    return str(value)


def flag(value: Any) -> bool:
    require(type(value) is bool)
    return bool(value)


def whole(value: Any) -> int:
    require(type(value) is int)
    return int(value)


def count(value: Any, least: int = 0, most: int = 1 << 60) -> int:
    require(least <= whole(value) <= most)
    return int(value)


def whole_numbers(values: Any) -> tuple[int, ...]:
    return tuple(map(whole, values))


def real(value: Any) -> float:
    require(type(value) in (int, float) and math.isfinite(value))
    return value


def array(value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise TypeError(value)
    return value


def digest(value: Any) -> np.ndarray:
    require(array(value).shape == (32,) and value.dtype == np.uint8)
    return array(value)
