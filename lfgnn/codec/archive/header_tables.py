"""A header to and from the stream's tables.

The kernels check no bounds, so nothing leaves `read_header` that they could not run.
"""

import numpy as np

from lfgnn.codec.archive.header import (
    BANDS,
    GRADES,
    REFINER_OTHER_INPUTS,
    Header,
    Predictor,
    Quantiser,
    Refiner,
)
from lfgnn.codec.archive.predictor import correction
from lfgnn.codec.archive.predictor.causal_graph import LAG, LONGEST_EDGE, PROBES, WAVES, Graph
from lfgnn.codec.core.dense_layers import CONTEXT, PHASES, Networks, layer_spans
from lfgnn.codec.core.levels import ROOT_BITS
from lfgnn.codec.core.network import BLOCK
from lfgnn.codec.core.program.steps import read_program, write_program
from lfgnn.codec.core.table_checks import checked, require, scalar
from lfgnn.codec.core.tiles import LONGEST_SIDE, Tiling
from lfgnn.codec.engine import Sensor, Tables

MOST_NEIGHBOURS = 256
MOST_HIDDEN_LAYERS = 6
WIDEST_LAYER = 128
WIDEST_CELL = 1 << 16


def write_header(header: Header) -> Tables:
    """The tables of `header`. They are few, since each one's name costs bytes too."""
    gaps = np.diff(header.levels.astype(np.int64), prepend=-1) - 1
    tables = {"tile": np.array(header.tiling.tile, np.uint16), "levels": gaps.astype(np.uint16)}
    if predictor := header.predictor:
        graph = predictor.graph
        scalars = predictor.black, predictor.least_activity, predictor.usual_activity
        tables |= {
            "predictor": np.array([len(graph.near), len(graph.far), *scalars], np.int32),
            "edges": graph.edges.T.astype(np.int16),
            "waves": graph.waves,
            "taps": predictor.taps.astype(np.int16),
            "networks": write_networks(predictor.networks),
        }
        if header.program:
            tables |= write_program(header.program)
        if graph.planes.any():
            tables["planes"] = graph.planes.astype(np.uint8)
        if header.quantiser.lossy:
            *cells, dither = header.quantiser
            tables["cells"] = np.concatenate(cells)
            if dither:
                tables["dither"] = np.array(dither, np.uint32)
    if refiner := header.refiner:
        tables |= {
            "refiner": np.array([len(refiner.around), len(refiner.later), refiner.unit], np.int32),
            "refiner_edges": np.concatenate([refiner.around, refiner.later]).T.astype(np.int16),
            "refiner_networks": write_networks(refiner.networks),
        }
    return tables


def write_networks(networks: Networks) -> np.ndarray:
    """The one table that holds `networks`."""
    sizes = np.array([len(networks), len(networks.hidden), *networks.hidden])
    parts = [sizes, *networks.steps, *(counts.transpose(0, 2, 1) for counts in networks.counts)]
    return np.concatenate([part.ravel() for part in parts]).astype(np.int16)


def read_header(sensor: Sensor, tables: Tables, references: int = 0) -> Header:
    """The header in `tables`, or a StreamError. It may hear so many reference planes."""
    height, width = checked(tables, "tile", (2,), 2, LONGEST_SIDE).tolist()
    require(height % 2 == width % 2 == 0, "tile")
    levels = np.cumsum(checked(tables, "levels", (None,), 0, 65535) + 1) - 1
    require(len(levels) > 0 and levels[-1] < 1 << min(sensor.bits, 16), "levels")
    quantiser = _read_quantiser(tables) if "cells" in tables else Quantiser.lossless()
    require(quantiser.lossy or "refiner" not in tables, "cells")
    return Header(
        Tiling(sensor.shape, (height, width)),
        levels.astype(np.uint16),
        quantiser,
        _read_predictor(tables, len(levels), references) if "predictor" in tables else None,
        _read_refiner(tables) if "refiner" in tables else None,
        read_program(tables, correction.INPUTS),
    )


