"""What passes between the host and the module's device.

A GPU runs ahead of Python until Python asks it for a value. So whatever decides a shape, such as a
block's mask or the order of its nodes, stays on the host as a numpy array, and only goes one way.
"""

import copy
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

_Module = TypeVar("_Module", bound=torch.nn.Module)


def on_host(x: Tensor) -> np.ndarray:
    """`x` in numpy. If it lies on a device, the host waits for it."""
    return x.detach().cpu().numpy()


def host_copy(module: _Module) -> _Module:
    """A copy of `module` on the host, in float64. All its parameters come over at once."""
    parameters = list(module.parameters())
    flat = torch.cat([parameter.detach().flatten() for parameter in parameters]).cpu()
    parts = flat.split([parameter.numel() for parameter in parameters])
    copies = {
        id(old): torch.nn.Parameter(new.view(old.shape), old.requires_grad)
        for old, new in zip(parameters, parts, strict=True)
    }
    return copy.deepcopy(module, copies).cpu().double()


def upload(array: np.ndarray | Tensor, like: Tensor, as_float: bool = False) -> Tensor:
    """`array` on the device of `like`. Floats take its dtype, and with `as_float` all else does."""
    tensor = array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array, order="C"))
    if as_float or tensor.is_floating_point():
        tensor = tensor.to(like.dtype)
    # MPS reads the source only later, when it may have been freed.
    return tensor.to(like.device, non_blocking=like.device.type != "mps")


class Packing:
    """Rows that belong to `size` blocks, either flat, `[M, ...]`, or padded, `[size, N, ...]`.

    `batch [M]` is each row's block, in ascending order. All attributes are on the host.
    """

    def __init__(self, batch: np.ndarray, size: int) -> None:
        self.batch, self.counts = batch, np.bincount(batch, minlength=size)
        self.first = self.counts.cumsum() - self.counts
        self.rank = np.arange(len(batch)) - self.first[batch]
        """Each row's place in its block."""
        self.width = max(int(self.counts.max(initial=0)), 1)
        self.real = np.arange(self.width) < self.counts[:, None]
        """Which padded rows are real: `[size, N]`."""

    @cached_property
    def rows(self) -> np.ndarray:
        """The flat row of each padded one. Padding repeats the first row."""
        return self.padded(np.arange(len(self.batch)))

    def padded(self, column: np.ndarray, fill: int = 0) -> np.ndarray:
        """A host's `column [M, ...]` with padding."""
        result = np.full((*self.real.shape, *column.shape[1:]), fill, column.dtype)
        result[self.real] = column
        return result

    def pad(self, x: Tensor) -> Tensor:
        """`[M, C]` → `[size, N, C]`, with zeros as padding."""
        rows = x.index_select(0, upload(self.rows.ravel(), x)).view(*self.real.shape, -1)
        return rows * upload(self.real, x)[..., None]

    def unpad(self, x: Tensor) -> Tensor:
        """`[size, N, ...]` → `[M, ...]`."""
        return x.flatten(0, 1).index_select(0, upload(np.flatnonzero(self.real), x))


def packed(mask: np.ndarray) -> tuple[Packing, np.ndarray]:
    """The packing of the true entries of `mask [B, S]`, and their columns `[B, N]`."""
    batch, columns = mask.nonzero()
    packing = Packing(batch, len(mask))
    return packing, packing.padded(columns)
