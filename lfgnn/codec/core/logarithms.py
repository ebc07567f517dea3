"""The integer logarithm that the stream formats share."""

from typing import Any

from lfgnn.support.jit import inner
from lfgnn.support.simd import bit_length


@inner
def octaves(number: Any) -> Any:
    """256·log₂ of a positive integer, or of each lane, drawn straight between the powers of two."""
    place = bit_length(number) - 1
    return (place << 8) + (((number << max(8 - place, 0)) >> max(place - 8, 0)) & 255)


@inner
def bent(straight: Any, bow: int) -> Any:
    """`octaves` with a parabola added, `bow`/1024 of an octave high. Each format fixes its bow."""
    part = straight & 255
    return straight + ((part * (256 - part) * bow) >> 16)
