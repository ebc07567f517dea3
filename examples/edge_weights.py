"""Let a network set each block's edge weights from its decoded neighbours, and count real bytes."""

import numpy as np
import torch

from lfgnn.nn.reference import Blocks, DistanceGraph, ReferenceCodec
from lfgnn.optics.simulation.simulator import Design, simulate

STEPS = 150
QP = 22


class NeighbourGraph(torch.nn.Module):
    """Weighs a link by its length, the edges around the block, and the residuals near its ends."""

    def __init__(self) -> None:
        super().__init__()
        layers = torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
        self.link, self.loop = torch.nn.Sequential(*layers), torch.nn.Linear(1, 1)

    def forward(self, blocks: Blocks) -> torch.Tensor:
        """Return the generalized Laplacian on each block's nodes: `[B, N, N]`."""
        distance = torch.cdist(blocks.x, blocks.positions.flatten(1, 2))  # [B, N, 5·S]
        distance = distance.masked_fill(blocks.colours.flatten(1)[:, None] < 0, 30)
        nearby = (-distance.square()).softmax(-1) @ blocks.residuals.flatten(1)[..., None]
        d = blocks.x[:, :, None] - blocks.x[:, None]  # [B, N, N, 2]
        squared, rise = d.square().sum(-1), (d @ blocks.tensor[:, None] * d).sum(-1).clamp(min=0)
        features = torch.stack([squared, rise, (nearby - nearby.mT).abs()], -1).log1p()
        A = self.link(features)[..., 0].exp() / (1 + squared) ** 3 * blocks.mask[:, None]
        loops = (self.loop(distance.amin(-1, keepdim=True).log1p())[..., 0] - 4).exp()
        return torch.diag_embed(A.sum(-1) + loops) - A


torch.manual_seed(0)
train, test = (simulate(seed, Design((120, 150), pitch=5.3, scene="leaves")) for seed in (0, 1))
codec = ReferenceCodec(graph=NeighbourGraph)
optimizer = torch.optim.Adam(codec.parameters(), lr=0.02)
for step in range(STEPS):
    if step % 50 == 0:  # Code the whole frame now and then, so that blocks have decoded neighbours.
        with torch.no_grad():
            canvas = codec(train.frame, QP, train.grid).canvas
    optimizer.zero_grad()
    codec.replay(canvas, blocks=32).loss.backward()
    optimizer.step()

for name, each in (("distances", ReferenceCodec(graph=DistanceGraph)), ("network", codec)):
    data = each.compress(test.frame, QP, test.grid)
    errors = each.decompress(data).samples - test.frame.samples.astype(float)
    psnr = 10 * np.log10((2**test.frame.bits - 1) ** 2 / np.mean(errors**2))
    print(f"{name}: {8 * len(data) / errors.size:.3f} bits a sample at {psnr:.2f} dB")
