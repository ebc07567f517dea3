"""The header holds what all the tiles of a frame share."""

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
"""A sample's band of brightness is `base >> BAND_SHIFT`."""
GRADE_SHIFT = 3
GRADES = 48
"""A sample's grade is `scale class >> GRADE_SHIFT`, which counts half octaves."""
REFINER_OTHER_INPUTS = 4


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
