"""Pictures become a torch-geometric graph of blocks, each linked to its four references."""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from lfgnn.codec.lifting.layout import LEVEL_BITS, OWN, REFERENCES, UNKNOWN, positions
from lfgnn.codec.lifting.picture import Canvas, to_blocks
from lfgnn.nn.host import on_host, upload


def block_graph(canvas: Canvas, samples: np.ndarray, hexagonal: bool) -> Data:
    """Make the graph of a canvas, coded or not, and of the picture's true `samples`.

    Each field of the records BLOCK, GUIDED and JOB that the modules need has a row for each block.
    `reference_index [4, blocks]` names the references, and `wave` is −1 on the empty border.
    Several of these graphs batch into one.
    """
    shape, count = canvas.blocks.shape, canvas.blocks.size
    names = ["colours", "levels", "indices", "tensor", "start", "flat"]
    fields = {name: canvas.blocks[name] for name in names}
    fields["samples"] = np.zeros((*shape, 64), np.int32)
    to_blocks(samples, fields["samples"])
    if canvas.guided is not None:
        names = ["guides", "gram", "blend", "energy", "stages", "subpixel"]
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


Memory = dict[str, Tensor]
"""It holds the decoded fields of the chosen blocks, by their names in `block_graph`."""


class Surround:
    """Gathers chosen blocks and their references into the 321 slots of `codec.lifting.layout`.

    `blocks` stay on the host. Each field goes to the device of `like` when it is first asked for.
    """

    def __init__(self, blocks: Data, chosen: Tensor, like: Tensor) -> None:
        own = on_host(chosen)
        self._blocks, self._like, self._fields = blocks, like, Memory()
        self._five = np.column_stack([*on_host(blocks.reference_index)[:, own], own])
        self.host_colours = on_host(blocks.colours)[self._five].reshape(len(own), UNKNOWN)
        """The colour index of each slot but the last, on the host: `[B, 320]`."""
        colours = np.pad(self.host_colours, ((0, 0), (0, 1)), constant_values=-1)
        self.colours = upload(colours, like)
        both = np.stack([positions(False).T, positions(True).T]) / 8
        self.positions = upload(both, like)[upload(self.host("hexagonal"), like)]
        self.step, self.depth = self.own("step"), self.own("depth")
        self.unit = torch.exp2(self.own("fraction"))
        self.level_unit = self.unit * torch.exp2(self.depth - LEVEL_BITS)
        """A coefficient counts `unit` for one sample and `level_unit` for one level: `[B]`."""

    def __len__(self) -> int:
        return len(self._five)

    def host(self, name: str) -> np.ndarray:
        """Return a field of the chosen blocks, on the host: `[B, ...]`."""
        return on_host(self._blocks[name])[self._five[:, -1]]

    def own(self, name: str) -> Tensor:
        """Return a field of the chosen blocks: `[B, ...]`."""
        return self._field(name)[:, -1]

    def around(self, name: str) -> Tensor:
        """Return a field of their references: `[B, 4, ...]`."""
        return self._field(name)[:, :-1]

    def slots(self, name: str, memory: Memory) -> Tensor:
        """Return a field by slot: `[B, 321, ...]`. The block's own sites come from `memory`."""
        own = memory[name]
        return torch.cat([self.around(name).flatten(1, 2), own, torch.zeros_like(own[:, :1])], 1)

    def mask(self, colour_index: int) -> np.ndarray:
        """Mark the block's own sites of one colour, on the host: `[B, 64]`."""
        return self.host_colours[:, OWN:] == colour_index

    def _field(self, name: str) -> Tensor:
        if name not in self._fields:
            field = self._blocks[name]
            rows = (field if field.requires_grad else on_host(field))[self._five]
            self._fields[name] = upload(rows, self._like, as_float=True)
        return self._fields[name]
