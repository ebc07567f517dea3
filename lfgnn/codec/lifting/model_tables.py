"""The engine's tables: what each may hold, and their unpacking into records for the kernels."""

from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.table_checks import checked, scalar
from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.density import DEAD_SCALES, TAIL_KNOTS, distributions, symbol_costs
from lfgnn.codec.lifting.context.trellis import MOST_STATES
from lfgnn.codec.lifting.fixed import exp2
from lfgnn.codec.lifting.layout import (
    BANDS,
    FEATURES,
    GUIDES,
    LINKS,
    MODES,
    MOST_LEVELS,
    OUTPUTS,
    SIDE,
    SITES,
    WINDOW,
    positions,
    within_reach,
)
from lfgnn.codec.lifting.state import NETWORK, SETTINGS, STAGES, WIDEST
from lfgnn.errors import StreamError

HEAVIEST = 108
"""Code c of a link or a self loop stands for the weight 2^(c/8), and code 0 for none."""
LARGEST_WEIGHT = 2047
LARGEST_BIAS = 32767


class Unpacked(NamedTuple):
    settings: np.ndarray
    """One SETTINGS record."""
    networks: np.ndarray | None
    """One NETWORK record, or None where AGP codes the coefficients."""


def unpack(tables: Tables, hexagonal: bool) -> Unpacked:
    """Raise StreamError unless the kernels can run the tables safely."""
    settings = np.zeros(1, SETTINGS)
    record = settings[0]
    record["positions"] = positions(hexagonal)
    record["levels"] = levels = scalar(tables, "levels", 1, MOST_LEVELS)
    record["tap_gains"][:levels] = checked(tables, "tap_gains", (levels, 2), 0, 384)
    record["uniform"] = "band_steps" not in tables and "weights0" not in tables
    if not record["uniform"]:
        factors = checked(tables, "band_steps", (3, levels + 1), 64, 1024)
        record["band_steps"][:, : levels + 1] = factors
    if "kernel" in tables:
        _unpack_predictor(tables, record)
    if "links" in tables:
        _unpack_graphs(tables, record)
    if "weights0" in tables:
        return Unpacked(settings, _unpack_network(tables, levels + 1))
    record["rounding"] = scalar(tables, "rounding", 0, 128)
    return Unpacked(settings, None)


def _unpack_predictor(tables: Tables, record: np.void) -> None:
    reached = within_reach(scalar(tables, "reach", 1, SIDE))
    record["reach"] = np.packbits(reached, bitorder="little").view("<i8")
    record["predicts"], record["own_tensor"] = True, scalar(tables, "own_tensor", 0, 1)
    record["alignment"] = checked(tables, "alignment", (33,), 1, 256)
    record["kernel"] = checked(tables, "kernel", (2, 2, 4), -4096, 4096)


def graph_weights(codes: np.ndarray) -> np.ndarray:
    return np.where(codes > 0, exp2.py_func(32 * codes), 0)


def _unpack_graphs(tables: Tables, record: np.void) -> None:
    weights = graph_weights(checked(tables, "links", (MODES, LINKS.shape[1]), 0, HEAVIEST))
    links = record["links"].reshape(MODES, SITES, SITES)
    links[:, LINKS[0], LINKS[1]] = links[:, LINKS[1], LINKS[0]] = weights
    record["loops"] = graph_weights(checked(tables, "loops", (MODES, SITES), 0, HEAVIEST))
    record["learned"] = True


def _unpack_network(tables: Tables, bands: int) -> np.ndarray:
    networks = np.zeros(1, NETWORK)
    record = networks[0]
    stages = (1 + BANDS * np.arange(3)[:, None] + np.arange(bands)).ravel()
    cross = checked(tables, "cross", (2, MODES, WINDOW.shape[1]), 0, 255).reshape(2, -1)
    record["cross"] = cross[[0, 0, 1, 1, 1, 1, 0, 0]].T
    messages = checked(tables, "messages", (2, len(stages), 4), 0, 255)
    pairs = record["messages"].reshape(2, STAGES, 16)  # Four of (w, 0), then four of (0, w).
    pairs[:, stages, 0:8:2] = pairs[:, stages, 9:16:2] = messages
    record["merged"] = checked(tables, "merged", (3,), 1, bands)
    record["prior"] = checked(tables, "prior", (3, GUIDES), -4095, 4095)
    record["ridge"] = scalar(tables, "ridge", 1, 1 << 20)
    record["memory"] = scalar(tables, "memory", 0, 240)
    _unpack_layers(tables, record, stages)
    record["cdfs"] = distributions(
        checked(tables, "tail", (TAIL_KNOTS,), 0, 24 * 256),
        checked(tables, "dead_zones", (2, DEAD_SCALES), -1024, 1024),
    )
    record["costs"] = symbol_costs(record["cdfs"])
    record["trellis"] = states, *feedback = checked(tables, "trellis", (3,), 0, MOST_STATES)
    if states.item().bit_count() != 1 or max(feedback) >= states:
        raise StreamError("the table `trellis` describes no shift register")
    record["rate_weight"] = scalar(tables, "rate_weight", 0, 4096)
    return networks


def _unpack_layers(tables: Tables, record: np.void, stages: np.ndarray) -> None:
    width = scalar(tables, "width", 2, WIDEST)
    sizes = (FEATURES, width, width, OUTPUTS)
    record["widths"] = padded = (FEATURES, *(-(-size // 16) * 16 for size in sizes[1:]))
    for layer, rows in enumerate((stages.tolist(), [STAGES], [STAGES + 1])):
        inputs, units = sizes[layer : layer + 2]
        weights = np.zeros((padded[layer + 1], padded[layer]), np.int16)
        weights[:units, :inputs] = checked(
            tables, f"weights{layer}", (units, inputs), -LARGEST_WEIGHT, LARGEST_WEIGHT
        )
        paired = weights.reshape(-1, 16, padded[layer] // 2, 2).transpose(0, 2, 1, 3)
        record["weights"][layer, : weights.size] = paired.ravel()
        biases = checked(tables, f"biases{layer}", (len(rows), units), -LARGEST_BIAS, LARGEST_BIAS)
        record["biases"][rows, :units] = biases << 6
