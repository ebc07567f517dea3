"""The torch module against the compiled codec."""

import pytest
import torch
from hydra.utils import instantiate

from lfgnn.cli.compose import compose_hydra
from lfgnn.codec.engine import quantiser_step
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.optics.simulator import Design, simulate
from lfgnn.training.mosaics import mosaic_of
from lfgnn.training.pictures import MosaicPictures, block_batch

CAMERAS = {
    "hex": Design((260, 380), pitch=9.3, scene="leaves"),
    "square": Design((200, 260), "square", 9.4, bits=16, bayer="none", scene="leaves"),
}


def build(name):
    torch.manual_seed(0)
    config = compose_hydra("train", [f"codec={name}"], {})
    codec = instantiate(config["codec"]["recipe"]["module"], _convert_="all")
    for parameter in codec.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    return codec.double().eval()


def examples_of(codec, camera, qp):
    capture = simulate(3, CAMERAS[camera])
    mosaic = mosaic_of(capture.frame, None, capture.grid, "sensor")
    step = qp and quantiser_step(qp, capture.frame.bits)
    return list(MosaicPictures(mosaic, codec.tables()).at(step, [(0, 1), (-2, 3), (4, 0)]))


@pytest.mark.parametrize(("camera", "qp"), [("hex", 16), ("hex", None), ("square", 9)])
@pytest.mark.parametrize("name", ["dglt", "intra_dglt", "intra_lglt", "tuned", "layered"])
def test_fixed_point_equals_the_codec(name, camera, qp):
    codec = build(name)
    use_fixed_point(codec)
    examples, tables = examples_of(codec, camera, qp), codec.snapshot()
    real = block_batch(examples, tables)
    samples, _, _ = codec.closed_loop(block_batch(examples, tables, coded=False))
    levels = torch.floor(samples * 2.0 ** (14 - real.depth[:, None])) - 8192
    assert (levels == real.levels)[real.turns >= 0].all()
