"""The header holds what all the tiles of a frame share, and is stored in the stream's tables.

The kernels check no bounds, so nothing leaves `read_header` that they could not run.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.predictor import correction
from lfgnn.codec.archive.predictor.causal_graph import PROBES, WAVES, Graph
from lfgnn.codec.core.dense_layers import CONTEXT, PHASES, Networks, read_networks, write_networks
from lfgnn.codec.core.levels import ROOT_BITS, level_gaps, read_levels
from lfgnn.codec.core.program.steps import Program, read_program, write_program
from lfgnn.codec.core.table_checks import checked, require, scalar
from lfgnn.codec.core.tiles import LONGEST_SIDE, Tiling
from lfgnn.codec.core.wavefront import LAG, LONGEST_EDGE
from lfgnn.codec.engine import Sensor, Tables

BAND_SHIFT = 12
BANDS = 1 << (ROOT_BITS - BAND_SHIFT)
"""A sample's band of brightness is `base >> BAND_SHIFT`."""
GRADE_SHIFT = 3
GRADES = 48
"""A sample's grade is `scale class >> GRADE_SHIFT`, which counts half octaves."""
REFINER_OTHER_INPUTS = 4
MOST_NEIGHBOURS = 256
WIDEST_BIN = 1 << 16


class Quantiser(NamedTuple):
    """It lays bins of whole ranks around each sample's predicted mean. Its arrays are int32."""

    widths: np.ndarray
    """Each of the `BANDS` has a width, in 256ths of a rank."""
    offsets: np.ndarray
    """Each grade's reconstruction lies so many 256ths of a bin from its middle towards the mean."""
    weights: np.ndarray
    """The refiner sees a sample's quantiser index times the weight of its grade."""
    dither: int = 0
    """If this seed below 2³¹ is not 0, the bins lie at random. Their widths are then odd."""

    @classmethod
    def lossless(cls) -> "Quantiser":
        """Return bins of one rank."""
        return cls(np.full(BANDS, 256, np.int32), *np.zeros((2, GRADES), np.int32))

    @property
    def lossy(self) -> bool:
        """Say whether any bin holds several ranks."""
        return bool(self.widths.max() > 256)


@dataclass(frozen=True, eq=False)
class Predictor:
    """It holds all that turns earlier ranks into the distribution of the next one."""

    graph: Graph
    black: int
    """It is the rank whose root is zero."""
    least_activity: int
    usual_activity: int
    """Activity is the size, in roots, of the filters' errors around a sample."""
    taps: np.ndarray
    """The whole filter comes first, and then that of a tile's rim: `[1 or PHASES, taps]`."""
    networks: Networks
    """Their outputs are the shift of the mean, the change of log₂ scale, and the shape."""


@dataclass(frozen=True, eq=False)
class Refiner:
    """It corrects a lossy tile once it is decoded, when each sample has neighbours on all sides."""

    around: np.ndarray
    """It reads the ranks at these offsets, `[even count, 2]`."""
    later: np.ndarray
    """It reads the weighted indices at these, whose samples were predicted from this one."""
    unit: int
    """It is the usual width of a bin, in 16ths of a rank."""
    networks: Networks
    """Their first output is the correction, in units."""


@dataclass(frozen=True, eq=False)
class Header:
    """It holds all that a decoder needs besides the chunks."""

    tiling: Tiling
    levels: np.ndarray
    """It holds the value of each rank: uint16."""
    quantiser: Quantiser
    predictor: Predictor | None = None
    """It is None where no tile is predicted."""
    refiner: Refiner | None = None
    program: Program | None = None
    """It is an exported network, which corrects the predictor's mean and scale."""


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
