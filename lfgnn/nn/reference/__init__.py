"""The reference codec: the paper's whole scheme in floats, with four parts that can be replaced."""

from lfgnn.nn.reference.blocks import Blocks
from lfgnn.nn.reference.codec import ReferenceCodec
from lfgnn.nn.reference.parts import (
    Basis,
    DistanceGraph,
    LearnedGraphs,
    LiftingTransform,
    SteeringPredictor,
)
from lfgnn.nn.reference.rate import AmplitudeGroups, ScaleModel

__all__ = [
    "AmplitudeGroups",
    "Basis",
    "Blocks",
    "DistanceGraph",
    "LearnedGraphs",
    "LiftingTransform",
    "ReferenceCodec",
    "ScaleModel",
    "SteeringPredictor",
]
