"""What all the tiles of a frame share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import Graph
from lfgnn.codec.core.dense_layers import Networks
from lfgnn.codec.core.levels import ROOT_BITS
from lfgnn.codec.core.program.steps import Program
from lfgnn.codec.core.tiles import Tiling

BAND_SHIFT = 12
BANDS = 1 << (ROOT_BITS - BAND_SHIFT)
"""Bands of brightness: a sample's band is `base >> BAND_SHIFT`."""
GRADE_SHIFT = 3
GRADES = 48
"""Half octaves of scale: a sample's grade is `scale class >> GRADE_SHIFT`."""
REFINER_OTHER_INPUTS = 4


class Quantiser(NamedTuple):
    """Cells of whole ranks, laid out around each sample's predicted mean. Arrays are int32."""

    widths: np.ndarray
    """`[BANDS]`, in 256ths of a rank."""
    pulls: np.ndarray
    """`[GRADES]`: how far a cell's value lies from its middle towards the mean, in 256ths of it."""
    weights: np.ndarray
    """`[GRADES]`: a sample's surprise is its cell's number times this."""
    dither: int = 0
    """A seed below 2³¹, if the cells lie at random instead. Their widths are then odd."""

    @classmethod
    def lossless(cls) -> "Quantiser":
        """Cells of one rank."""
        return cls(np.full(BANDS, 256, np.int32), *np.zeros((2, GRADES), np.int32))

    @property
    def lossy(self) -> bool:
        """Whether any cell holds several ranks."""
        return bool(self.widths.max() > 256)


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that turns earlier ranks into the distribution of the next one."""

    graph: Graph
    black: int
    """The rank whose root is zero."""
    least_activity: int
    usual_activity: int
    """Activity is the size, in roots, of the filters' errors around a sample."""
    taps: np.ndarray
    """`[1 or PHASES, neighbours + near]`: the whole filter, then the one for a tile's rim."""
    networks: Networks
    """Their outputs are the shift of the mean, the change of log₂ scale, and the shape."""


@dataclass(frozen=True, eq=False)
class Refiner:
    """Corrects a lossy tile once it is decoded, when each sample has neighbours on all sides."""

    around: np.ndarray
    """`[even count, 2]`: the offsets of the samples whose ranks it reads."""
    later: np.ndarray
    """`[even count, 2]`: of those whose surprises it reads. They were predicted from this one."""
    unit: int
    """The usual width of a cell, in 16ths of a rank."""
    networks: Networks
    """Their first output is the correction, in units."""


@dataclass(frozen=True, eq=False)
class Header:
    """All that a decoder needs besides the chunks."""

    tiling: Tiling
    levels: np.ndarray
    """uint16: the value of each rank."""
    quantiser: Quantiser
    predictor: Predictor | None = None
    """None where no tile is predicted."""
    refiner: Refiner | None = None
    program: Program | None = None
    """An exported network, which corrects the predictor's mean and scale."""
