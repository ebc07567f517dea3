"""The codec's own kernels, for the two jobs that are searches rather than arithmetic.

Spanning trees and the trellis turn on ties, so only the kernels that decide them in the codec
can decide them for a module that must equal it.
"""

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting import state as records
from lfgnn.codec.lifting.context.trellis import empty_search, quantise_sequence
from lfgnn.codec.lifting.layout import TAPS
from lfgnn.codec.lifting.model_tables import unpack
from lfgnn.codec.lifting.paper.bank import derive_each
from lfgnn.nn.lifting import Filters


class Exported:
    """A snapshot of a model's tables, unpacked."""

    def __init__(self, tables: Tables) -> None:
        square, hexagonal = unpack(tables, False), unpack(tables, True)
        self._settings = np.zeros(2, records.SETTINGS)
        self._settings[0], self._settings[1] = square.settings[0], hexagonal.settings[0]
        self._networks = square.networks
        self._scratch = np.zeros(1, records.WORK), np.zeros(1, records.PATCH)

    def filters(self, mask: Tensor, mode: Tensor, hexagonal: Tensor, like: Tensor) -> Filters:
        """The integer filters of blocks. Shapes: mask `[B, 64]`, mode and hexagonal `[B]`."""
        masks = np.packbits(mask.cpu().numpy(), 1, bitorder="little").view("<i8")[:, 0]
        keys = np.stack([masks, mode.cpu().numpy(), hexagonal.cpu().numpy()], 1)
        nodes = np.empty((int(mask.sum()), 16), np.int16)
        derive_each(self._settings, *self._scratch, keys, nodes)
        rows, batch = torch.as_tensor(nodes, device=mask.device).long(), mask.nonzero()[:, 0]
        first = (mask.sum(1).cumsum(0) - mask.sum(1))[batch, None]
        return Filters(
            batch,
            rows[:, records.SITE],
            rows[:, records.BAND],
            rows.narrow(1, records.PARENTS, TAPS) + first,
            rows.narrow(1, records.PREDICT, TAPS).to(like.dtype) / 4096,
            rows.narrow(1, records.UPDATE, TAPS).to(like.dtype) / 4096,
            rows[:, records.DEGREE].to(like.dtype) * 16,
            rows[:, records.SPREAD].to(like.dtype) / 4096,
        )

    def search(self, values: Tensor, scales: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
        """The trellis's indices and quantisers for `values` in steps. It restarts with each run."""
        sizes = torch.unique_consecutive(runs, return_counts=True)[1].tolist()
        fine = torch.floor(128 * values.detach()).long().cpu().numpy()
        classes, result = scales.cpu().numpy(), np.zeros((2, len(values)), np.int64)
        search, start = empty_search(max(sizes, default=0)), 0
        for size in sizes:
            run = slice(start, start := start + size)
            search.values[:size], search.scales[:size] = fine[run], classes[run]
            quantise_sequence(self._networks, search, result[1, run])
            result[0, run] = search.values[:size]
        indices, quantisers = torch.as_tensor(result, device=values.device)
        return indices.to(values.dtype), quantisers