def _read_quantiser(tables: Tables) -> Quantiser:
    cells = checked(tables, "cells", (BANDS + 2 * GRADES,), 0, 256 * WIDEST_CELL)
    require(cells[:BANDS].min() >= 256 and cells[BANDS:].max() < 128, "cells")
    widths, pulls, weights = np.split(cells.astype(np.int32), [BANDS, BANDS + GRADES])
    dither = scalar(tables, "dither", 1, (1 << 31) - 1) if "dither" in tables else 0
    require(not dither or np.all(widths % 512 == 256), "cells")
    return Quantiser(widths, pulls, weights, dither)


def _read_predictor(tables: Tables, level_count: int, references: int) -> Predictor:
    numbers = checked(tables, "predictor", (5,), -65536, (1 << ROOT_BITS) - 1)
    near, far, black, least, usual = numbers.tolist()
    require(near >= 2 and _are_counts(near, far), "predictor")
    require(black < level_count and min(least, usual) >= 1, "predictor")
    edges = checked(tables, "edges", (2, near + far + PROBES), -LONGEST_EDGE, LONGEST_EDGE).T
    planes = np.zeros(len(edges), np.int64)
    if "planes" in tables:
        planes = checked(tables, "planes", (len(edges),), 0, references)
    require(np.all(edges[planes == 0] @ [LAG, 1] < 0), "edges")
    require(not edges[-PROBES:][planes[-PROBES:] > 0].any(), "edges")
    waves = checked(tables, "waves", (WAVES, 3), -(1 << 31), (1 << 31) - 1).astype(np.int32)
    graph = Graph(edges[:near], edges[near : near + far], edges[near + far :], waves, planes)
    taps = checked(tables, "taps", (None, 2 * near + far), -32767, 32767)
    require(len(taps) in (1, PHASES), "taps")
    networks = read_networks(tables, "networks", graph.inputs)
    return Predictor(graph, black, least, usual, taps, networks)


def _read_refiner(tables: Tables) -> Refiner:
    around, later, unit = checked(tables, "refiner", (3,), 0, 16 * WIDEST_CELL).tolist()
    inputs = around + later + REFINER_OTHER_INPUTS
    require(_are_counts(around, later) and inputs >= CONTEXT and unit >= 16, "refiner")
    edges = checked(tables, "refiner_edges", (2, around + later), -LONGEST_EDGE, LONGEST_EDGE).T
    networks = read_networks(tables, "refiner_networks", inputs)
    return Refiner(edges[:around], edges[around:], unit, networks)


def read_networks(tables: Tables, name: str, inputs: int) -> Networks:
    """The networks with so many inputs in the table `name`, or a StreamError."""
    numbers = checked(tables, name, (None,), -32767, 32767)
    require(len(numbers) >= 2 + MOST_HIDDEN_LAYERS, name)
    count, depth = numbers[:2].tolist()
    require(count in (1, PHASES) and 0 <= depth <= MOST_HIDDEN_LAYERS, name)
    hidden = tuple(numbers[2 : 2 + depth].tolist())
    require(all(0 < width <= WIDEST_LAYER and width % BLOCK == 0 for width in hidden), name)
    spans = layer_spans(inputs, hidden)
    lengths = [count * s.width for s in spans] + [
        count * s.width * (s.stop - s.start) for s in spans
    ]
    require(len(numbers) == 2 + depth + sum(lengths), name)
    parts = np.split(numbers[2 + depth :], np.cumsum(lengths)[:-1])
    layers = [
        part.reshape(count, span.width, -1).transpose(0, 2, 1)
        for part, span in zip(parts, spans * 2, strict=True)
    ]
    steps, counts = layers[: len(spans)], layers[len(spans) :]
    require(all(np.abs(c * s).max() <= 32767 for c, s in zip(counts, steps, strict=True)), name)
    return Networks(counts, steps)


def _are_counts(first: int, second: int) -> bool:
    return first % 2 == second % 2 == 0 and second >= 0 and first + second <= MOST_NEIGHBOURS
