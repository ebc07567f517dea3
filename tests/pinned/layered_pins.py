"""The cases of the layered engine, which codes mono frames."""

from fuzz.samples import hearing_all, random_program
from lfgnn import Frame
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.model import Model
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.encoder import PROGRAM_IN_MODEL
from lfgnn.optics.simulation.simulator import Design, simulate


def layered_cases():
    square = simulate(5, Design((150, 170), "square", 7.6, 0.02, bits=12, bayer="none"))
    keys = {"codec": "layered", "grid": square.grid}
    yield "sectors-lossless", square.frame, keys
    yield "sectors-qp4", square.frame, keys | {"qp": 4}

    hexagonal = simulate(6, Design((80, 96), "hex", 8.3, -0.01, bits=10, bayer="none"))
    keys = {"codec": "layered", "grid": hexagonal.grid}
    yield "sectors-hex-sparse", Frame(hexagonal.frame.samples * 64, 16), keys
    model = Model("layered", write_program(random_program(correction.INPUTS), PROGRAM_IN_MODEL))
    yield "sectors-program", hexagonal.frame, keys | {"model": model}
    yield "sectors-program-qp10", hexagonal.frame, keys | {"model": model, "qp": 10}
    model = Model("layered", write_program(hearing_all(correction.INPUTS), PROGRAM_IN_MODEL))
    yield "sectors-every-input", hexagonal.frame, keys | {"model": model, "qp": 4}

    few = simulate(7, Design((100, 110), "square", 35.3, 0.03, bits=8, bayer="none"))
    yield "sectors-cut", few.frame, {"codec": "layered", "qp": 10, "grid": few.grid}
