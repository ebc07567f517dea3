"""A header is written to the stream's tables, and read from them.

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
from lfgnn.codec.archive.predictor.causal_graph import PROBES, WAVES, Graph
from lfgnn.codec.core.dense_layers import (
    CONTEXT,
    PHASES,
    read_networks,
    write_networks,
)
from lfgnn.codec.core.levels import ROOT_BITS, level_gaps, read_levels
from lfgnn.codec.core.program.steps import read_program, write_program
from lfgnn.codec.core.table_checks import checked, require, scalar
from lfgnn.codec.core.tiles import LONGEST_SIDE, Tiling
from lfgnn.codec.core.wavefront import LAG, LONGEST_EDGE
from lfgnn.codec.engine import Sensor, Tables

MOST_NEIGHBOURS = 256
WIDEST_BIN = 1 << 16


def write_header(header: Header) -> Tables:
    """Return the tables of `header`. They are few, since each one's name costs bytes too."""
    tables = {"tile": np.array(header.tiling.tile, np.uint16), "levels": level_gaps(header.levels)}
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
            *parts, dither = header.quantiser
            tables["cells"] = np.concatenate(parts)
            if dither:
                tables["dither"] = np.array(dither, np.uint32)
    if refiner := header.refiner:
        tables |= {
            "refiner": np.array([len(refiner.around), len(refiner.later), refiner.unit], np.int32),
            "refiner_edges": np.concatenate([refiner.around, refiner.later]).T.astype(np.int16),
            "refiner_networks": write_networks(refiner.networks),
        }
    return tables


def read_header(sensor: Sensor, tables: Tables, references: int = 0) -> Header:
    """Read the header, which may use so many reference planes, or raise StreamError."""
    height, width = checked(tables, "tile", (2,), 2, LONGEST_SIDE).tolist()
    require(height % 2 == width % 2 == 0, "tile")
    levels = read_levels(tables, sensor.bits)
    quantiser = _read_quantiser(tables) if "cells" in tables else Quantiser.lossless()
    require(quantiser.lossy or "refiner" not in tables, "cells")
    return Header(
        Tiling(sensor.shape, (height, width)),
        levels,
        quantiser,
        _read_predictor(tables, len(levels), references) if "predictor" in tables else None,
        _read_refiner(tables) if "refiner" in tables else None,
        read_program(tables, correction.INPUTS),
    )


def _read_quantiser(tables: Tables) -> Quantiser:
    bins = checked(tables, "cells", (BANDS + 2 * GRADES,), 0, 256 * WIDEST_BIN)
    require(bins[:BANDS].min() >= 256 and bins[BANDS:].max() < 128, "cells")
    widths, offsets, weights = np.split(bins.astype(np.int32), [BANDS, BANDS + GRADES])
    dither = scalar(tables, "dither", 1, (1 << 31) - 1) if "dither" in tables else 0
    require(not dither or np.all(widths % 512 == 256), "cells")
    return Quantiser(widths, offsets, weights, dither)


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
    around, later, unit = checked(tables, "refiner", (3,), 0, 16 * WIDEST_BIN).tolist()
    inputs = around + later + REFINER_OTHER_INPUTS
    require(_are_counts(around, later) and inputs >= CONTEXT and unit >= 16, "refiner")
    edges = checked(tables, "refiner_edges", (2, around + later), -LONGEST_EDGE, LONGEST_EDGE).T
    networks = read_networks(tables, "refiner_networks", inputs)
    return Refiner(edges[:around], edges[around:], unit, networks)


def _are_counts(first: int, second: int) -> bool:
    return first % 2 == second % 2 == 0 and second >= 0 and first + second <= MOST_NEIGHBOURS
