"""The archive codec's predictor and refiner as torch modules."""

from lfgnn.nn.archive.predictor import ArchivePredictor, tile_graph

__all__ = ["ArchivePredictor", "tile_graph"]
