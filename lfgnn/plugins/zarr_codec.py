"""The Zarr 3 codec `lfgnn`. Each chunk is a whole `.lfg` stream of its planes."""

import asyncio
import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from lfgnn.codec.pipeline.settings import Settings
from lfgnn.errors import StreamError
from lfgnn.plugins.chunks import NAME, check_type, decode_chunk, encode_chunk, stream_shape
from lfgnn.support.spelling import check_choice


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
        return {"name": NAME, "configuration": {"effort": self.effort, **self._settings().quality}}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        """Refuse an array that cannot be coded. Unlike `validate`, this is asked in shards too."""
        check_type(array_spec.dtype.to_native_dtype())
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        """As with any compressor, that depends on the samples."""
        raise NotImplementedError

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        numbers = chunk_data.as_numpy_array()
        numbers = numbers.astype(numbers.dtype.newbyteorder("="), copy=False)
        stream = await asyncio.to_thread(encode_chunk, numbers, self._settings())
        return chunk_spec.prototype.buffer.from_bytes(stream)

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        shape, dtype = chunk_spec.shape, chunk_spec.dtype.to_native_dtype()
        numbers = await asyncio.to_thread(decode_chunk, chunk_data.to_bytes())
        if (numbers.shape, numbers.dtype.name) != (stream_shape(shape), dtype.name):
            raise StreamError(
                f"a chunk holds {numbers.dtype} {numbers.shape}, "
                f"not the array's {dtype.name} {shape}"
            )
        return chunk_spec.prototype.nd_buffer.from_numpy_array(numbers.reshape(shape))

    def _settings(self) -> Settings:
        return Settings(effort=self.effort, max_error=self.max_error, noise=self.noise)
