from importlib.resources import files

import pytest
import torch
from hydra.utils import instantiate

from lfgnn.cli.launching.composer import compose_hydra
from lfgnn.codec.engine import quantiser_step
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.loop import load_weights
from lfgnn.training.mosaics import mosaic_of
from lfgnn.training.pictures import MosaicPictures

CAMERAS = {
    "hex": Design((200, 260), pitch=9.3, scene="leaves"),
    "square": Design((170, 190), "square", 9.4, bits=16, bayer="none", scene="leaves"),
}


@pytest.fixture(scope="session")
def build():
    """A codec's module in float64, with the shipped weights and a little noise on them."""

    def run(name, noise=0.01):
        torch.manual_seed(0)
        config = compose_hydra("train", [f"codec={name}"], {})
        codec = instantiate(config["codec"]["recipe"]["module"], _convert_="all")
        load_weights(files("lfgnn") / "models" / f"{name}.pt", codec)
        for parameter in codec.parameters():
            parameter.data += noise * torch.randn_like(parameter)
        return codec.double()

    return run


@pytest.fixture(scope="session")
def examples_of():
    """Some views of a simulated frame, as a codec lays them out."""

    def run(codec, camera="hex", qp=16, views=((0, 1), (-2, 3), (4, 0))):
        capture = simulate(3, CAMERAS[camera])
        mosaic = mosaic_of(capture.frame, None, capture.grid, "sensor")
        step = qp and quantiser_step(qp, capture.frame.bits)
        return list(
            MosaicPictures(mosaic, codec.tables()).at(step, views or mosaic.sensor.lattice.views)
        )

    return run
