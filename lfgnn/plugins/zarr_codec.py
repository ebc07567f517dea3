"""The Zarr 3 codec `lfgnn`. Each chunk is a whole `.lfg` stream of its planes."""

import asyncio
import contextlib
import dataclasses
import io
import math
import threading
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from lfgnn.codec.pipeline.passes import Passes
from lfgnn.codec.pipeline.preparation import Prepared
from lfgnn.codec.pipeline.provenance import Original, bare_parts
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import StreamError, UsageError
from lfgnn.io.frame import Frame, check_frame
from lfgnn.io.kept.supply import source_values
from lfgnn.io.stack import Stack
from lfgnn.support.spelling import check_choice

_NAME = "lfgnn"
_FITTING = threading.Lock()
"""The slower efforts take every core and much memory for one chunk, so chunks take turns."""


@dataclass(frozen=True, kw_only=True)
class LfgnnCodec(ArrayBytesCodec):
    """For integers of 8 or 16 bits, in chunks whose last two axes are the sensor's.

    The keys are those of `lfgnn.encode`, but `effort` is `live` by default.
    """

    is_fixed_size = False

    effort: str = "live"
    max_error: int | None = None
    noise: float | None = None

    def __post_init__(self) -> None:
        self._settings()

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The codec that an array's metadata names."""
        keys = data.get("configuration") or {}
        for key in keys:
            check_choice("key", key, (field.name for field in dataclasses.fields(cls)))
        return cls(**keys)

    def to_dict(self) -> dict[str, Any]:
        """The codec's entry in an array's metadata."""
        return {"name": _NAME, "configuration": {"effort": self.effort, **self._settings().quality}}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        """Refuse an array that cannot be coded. Unlike `validate`, this is asked in shards too."""
        dtype = array_spec.dtype.to_native_dtype()
        if dtype.kind not in "ui" or dtype.itemsize > 2:
            raise UsageError(f"the {_NAME} codec takes integers of 8 or 16 bits, not {dtype.name}")
        if len(array_spec.shape) < 2:
            raise UsageError(f"the {_NAME} codec takes arrays of two or more dimensions")
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        """As with any compressor, that depends on the samples."""
        raise NotImplementedError

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        stream = await asyncio.to_thread(self._encode, chunk_data.as_numpy_array())
        return chunk_spec.prototype.buffer.from_bytes(stream)

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        dtype = chunk_spec.dtype.to_native_dtype()
        numbers = await asyncio.to_thread(_decode, chunk_data.to_bytes(), chunk_spec.shape, dtype)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(numbers)

    def _settings(self) -> Settings:
        return Settings(effort=self.effort, max_error=self.max_error, noise=self.noise)

    def _encode(self, numbers: np.ndarray) -> bytes:
        """A chunk is too small a part of the sensor to look for a grid in."""
        settings, out = self._settings(), io.BytesIO()
        original = Original(bare_parts(Stack.of(_frame_of(numbers))))
        prepared = Prepared(original, settings.codec_name, settings.quality, None, None, None)
        with contextlib.nullcontext() if self.effort == "live" else _FITTING:
            Passes(prepared, settings, None, None).code(out, None)
        return out.getvalue()


def _pages(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a chunk's stream."""
    return shape if len(shape) == 2 else (math.prod(shape[:-2]), *shape[-2:])


def _frame_of(numbers: np.ndarray) -> Frame:
    """Signed numbers are raised by half their range, and the frame says so."""
    dtype, bits = numbers.dtype.newbyteorder("="), 8 * numbers.itemsize
    samples = (
        np.ascontiguousarray(numbers, dtype).view(f"uint{bits}").reshape(_pages(numbers.shape))
    )
    if dtype.kind == "u":
        frame = Frame(samples, bits)
    else:
        frame = Frame(samples ^ (half := 1 << bits - 1), bits, word=dtype.name, offset=-half)
    check_frame(frame)
    return frame


def _decode(stream: bytes, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Any damage raises, even what a stream can mend: the store has changed the bytes."""
    with Reader(stream) as reader:
        if flaws := reader.directory.flaws():
            raise StreamError(f"a chunk is damaged: {flaws[0]}")
        array = reader.array
        if (array.shape, array.dtype.name) != (_pages(shape), dtype.name):
            raise StreamError(
                f"a chunk holds {array.dtype} {array.shape}, not the array's {dtype.name} {shape}"
            )
        frame = reader.frame()
    return source_values(frame.samples, array.dtype, frame.offset).reshape(shape)
