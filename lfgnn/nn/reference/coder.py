"""The package's range coder, for batches of blocks. Each view has a chunk of its own.

Every method works both ways. When writing, it codes its values and returns them. When reading, it
ignores them and returns what it has read. So one piece of code is both encoder and decoder.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.core.rangecoder import SYMBOLS, TOTAL, Channel, code_bits, code_symbol
from lfgnn.codec.lifting.paper.agp import code_coefficients, starting_models
from lfgnn.errors import UsageError
from lfgnn.nn.host import on_host, upload
from lfgnn.nn.reference.blocks import Blocks
from lfgnn.support.jit import kernel

LARGEST_BLOCK = 32
RAW_BITS = 24
_SITES = LARGEST_BLOCK**2
_AGP = np.dtype([("count", "i8"), ("signal", "i8", (_SITES, 1)), ("tree", "i8", (6, _SITES))])
"""The fields that the lifting engine's AGP uses of its records, with room for larger blocks."""


class RangeCoder:
    """Writes a chunk for each of some views of `sites` sites, or reads their `chunks`."""

    def __init__(self, views: int, sites: int, chunks: Sequence[bytes] | None = None) -> None:
        self.writing = chunks is None
        self._channels = [Channel(chunks[view] if chunks else None, sites) for view in range(views)]
        self._coders = np.concatenate([channel.coder for channel in self._channels])
        self._data = np.zeros((views, max(len(each.data) for each in self._channels)), np.uint8)
        for view, channel in enumerate(self._channels):
            if not self.writing:
                self._data[view, : len(channel.data)] = channel.data
            channel.coder, channel.data = self._coders[view : view + 1], self._data[view]
        self._models = np.tile(starting_models(), (views, 1, 1))

    def chunks(self) -> list[bytes]:
        """Give what has been written."""
        return [channel.written() for channel in self._channels]

    def symbols(self, blocks: Blocks, symbols: Tensor, probabilities: Tensor) -> Tensor:
        """Code a symbol `[B, N]` for each node, under `probabilities [B, N, K]`, for K up to 32."""
        sums, size = on_host(probabilities).astype(float).cumsum(-1), probabilities.shape[-1]
        sums[~blocks.real] = 1
        valid = (np.diff(sums, prepend=0) >= 0).all() and np.isfinite(sums).all()
        if sums.shape[:-1] != blocks.mask.shape or size > SYMBOLS or not valid:
            raise UsageError("probabilities must be [B, N, K], K ≤ 32, finite and not negative")
        rows = np.full((*blocks.mask.shape, SYMBOLS + 2), TOTAL, np.int16)
        rows[..., 0], rows[..., 1 : size + 1] = 0, TOTAL * (sums / sums[..., -1:].clip(1e-300))
        values = self._values(blocks, symbols, 0, size)
        _code_symbols(self._coders, self._data, blocks.pictures, blocks.counts, values, rows)
        return upload(values.clip(max=size - 1), symbols)

    def bits(self, blocks: Blocks, values: Tensor, counts: Tensor) -> Tensor:
        """Code `values [B, N]` as they are, in `counts [B, N]` bits each, which is at most 32."""
        widths = np.broadcast_to(on_host(counts), blocks.mask.shape).astype(np.int64, "C")
        if not 0 <= widths.min() <= widths.max() <= 32:
            raise UsageError("a value can have from 0 to 32 raw bits")
        numbers = self._values(blocks, values, 0, 1 << widths)
        _code_bits(self._coders, self._data, blocks.pictures, blocks.counts, numbers, widths)
        return upload(numbers, values)

    def amplitude_groups(self, blocks: Blocks, indices: Tensor, expected: Tensor) -> Tensor:
        """Code `indices [B, N]` by AGP, whose models adapt within each view.

        `expected [B]` guesses the number of the set that a block's largest index lies in.
        """
        values = self._values(blocks, indices, -(1 << RAW_BITS), 1 << RAW_BITS)
        guesses = on_host(expected).astype(np.int64).clip(0, SYMBOLS - 1)
        state = (self._models, np.zeros(1, _AGP), guesses)
        _code_groups(self._coders, self._data, blocks.pictures, blocks.counts, values, state)
        return upload(values, indices)

    def _values(
        self, blocks: Blocks, values: Tensor, low: int, high: int | np.ndarray
    ) -> np.ndarray:
        """Bring `values` to the host, and check all that the kernels do not."""
        if not self.writing:
            return np.zeros(blocks.mask.shape, np.int64)
        if values.shape != blocks.mask.shape or values.dtype != torch.long:
            raise UsageError("the range coder takes a torch.long tensor of the shape [B, N]")
        numbers = np.ascontiguousarray(on_host(values) * blocks.real)
        if ((numbers < low) | (numbers >= high)).any():
            raise UsageError("a value lies outside the range that it is to be coded in")
        needed = 4 * np.bincount(blocks.pictures, blocks.counts, len(self._coders)) + 16
        used = np.maximum(self._coders["position"], self._coders["bit"] // 8)
        if (used + needed > self._coders["middle"]).any():
            raise UsageError("the rate part writes more bytes than a view has room for")
        return numbers


@kernel
def _code_symbols(
    coders: np.ndarray,
    data: np.ndarray,
    views: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> None:
    for block, view in enumerate(views):
        for node in range(counts[block]):
            row, value = rows[block, node], values[block, node]
            values[block, node] = code_symbol(coders[view], data[view], row, value)


@kernel
def _code_bits(
    coders: np.ndarray,
    data: np.ndarray,
    views: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    widths: np.ndarray,
) -> None:
    for block, view in enumerate(views):
        for node in range(counts[block]):
            width, value = widths[block, node], values[block, node]
            values[block, node] = code_bits(coders[view], data[view], width, value)


@kernel
def _code_groups(
    coders: np.ndarray,
    data: np.ndarray,
    views: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    models, records, expected = state
    record = records[0]
    for block, view in enumerate(views):
        record.count = counts[block]
        for node in range(record.count):
            record.signal[node, 0] = values[block, node]
        code_coefficients(coders[view], data[view], models[view], record, record, expected[block])
        for node in range(record.count):
            values[block, node] = record.signal[node, 0]
