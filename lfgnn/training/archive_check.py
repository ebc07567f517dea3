"""Checks that the archive codec, given a network's tables, does what the network does."""

import functools
from dataclasses import replace

import numpy as np
import torch

from lfgnn.codec.archive.fit.efforts import Size
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import model_weights, starting_header
from lfgnn.codec.archive.predictor.recorder import CENTRE, MEAN, RECORD_TAIL, SCALE, SPREAD
from lfgnn.codec.core.dense_layers import PHASES, UNIT, Networks
from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.engine import Sensor
from lfgnn.codec.fit.examples import predictor_examples
from lfgnn.codec.model import Model
from lfgnn.errors import UsageError
from lfgnn.nn.archive.layers import ArchiveNetwork
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.simulation.simulator import Design, simulate

_TOLERANCE = 0.1
"""In spreads for the mean, and in octaves for the scale. Rounding stays well below it."""


@torch.no_grad()
def check_network(network: ArchiveNetwork, model: Model, size: Size) -> None:
    """Raise UsageError unless `network` predicts a crop as the codec does with `model`."""
    samples, sensor = _crop()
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
    widening = (records[..., SCALE] + 0.5) / 16 - np.log2(spread)
    gaps = np.abs(outputs[..., :2] - np.stack([shift, widening], axis=-1)).max(axis=-1)
    if not np.median(gaps, axis=1).max() <= _TOLERANCE:
        raise UsageError(
            f"the codec does not predict as the `{size.name}` network does, so no model was "
            "written: its `forward` uses more than its weights, or those lie beyond ±8"
        )


@functools.cache
def _crop() -> tuple[np.ndarray, Sensor]:
    capture = simulate(0, Design(shape=(64, 80), pitch=10.3))
    frame, lattice = capture.frame, Lattice.from_grid(capture.grid, capture.frame.shape)
    return frame.samples, Sensor(frame.shape, frame.bits, frame.bayer, lattice)
