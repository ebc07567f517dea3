"""A chunk of a Zarr array, in either format, as a whole `.lfg` stream of its planes."""

import contextlib
import io
import math
import threading

import numpy as np

from lfgnn.codec.pipeline.passes import Passes
from lfgnn.codec.pipeline.preparation import Prepared
from lfgnn.codec.pipeline.provenance import Original, bare_parts
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.stream.kept import open_kept
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import StreamError, UsageError
from lfgnn.io.frame import Frame, Headerless, check_frame
from lfgnn.io.images import headerless
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.supply import source_values
from lfgnn.io.parts import Parts, headerless_of
from lfgnn.io.stack import Stack

NAME = "lfgnn"
_FITTING = threading.Lock()
"""The slower efforts take every core and much memory for one chunk, so chunks take turns."""


def check_type(dtype: np.dtype) -> None:
    """Refuse numbers of which some value might not fit a sample."""
    if dtype.kind not in "ui" or dtype.itemsize > 2:
        raise UsageError(f"the {NAME} codec takes integers of 8 or 16 bits, not {dtype.name}")


def stream_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a chunk's stream. A chunk of one dimension is a page of one row."""
    return (1, 1, *shape)[-2:] if len(shape) <= 2 else (math.prod(shape[:-2]), *shape[-2:])


def encode_chunk(numbers: np.ndarray, settings: Settings) -> bytes:
    """Return the stream of a chunk, which is too small a part of the sensor to find a grid in."""
    check_type(numbers.dtype)
    prepared = Prepared(Original(_parts(numbers)), settings, grid=None, lattice=None, shading=None)
    with contextlib.nullcontext() if settings.effort == "live" else _FITTING:
        Passes(prepared, threads=None, progress=None).code(out := io.BytesIO(), None)
    return out.getvalue()


def decode_chunk(stream: bytes) -> np.ndarray:
    """Invert `encode_chunk`, but for the shape.

    Any damage raises, even what a stream can mend: the store has changed the bytes.
    """
    with Reader(stream) as reader:
        if flaws := reader.directory.flaws():
            raise StreamError(f"a chunk is damaged: {flaws[0]}")
        frame = reader.frame()
        told = headerless_of(reader.header.source.format, open_kept(reader.directory))
    numbers = source_values(
        frame.samples, np.dtype(frame.word or frame.samples.dtype), frame.offset
    )
    return numbers.astype(told.word, copy=False) if told else numbers


def _parts(numbers: np.ndarray) -> Parts:
    """Only a source's record tells a byte order, so big-endian numbers count as a raw file."""
    stack = Stack.of(_frame_of(numbers))
    if not numbers.dtype.str.startswith(">"):
        return bare_parts(stack)
    file = RandomFile(io.BytesIO(numbers.tobytes()))
    survey = headerless.survey(file, False, Headerless(stack.page_shape, numbers.dtype))
    kept = survey.keep([(survey.found[0].layout, stack.offset)])
    return Parts(format="raw", stacks=[stack], kept=kept.file)


def _frame_of(numbers: np.ndarray) -> Frame:
    """Signed numbers are raised by half their range, and the frame says so."""
    dtype, bits = numbers.dtype.newbyteorder("="), 8 * numbers.itemsize
    samples = np.ascontiguousarray(numbers, dtype).view(f"uint{bits}")
    samples = samples.reshape(stream_shape(numbers.shape))
    if dtype.kind == "u":
        frame = Frame(samples, bits)
    else:
        frame = Frame(samples ^ (half := 1 << bits - 1), bits, word=dtype.name, offset=-half)
    check_frame(frame)
    return frame
