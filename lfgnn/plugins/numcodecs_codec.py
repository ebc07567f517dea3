"""The compressor `lfgnn` of Zarr's format 2, which numcodecs finds by its entry point."""

from typing import Any

import numcodecs
from numcodecs.abc import Codec
from numcodecs.compat import ensure_bytes, ensure_ndarray, ndarray_copy

from lfgnn.codec.pipeline.settings import Settings
from lfgnn.plugins.chunks import NAME, decode_chunk, encode_chunk
from lfgnn.support.spelling import check_choice


class LfgnnCompressor(Codec):
    """For integers of 8 or 16 bits. The keys are those of the Zarr 3 codec."""

    codec_id = NAME

    def __init__(
        self, effort: str = "live", max_error: int | None = None, noise: float | None = None
    ) -> None:
        self._settings = Settings(effort=effort, max_error=max_error, noise=noise)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "LfgnnCompressor":
        """Return the compressor that an array's metadata names."""
        for key in config:
            check_choice("key", key, ("effort", "max_error", "noise"))
        return cls(**config)

    def get_config(self) -> dict[str, Any]:
        """Return the compressor's entry in an array's metadata."""
        return {"id": NAME, "effort": self._settings.effort, **self._settings.quality}

    def __repr__(self) -> str:
        keys = [f"{key}={value!r}" for key, value in self.get_config().items() if key != "id"]
        return f"{type(self).__name__}({', '.join(keys)})"

    def encode(self, buf: Any) -> bytes:
        """Code the numbers in their order in memory, which is how Zarr takes them back."""
        numbers = ensure_ndarray(buf)
        is_fortran = numbers.flags.f_contiguous and not numbers.flags.c_contiguous
        return encode_chunk(numbers.T if is_fortran else numbers, self._settings)

    def decode(self, buf: Any, out: Any = None) -> Any:
        """Return the numbers in one dimension, or copy them to `out`."""
        return ndarray_copy(decode_chunk(ensure_bytes(buf)).reshape(-1), out)


numcodecs.register_codec(LfgnnCompressor)
