"""The cases of `pin` for the lifting engine's programs and its uniform quantiser.

The streams of the first two have a program of 59 inputs, and no refiner.
"""

from fuzz.samples import lifting_model
from lfgnn.optics.simulation.simulator import Design, simulate


def lifting_cases(bayer, grid):
    yield "tuned-program", bayer, {"model": lifting_model("tuned"), "grid": grid}
    yield "layered-program", bayer, {"model": lifting_model("layered"), "qp": 16, "grid": grid}
    yield "layered-refined", bayer, {"model": lifting_model("layered"), "qp": 22, "grid": grid}
    for codec in ("dglt", "intra_dglt", "intra_lglt"):
        keys = {"codec": codec, "qp": 16, "quantiser": "uniform", "grid": grid}
        yield f"{codec}-uniform", bayer, keys
    slide = simulate(3, Design.random_microscope(903, (240, 320)))
    yield (
        "tuned-max",
        slide.frame,
        {"codec": "tuned", "qp": 22, "effort": "max", "grid": slide.grid},
    )
