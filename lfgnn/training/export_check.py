"""Checks, on small simulated frames, that the exported tables compute what their module does."""

import functools
from dataclasses import replace

import numpy as np
import torch

from lfgnn.codec.archive.fit.efforts import Size
from lfgnn.codec.archive.fit.examples import predictor_examples
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import model_weights, starting_header
from lfgnn.codec.archive.predictor.sweep import CENTRE, MEAN, RECORD_TAIL, SCALE, SPREAD
from lfgnn.codec.core.dense_layers import PHASES, UNIT, Networks
from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.engine import quantiser_step
from lfgnn.codec.lifting.layout import LEVEL_BITS, MIDDLE
from lfgnn.codec.model import Model
from lfgnn.errors import UsageError
from lfgnn.nn.archive.layers import ArchiveNetwork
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
"""Each case is a camera, a QP or None for lossless, and a view."""
_TOLERANCE = 0.1
"""It counts spreads for the mean, and octaves for the scale. Rounding stays well below it."""


@functools.cache
def _mosaic(seed: int, design: Design) -> Mosaic:
    capture = simulate(seed, design)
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
        examples.append(list(MosaicPictures(_mosaic(case, design), tables).at(step, [view]))[-1])
    blocks = block_batch(examples, tables)
    chosen = filled_blocks(blocks)
    chosen = chosen[np.lexsort((blocks.wave[chosen].numpy(), blocks.batch[chosen].numpy()))]
    outcome = module(blocks, chosen)
    scale = 2.0 ** (LEVEL_BITS - blocks.depth[chosen, None])
    wrong = torch.floor(outcome.samples * scale) - MIDDLE != blocks.levels[chosen]
    wrong = (wrong | (outcome.indices != blocks.indices[chosen]))[blocks.colours[chosen] >= 0]
    if wrong.any():
        raise UsageError(
            f"{_suspects(codec)} computes something that its tables() do not hold, so the codec "
            f"would not run it: {int(wrong.sum())} of {len(wrong)} samples of a test picture are "
            "coded differently. docs/extending.md says what can be exported"
        )


def _suspects(codec: LiftingCodec) -> str:
    """Return the outermost parts whose classes are the user's own."""
    own = {
        name or "the codec": type(part).__name__
        for name, part in codec.named_modules()
        if not type(part).__module__.startswith(("lfgnn.", "torch.", "torch_geometric."))
    }
    outermost = [name for name in own if name.rpartition(".")[0] not in own]
    return " or ".join(f"{name} ({own[name]})" for name in outermost) or "the module"


@torch.no_grad()
def check_network(network: ArchiveNetwork, model: Model, size: Size) -> None:
    """Raise UsageError unless `network` predicts a crop as the codec does with `model`."""
    mosaic = _mosaic(0, Design((64, 80), pitch=10.3))
    samples, sensor = mosaic.samples, mosaic.sensor
    quality = Quality.stepped(find_levels(samples), 1)
    header = starting_header(samples, sensor, quality, model, size, 2000)
    assert header.predictor is not None
    predictor = replace(header.predictor, networks=Networks.exactly(model_weights(model, size)))
    header = replace(header, predictor=predictor)
    records = predictor_examples(samples, header, [header.tiling.box(0)], 1).records
    records = records.reshape(PHASES, -1, records.shape[1])
    inputs = torch.tensor(records[..., :-RECORD_TAIL].view(np.int16) / np.float32(UNIT))
    outputs = network(inputs.to(network.weights[0].device)).cpu().numpy()
    spread = records[..., SPREAD]
    shift = (records[..., MEAN] - records[..., CENTRE]) / spread
    log_scale = (records[..., SCALE] + 0.5) / 16 - np.log2(spread)
    gaps = np.abs(outputs[..., :2] - np.stack([shift, log_scale], axis=-1)).max(axis=-1)
    if not np.median(gaps, axis=1).max() <= _TOLERANCE:
        raise UsageError(
            f"the codec does not predict as the `{size.name}` network does, so no model was "
            "written: its `forward` uses more than its weights, or those lie beyond ±8"
        )
