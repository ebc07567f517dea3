"""Fine-tune a codec for the rendered views, in a loop of one's own, and export an exact stream."""

from pathlib import Path

import numpy as np
import torch
from torch_geometric.loader import DataLoader

import lfgnn
from lfgnn.nn.rendering import render
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.dataset import LightFieldDataset
from lfgnn.training.trainable import TrainableCodec

STEPS = 60
QP, BITS_PER_DB = 22, 0.18

captures = [simulate(seed, Design((256, 320), pitch=7.3, scene="leaves")) for seed in range(5)]
test = captures.pop()
dataset = LightFieldDataset(captures, crop=96, crops=STEPS, neighbours=0)
codec = TrainableCodec("tuned", learn_filters=False)
steps = codec.module.transform.log_steps  # How finely each colour and band is quantised.
others = [parameter for parameter in codec.parameters() if parameter is not steps]
optimizer = torch.optim.Adam([{"params": [steps], "lr": 0.02}, {"params": others, "lr": 2e-4}])

for step, batch in zip(range(STEPS), DataLoader(dataset, batch_size=2, shuffle=True), strict=False):
    decoded = codec(batch, qp=QP)
    pairs = zip(render(batch, decoded.x), render(batch), strict=True)
    psnr = torch.stack([-10 * (ours - true).square().mean().log10() for ours, true in pairs]).mean()
    loss = decoded.bits / batch.num_nodes - BITS_PER_DB * psnr
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"step {step}: loss {loss.item():.3f}")

lfgnn.export(codec, "rendered.pt")


def coded(**keys: object) -> tuple[int, np.ndarray]:
    """Return the size of the test frame's real stream, and the views that it decodes to."""
    stream = lfgnn.encode(test.frame, white=test.white, grid=test.grid, **keys)
    size = Path("test.lfg").write_bytes(stream)
    return size, lfgnn.render("test.lfg", depth=16, hot_pixels="keep") / 65535


_, true = coded(codec="tuned")
for name, keys in (("shipped", {"codec": "tuned"}), ("ours", {"model": "rendered.pt"})):
    for qp in (QP - 3, QP, QP + 3):
        size, views = coded(qp=qp, **keys)
        psnr = -10 * np.log10(np.square(views - true).mean())
        print(f"{name}, qp={qp}: {size} bytes, {psnr:.2f} dB on the views")
