"""Pictures as a torch-geometric graph of blocks, each linked to its four references."""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.lifting.layout import OWN, REFERENCES, UNKNOWN, positions
from lfgnn.codec.lifting.picture import Canvas, to_blocks


def block_graph(canvas: Canvas, samples: np.ndarray, hexagonal: bool) -> Data:
    """A canvas of the codec, coded or not, beside the picture's true `samples`.

    Each field of the records BLOCK, GUIDED and JOB that the modules need has a row for each block.
    `reference_index [4, blocks]` names the references, and `wave` is −1 on the empty border.
    Several of these graphs batch into one.
    """
    shape, count = canvas.blocks.shape, canvas.blocks.size
    fields = {name: canvas.blocks[name] for name in ("turns", "levels", "indices", "tensor")}
    fields["samples"] = np.zeros((*shape, 64), np.int32)
    to_blocks(samples, fields["samples"])
    if canvas.guided is not None:
        names = ("guides", "gram", "blend", "energy", "stages", "tilt")
        fields |= {name: canvas.guided[name] for name in names}
    for name in ("step", "fraction", "depth", "peak", "black", "radius"):
        fields[name] = np.full(shape, canvas.job[name][0])
    rows, columns = np.indices(shape)
    inside = (rows > 0) & (columns > 0) & (columns < shape[1] - 1)
    fields["wave"] = np.where(inside, columns + 2 * rows - 3, -1)
    fields["hexagonal"] = np.full(shape, int(hexagonal))
    steps = np.array([down * shape[1] + right for down, right in REFERENCES])
    return Data(
        reference_index=torch.as_tensor((np.arange(count) + steps[:, None]) * inside.ravel()),
        num_nodes=count,
        **{k: torch.as_tensor(v.reshape(count, *v.shape[2:]).copy()) for k, v in fields.items()},
    )


class Surround:
    """Chosen blocks beside their references, as the 321 slots of `codec.lifting.layout`.

    Intensities are levels. The block's own slots start undecoded, and coding fills them in.
    """

    def __init__(self, blocks: Data, chosen: Tensor, like: Tensor) -> None:
        self.blocks, self.chosen, self._like = blocks, chosen, like
        self.references = blocks.reference_index[:, chosen].T
        self.hexagonal = blocks.hexagonal[chosen]
        both = like.new_tensor(np.stack([positions(False).T, positions(True).T]) / 8)
        self.positions = both[self.hexagonal]
        self.turns = self.slots("turns", keep_own=True, unknown=-1).long()
        self.levels = self.slots("levels")
        self.step, self.depth = self.own("step"), self.own("depth")
        self.unit = torch.exp2(self.own("fraction"))
        self.grain = self.unit * torch.exp2(self.depth - 14)
        """A coefficient counts `unit` for one sample and `grain` for one level: `[B]`."""

    def own(self, name: str) -> Tensor:
        """A field of the chosen blocks: `[B, ...]`."""
        return self.blocks[name][self.chosen].to(self._like.dtype)

    def around(self, name: str) -> Tensor:
        """A field of their references: `[B, 4, ...]`."""
        return self.blocks[name][self.references].to(self._like.dtype)

    def slots(self, name: str, keep_own: bool = False, unknown: int = 0) -> Tensor:
        """A field of sites, by slot: `[B, 321, ...]`."""
        own = self.own(name) * keep_own
        last = torch.full_like(own[:, :1], unknown)
        return torch.cat([self.around(name).flatten(1, 2), own, last], 1)

    def mask(self, turn: int) -> Tensor:
        """The block's own sites of one colour: `[B, 64]`."""
        return self.turns[:, OWN:UNKNOWN] == turn
