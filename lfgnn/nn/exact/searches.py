"""Training calls the codec's own kernels for two searches: of filters, and of the trellis."""

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting import state as records
from lfgnn.codec.lifting.context.density import EXACT
from lfgnn.codec.lifting.context.trellis import empty_search, quantise_sequence
from lfgnn.codec.lifting.layout import TAPS
from lfgnn.codec.lifting.model_tables import unpack
from lfgnn.codec.lifting.paper.filter_cache import derive_each
from lfgnn.nn.exact.lifting import Filters
from lfgnn.nn.exact.pattern import Pattern
from lfgnn.nn.host import on_host, upload

_LARGEST = 1 << 22
"""No coefficient has more steps, unless training has diverged."""


class Exported:
    """Holds a snapshot of a model's tables, unpacked."""

    def __init__(self, tables: Tables) -> None:
        square, hexagonal = unpack(tables, False), unpack(tables, True)
        self._settings = np.zeros(2, records.SETTINGS)
        self._settings[0], self._settings[1] = square.settings[0], hexagonal.settings[0]
        self._networks = square.networks
        self._scratch = np.zeros(1, records.WORK), np.zeros(1, records.PATCH)

    def filters(self, mask: Tensor, mode: Tensor, hexagonal: Tensor, like: Tensor) -> Filters:
        """Derive blocks' integer filters. Shapes: mask `[B, 64]`, mode and hexagonal `[B]`."""
        present = on_host(mask)
        masks = np.packbits(present, 1, bitorder="little").view("<i8")[:, 0]
        keys = np.stack([masks, on_host(mode), on_host(hexagonal)], 1)
        nodes = np.empty((present.sum(), 16), np.int16)
        derive_each(self._settings, *self._scratch, keys, nodes)
        rows = nodes.astype(np.int64)
        parents, predict, update = (
            rows[:, first : first + TAPS]
            for first in (records.PARENTS, records.PREDICT, records.UPDATE)
        )
        site, band = rows[:, records.SITE], rows[:, records.BAND]
        parents = np.where(predict != 0, parents, -1)
        pattern = Pattern(present.nonzero()[0], site, band, parents, len(present))
        degree, spread = 16.0 * rows[:, records.DEGREE], rows[:, records.SPREAD] / 4096
        columns = (predict / 4096, update / 4096, degree, spread)
        return Filters.of(pattern, *(upload(column, like) for column in columns))

    def search(self, values: Tensor, scales: Tensor, runs: np.ndarray) -> tuple[Tensor, Tensor]:
        """Find the indices and the quantisers of `values`, in steps, under their scale classes.

        The trellis restarts whenever `runs` changes. The values of run −1 are lossless.
        """
        fine = torch.floor(128 * values.detach().nan_to_num(0).clamp(-_LARGEST, _LARGEST))
        fine_values, classes = on_host(torch.stack([fine.long(), scales]))
        indices, quantisers = (fine_values + 64) >> 7, np.full(len(runs), EXACT)
        lossy = np.flatnonzero(runs >= 0)
        search = empty_search(len(lossy))
        for run in np.split(lossy, np.flatnonzero(np.diff(runs[lossy])) + 1):
            size, found = len(run), np.zeros(len(run), np.int64)
            search.values[:size], search.scales[:size] = fine_values[run], classes[run]
            quantise_sequence(self._networks, search, found)
            indices[run], quantisers[run] = search.values[:size], found
        return upload(indices, values, True), upload(quantisers, values)
