"""Views cut into blocks, and what a decoder knows when it comes to a block.

Intensities count in levels of an 8-bit sample, whatever the camera's depth. Lengths count in sites.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.io.frame import BLUE, GREEN, RED
from lfgnn.nn.host import packed, upload
from lfgnn.optics.geometry.viewmap import EMPTY

COLOURS = (GREEN, RED, BLUE)
"""The order in which a block's colours are coded."""
AROUND = np.array([(-1, -1), (-1, 0), (1, -1), (0, -1), (0, 0)])
"""The (x, y) of the blocks at the top left, left, top right and top, and of the block itself."""


class Picture(NamedTuple):
    """One view, `[rows, columns]`, with its quantiser's step and the frame's peak in samples."""

    samples: np.ndarray
    colours: np.ndarray
    step: float
    peak: int
    mean: int
    hexagonal: bool


@dataclass(frozen=True, eq=False)
class Blocks:
    """One colour of B blocks of S sites, as each part of the codec is given it.

    The samples of that colour are the *nodes*, padded to N. A field of shape `[B, 5, S]` covers the
    blocks at the top left, left, top right and top, and last the block itself, each in raster
    order. It is zero wherever nothing is decoded yet, so no part can see more than a decoder does.
    """

    colour: int
    """0 for red, 1 for green or mono, 2 for blue. Green is coded first, and blue last."""
    sites: Tensor
    """Each node's site: `[B, N]`."""
    mask: Tensor
    """Which nodes are real. They come first: `[B, N]`."""
    x: Tensor
    """Each node's position (x, y): `[B, N, 2]`."""
    positions: Tensor
    """`[B, 5, S, 2]`."""
    colours: Tensor
    """The colour of each decoded sample, and −1 elsewhere: `[B, 5, S]`."""
    decoded: Tensor
    """The decoded samples: `[B, 5, S]`."""
    residuals: Tensor
    """Those less their prediction: `[B, 5, S]`."""
    coefficients: Tensor
    """In steps, and in the order of coding along the sites of their colour: `[B, 5, S]`."""
    references: Tensor
    """The decoded samples of this colour, as numbers below 4·S, and −1 as padding: `[B, R]`."""
    tensor: Tensor
    """The estimated structure tensor H_I: `[B, 2, 2]`."""
    mode: Tensor
    """`[B]`."""
    greens: Tensor
    """The block's count of green samples: `[B]`."""
    step: Tensor
    """The quantiser's step: `[B]`."""
    mean: Tensor
    """The mean of the block's view, which the header stores: `[B]`."""
    pictures: np.ndarray
    """The number of each block's view, on the host: `[B]`."""
    counts: np.ndarray
    """Each block's count of nodes, on the host: `[B]`."""

    @property
    def real(self) -> np.ndarray:
        """The `mask`, on the host."""
        return np.arange(self.mask.shape[1]) < self.counts[:, None]


