"""The cases of `pin` for recordings, dither and the archive engine's programs."""

import numpy as np

import lfgnn
from fuzz.samples import random_program
from lfgnn.codec.archive.predictor.correction import INPUTS
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.model import Model, shipped_model
from tests.recording_cases import scanned


def recording_cases(bayer, grid):
    random, fast = np.random.default_rng(6), {"effort": "fast"}
    tables = shipped_model("archive").tables | write_program(random_program(INPUTS))
    program = {"model": Model("archive", tables), "grid": grid}
    yield "archive-dithered", bayer, {"noise": 2, "grid": grid}
    yield "archive-program", bayer, program
    light = random.uniform(100, 900, (250, 280))
    pages = random.poisson(light[:37, :54], (12, 37, 54)).astype(np.uint16)
    yield "recording-noise", lfgnn.Frame(pages, 12), {"noise": 1}
    yield "recording-qp", lfgnn.Frame(pages, 12), {"qp": 6}
    mixed = np.where(np.arange(12)[:, None, None] % 2, pages[:, ::-1] // 3, pages)
    mixed[4, :16], mixed[7, 8:], mixed[11] = 200, mixed[5, 8:], mixed[3]
    yield "recording-channels", lfgnn.Frame(mixed, 12), {}
    yield "recording-huffman", lfgnn.Frame(scanned((2, 64, 70)), 12), fast
    mosaics = random.poisson(bayer.samples, (3, *bayer.shape)).clip(0, 1023).astype(np.uint16)
    yield "recording-bayer-program", lfgnn.Frame(mosaics, 10, bayer.bayer), program | fast
    flashing = random.poisson([light * gain for gain in (1, 1.1, 1, 1.1, 1.2, 1.3)])
    yield (
        "recording-own-taps",
        lfgnn.Frame(flashing.astype(np.uint16), 12),
        fast | {"max_error": 40},
    )
