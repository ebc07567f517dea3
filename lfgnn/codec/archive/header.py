"""What all the tiles of a frame share, to and from the stream's tables.

The kernels check no bounds, so nothing leaves `read_header` that they could not run.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.cells import BANDS, GRADES, Quantiser, lossless_quantiser
from lfgnn.codec.archive.graph import LAG, LONGEST_EDGE, PROBES, WAVES, Graph
from lfgnn.codec.archive.levels import ROOT_BITS
from lfgnn.codec.archive.network import BLOCK
from lfgnn.codec.archive.predictor import PHASES, Layer, Predictor, layer_spans
from lfgnn.codec.archive.tiles import LONGEST_SIDE, Tiling
from lfgnn.codec.engine import Sensor, Tables
from lfgnn.errors import StreamError

MOST_NEIGHBOURS = 256
MOST_LAYERS = 4
WIDEST_LAYER = 256
LARGEST_EXCESS = 1 << 25


@dataclass(frozen=True, eq=False)
class Header:
    """All that a decoder needs besides the chunks."""

    tiling: Tiling
    levels: np.ndarray
    """uint16: the value of each rank."""
    quantiser: Quantiser
    predictor: Predictor | None
    """None where every tile is stored as it is."""


def write_header(header: Header) -> Tables:
    """The tables of `header`. They are few, since each one's name costs bytes too."""
    gaps = np.diff(header.levels.astype(np.int64), prepend=-1) - 1
    tables = {"tile": np.array(header.tiling.tile, np.uint16), "levels": gaps.astype(np.uint16)}
    if header.predictor is None:
        return tables
    if header.quantiser.excess.any():
        tables["cells"] = np.concatenate(header.quantiser).astype(np.int32)
    predictor, graph = header.predictor, header.predictor.graph
    counts = (len(graph.near), len(graph.far), len(predictor.taps), predictor.networks)
    scalars = (predictor.black, predictor.least_activity, predictor.usual_activity)
    return tables | {
        "sizes": np.array([*counts, *scalars, *predictor.hidden], np.int32),
        "edges": graph.edges.T.astype(np.int16),
        "waves": graph.waves,
        "taps": predictor.taps.astype(np.int16),
        "steps": _join(layer.steps for layer in predictor.layers),
        "weights": _join(layer.counts.transpose(0, 2, 1) for layer in predictor.layers),
    }


def read_header(sensor: Sensor, tables: Tables) -> Header:
    """The header in `tables`, or a StreamError."""
    height, width = _table(tables, "tile", (2,), 2, LONGEST_SIDE).tolist()
    _require(height % 2 == width % 2 == 0, "tile")
    levels = np.cumsum(_table(tables, "levels", (None,), 0, 65535) + 1) - 1
    _require(len(levels) > 0 and levels[-1] < 1 << min(sensor.bits, 16), "levels")
    quantiser = _read_quantiser(tables) if "cells" in tables else lossless_quantiser()
    predictor = _read_predictor(tables, len(levels)) if "sizes" in tables else None
    return Header(
        Tiling(sensor.shape, (height, width)), levels.astype(np.uint16), quantiser, predictor
    )


def _read_quantiser(tables: Tables) -> Quantiser:
    cells = _table(tables, "cells", (BANDS + 2 * GRADES,), 0, LARGEST_EXCESS)
    _require(cells[BANDS:].max() <= 1024, "cells")
    return Quantiser(*np.split(cells.astype(np.int32), [BANDS, BANDS + GRADES]))


def _read_predictor(tables: Tables, level_count: int) -> Predictor:
    sizes = _table(tables, "sizes", (None,), -65536, (1 << ROOT_BITS) - 1).tolist()
    _require(7 <= len(sizes) <= 7 + MOST_LAYERS, "sizes")
    near, far, filters, networks, black, least, usual, *hidden = sizes
    _require(
        near % 2 == far % 2 == 0
        and 2 <= near <= near + far <= MOST_NEIGHBOURS
        and {filters, networks} <= {1, PHASES}
        and black < level_count
        and min(least, usual) >= 1
        and all(0 < width <= WIDEST_LAYER and width % BLOCK == 0 for width in hidden),
        "sizes",
    )
    graph = _read_graph(tables, near, far)
    taps = _table(tables, "taps", (filters, 2 * near + far), -32767, 32767)
    spans = layer_spans(graph.inputs, tuple(hidden))
    steps = _split(tables, "steps", [(networks, 1, width) for _, _, width in spans])
    counts = _split(tables, "weights", [(networks, n, stop - start) for start, stop, n in spans])
    layers = tuple(Layer(c.transpose(0, 2, 1), s) for c, s in zip(counts, steps, strict=True))
    _require(all(np.abs(layer.counts * layer.steps).max() <= 32767 for layer in layers), "weights")
    return Predictor(graph, black, least, usual, taps, layers)


def _read_graph(tables: Tables, near: int, far: int) -> Graph:
    edges = _table(tables, "edges", (2, near + far + PROBES), -LONGEST_EDGE, LONGEST_EDGE).T
    _require((edges @ [LAG, 1]).max() < 0, "edges")
    waves = _table(tables, "waves", (WAVES, 3), -(1 << 31), (1 << 31) - 1).astype(np.int32)
    return Graph(edges[:near], edges[near : near + far], edges[near + far :], waves)


def _join(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays]).astype(np.int16)


def _split(tables: Tables, name: str, shapes: list[tuple[int, int, int]]) -> list[np.ndarray]:
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    parts = np.split(_table(tables, name, (int(ends[-1]),), -32767, 32767), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _table(
    tables: Tables, name: str, shape: tuple[int | None, ...], lowest: int, highest: int
) -> np.ndarray:
    """A table as int64, if it has this shape and range. None is any length up to 2¹⁶."""
    _require(name in tables, name)
    table = tables[name]
    _require(table.dtype.kind in "iu" and table.ndim == len(shape), name)
    sides = zip(table.shape, shape, strict=True)
    _require(all(side <= 1 << 16 if due is None else side == due for side, due in sides), name)
    _require(table.size == 0 or lowest <= int(table.min()) <= int(table.max()) <= highest, name)
    return table.astype(np.int64)


def _require(holds: object, name: str) -> None:
    if not holds:
        raise StreamError(f"the archive codec's table `{name}` is missing or makes no sense")