class Canvas:
    """The blocks of many pictures, and all that has been decoded of them.

    A field has a row for each block. Each picture has a border of empty blocks above it and at its
    sides. Whatever decides a shape stays on the host, and the rest lies on the device of `like`.
    """

    def __init__(self, pictures: Sequence[Picture], side: int, like: Tensor) -> None:
        rows, columns = -(-np.max([each.colours.shape for each in pictures], 0) // side)
        self.side, self.grid = side, (len(pictures), rows + 1, columns + 2)
        self.picture, row, column = np.indices(self.grid).reshape(3, -1)
        self.wave = column + 2 * row
        """A block's references all lie in earlier waves."""
        self.colours = self._cut([each.colours for each in pictures], np.int8(EMPTY))
        self.counts = np.stack([(self.colours == colour).sum(1) for colour in range(3)], 1)

        units = [2.0 ** min(8 - each.peak.bit_length(), 0) for each in pictures]
        facts = np.array([(1, each.step, each.peak, each.mean) for each in pictures], float)
        facts = (facts * np.array(units)[:, None])[self.picture]
        self.unit, self.step, self.peak, self.mean = upload(facts, like).unbind(1)
        self._hexagonal = np.array([each.hexagonal for each in pictures], np.int64)
        self._positions = upload(np.stack([_positions(side, False), _positions(side, True)]), like)

        samples = self._cut([each.samples for each in pictures], np.float32(0))
        self.samples = upload(samples, like) * self.unit[:, None]
        self.decoded, self.prediction, self.coefficients = like.new_zeros(3, *samples.shape)
        self.tensors = like.new_zeros(len(samples), 2, 2)
        self.modes = torch.zeros(len(samples), dtype=torch.long, device=like.device)

    def _cut(self, planes: Sequence[np.ndarray], fill: np.generic) -> np.ndarray:
        (count, rows, columns), side = self.grid, self.side
        whole = np.full((count, rows * side, columns * side), fill)
        for target, plane in zip(whole, planes, strict=True):
            target[side : side + len(plane), side : side + plane.shape[1]] = plane
        return whole.reshape(count, rows, side, columns, side).swapaxes(2, 3).reshape(-1, side**2)

    def joined(self, field: Tensor) -> Tensor:
        """Put a field of sites back together as pictures: `[pictures, rows, columns]`."""
        tiles = field.view(*self.grid, self.side, self.side)[:, 1:, 1:-1]
        return tiles.transpose(2, 3).flatten(3).flatten(1, 2)

    def waves(self) -> Iterator[np.ndarray]:
        """Yield the numbers of the blocks that can be coded together, across all pictures."""
        for wave in np.unique(self.wave):
            yield np.flatnonzero(self.wave == wave)

    def batches(self, numbers: np.ndarray, colour: int) -> list[np.ndarray]:
        """Group those blocks that have the colour by their size, so that little is padding."""
        counts = self.counts[numbers, colour]
        numbers = numbers[counts.argsort(stable=True)][np.count_nonzero(counts == 0) :]
        most = (1 << 15 if self.samples.device.type == "cpu" else 1 << 19) // self.side**2
        return np.array_split(numbers, -(-len(numbers) // most)) if len(numbers) else []

    def around(self, numbers: np.ndarray) -> np.ndarray:
        """Give the numbers of each block's four references, and its own: `[B, 5]`."""
        return numbers[:, None] + AROUND @ (1, self.grid[2])

    def blocks(self, numbers: np.ndarray, colour: int, tensor: Tensor, mode: Tensor) -> Blocks:
        """Gather what a decoder knows before it decodes one colour of these blocks."""
        like, colours = self.samples, self.colours[self.around(numbers)]
        nodes, sites = packed(colours[:, -1] == colour)
        references, slots = packed(colours[:, :-1].reshape(len(numbers), -1) == colour)
        colours[:, -1][np.isin(colours[:, -1], COLOURS[COLOURS.index(colour) :])] = EMPTY
        five, known = upload(self.around(numbers), like), upload(colours != EMPTY, like)
        positions = self._positions[upload(self._hexagonal[self.picture[numbers]], like)]
        own, node_sites = five[:, -1], upload(sites, like)
        return Blocks(
            colour=colour,
            sites=node_sites,
            mask=upload(nodes.real, like),
            x=positions[:, -1].take_along_dim(node_sites[..., None], 1),
            positions=positions,
            colours=upload(colours, like),
            decoded=self.decoded[five] * known,
            residuals=(self.decoded[five] - self.prediction[five]) * known,
            coefficients=self.coefficients[five] * known,
            references=upload(np.where(references.real, slots, -1), like),
            tensor=tensor,
            mode=mode,
            greens=upload(self.counts[numbers, GREEN], like, as_float=True),
            step=self.step[own],
            mean=self.mean[own],
            pictures=self.picture[numbers],
            counts=nodes.counts,
        )


def _positions(side: int, hexagonal: bool) -> np.ndarray:
    """Place the sites of five blocks: `[5, S, 2]`. Odd hex rows lie half a site to the right."""
    row, column = np.divmod(np.arange(side**2), side)
    x, y = side * AROUND[:, :1] + column, side * AROUND[:, 1:] + row
    return np.stack([x + hexagonal * (y % 2) / 2, y * (7 / 8 if hexagonal else 1)], -1)
