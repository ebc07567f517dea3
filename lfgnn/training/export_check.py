"""Holds a module to the codec that it exports, on small simulated pictures."""

import functools

import numpy as np
import torch

from lfgnn.codec.engine import quantiser_step
from lfgnn.codec.lifting.layout import LEVEL_BITS, MIDDLE
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.host import host_copy
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.mosaics import mosaic_of
from lfgnn.training.pictures import MosaicPictures, block_batch, filled_blocks
from lfgnn.training.recipe import Mosaic

_CASES = (
    (Design((120, 150), pitch=6.3, scene="leaves"), 16, (1, 2)),
    (Design((100, 100), "square", 6.4, bits=12, bayer="none", scene="leaves"), None, (0, -2)),
)
"""A camera, a QP or None for lossless, and a view."""


@functools.cache
def _mosaic(case: int) -> Mosaic:
    capture = simulate(case, _CASES[case][0])
    return mosaic_of(capture.frame, None, capture.grid, "sensor")


@torch.no_grad()
def check_export(codec: LiftingCodec) -> None:
    """Raise UsageError unless `codec`, in fixed point, equals its tables in the real codec.

    Each block is coded from the references that the real codec decoded. Every index and every
    decoded sample must agree.
    """
    module = host_copy(codec).eval()
    module.integer_filters = False
    use_fixed_point(module)
    tables, examples = module.snapshot(), []
    for case, (design, qp, view) in enumerate(_CASES):
        step = None if qp is None else quantiser_step(qp, design.bits)
        examples.append(list(MosaicPictures(_mosaic(case), tables).at(step, [view]))[-1])
    blocks = block_batch(examples, tables)
    chosen = filled_blocks(blocks)
    chosen = chosen[np.lexsort((blocks.wave[chosen].numpy(), blocks.batch[chosen].numpy()))]
    outcome = module(blocks, chosen)
    scale = 2.0 ** (LEVEL_BITS - blocks.depth[chosen, None])
    wrong = torch.floor(outcome.samples * scale) - MIDDLE != blocks.levels[chosen]
    wrong = (wrong | (outcome.indices != blocks.indices[chosen]))[blocks.turns[chosen] >= 0]
    if wrong.any():
        raise UsageError(
            f"{_suspects(codec)} computes something that its tables() do not hold, so the codec "
            f"would not run it: {int(wrong.sum())} of {len(wrong)} samples of a test picture are "
            "coded differently. docs/extending.md says what can be exported"
        )


def _suspects(codec: LiftingCodec) -> str:
    """The outermost parts whose classes are the user's own."""
    own = {
        name or "the codec": type(part).__name__
        for name, part in codec.named_modules()
        if not type(part).__module__.startswith(("lfgnn.", "torch.", "torch_geometric."))
    }
    outermost = [name for name in own if name.rpartition(".")[0] not in own]
    return " or ".join(f"{name} ({own[name]})" for name in outermost) or "the module"
