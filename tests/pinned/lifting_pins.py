"""The cases of `pin` for the lifting engine's programs."""

from fuzz.samples import lifting_model


def lifting_cases(bayer, grid):
    yield "tuned-program", bayer, {"model": lifting_model("tuned"), "grid": grid}
    yield "layered-program", bayer, {"model": lifting_model("layered"), "qp": 16, "grid": grid}
