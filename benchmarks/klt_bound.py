"""How much any graph could gain over the distance graph: `python -m benchmarks.klt_bound FILE…`.

At high rates a transform's gain in dB is the fall in the geometric mean of its coefficients'
variances, and the Karhunen-Loève transform (KLT) has the greatest. Variances come from each mode's
covariance of `intra_lglt`'s residuals at QP 16, in the display domain. Each block is first scaled
to unit power, because the entropy coder adapts to that. A KLT that is fitted to the same blocks
gains too much, from their noise, and one fitted to other blocks too little, so both are given.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import quantiser_step
from lfgnn.codec.lifting.layout import MODES, SITES
from lfgnn.codec.model import shipped_model
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.exact.lifting import GraphLifting
from lfgnn.nn.exact.rate import AmplitudeGroups
from lfgnn.nn.exact.searches import Exported
from lfgnn.nn.exact.steering import SteeringKernel
from lfgnn.nn.paper.gmrf import PlugInCovariance
from lfgnn.training.loop import load_weights
from lfgnn.training.mosaics import Mosaics
from lfgnn.training.pictures import MosaicPictures, block_batch, filled_blocks
from lfgnn.training.recipe import Mosaic

_QP, _BATCH, _TRIED = 16, 512, 1500
_MODEL = Path(__file__).parents[1] / "lfgnn" / "models" / "intra_lglt.pt"


def residual_statistics(mosaic: Mosaic) -> tuple[Tensor, Tensor, Tensor]:
    """Covariances `[2, 9, 64, 64]` of two halves of the blocks, and all blocks' masks and modes."""
    parts = SteeringKernel(starts=True), LearnedGraphs(), GraphLifting(), AmplitudeGroups()
    load_weights(_MODEL, codec := LiftingCodec(*parts))
    codec.integer_filters, tables, lattice = True, codec.snapshot(), mosaic.sensor.lattice
    assert lattice is not None
    step = quantiser_step(_QP, mosaic.sensor.bits)
    blocks = block_batch(list(MosaicPictures(mosaic, tables).at(step, lattice.views)), tables)
    halves = [PlugInCovariance(MODES, SITES, torch.zeros(())) for _ in range(2)]
    masks, modes = [], []
    for number, chosen in enumerate(filled_blocks(blocks).split(_BATCH)):
        outcome = codec(blocks, chosen)
        for colour_index, mode in enumerate(outcome.modes):
            mask = blocks.colours[chosen] == colour_index
            power = (outcome.residuals * mask).square().sum(1) / mask.sum(1).clamp(min=1)
            halves[number % 2].add(outcome.residuals / (power[:, None] + 1).sqrt(), mask, mode)
            masks.append(mask[mask.any(1)])
            modes.append(mode[mask.any(1)])
    covariances = torch.stack([half.paired_covariance() for half in halves]).double()
    return covariances, torch.cat(masks), torch.cat(modes)


def lifting_matrix(codec: Exported, mask: Tensor, mode: Tensor, hexagonal: bool) -> Tensor:
    """The analysis matrix of one block, for a quantiser with one step."""
    like = torch.zeros((), dtype=torch.float64)
    filters = codec.filters(mask[None], mode[None], torch.tensor([int(hexagonal)]), like)
    impulses = (filters.site[:, None] == mask.nonzero()[:, 0]).double()
    return GraphLifting()(impulses, filters) / filters.spread[:, None]


@torch.no_grad()
def gains(mosaic: Mosaic) -> list[float]:
    """Over the distance graph, in dB: the learned graphs, and the KLT of other and these blocks."""
    (other, own), masks, modes = residual_statistics(mosaic)
    codecs = [Exported(shipped_model(name).tables) for name in ("intra_dglt", "intra_lglt")]
    hexagonal = bool(mosaic.sensor.lattice and mosaic.sensor.lattice.shift)
    decibels = []
    for block in np.random.default_rng(0).integers(len(masks), size=_TRIED):
        mask, mode = masks[block], modes[block]
        fitted, true = (covariance[mode][mask][:, mask] for covariance in (other, own))
        matrices = [lifting_matrix(codec, mask, mode, hexagonal) for codec in codecs]
        matrices += [torch.linalg.eigh(covariance)[1].T for covariance in (fitted, true)]
        variances = torch.stack([(matrix @ true * matrix).sum(1) for matrix in matrices])
        decibels.append(10 * variances.clamp(min=1e-3).log10())
    means = torch.cat(decibels, 1).mean(1)
    return (means[0] - means[1:]).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--white", type=Path)
    given = parser.parse_args()
    print("| frame | learned graphs | KLT of other blocks | KLT of the same blocks |")
    print("| --- | ---: | ---: | ---: |")
    mosaics = Mosaics(given.files, 0, ["display"], white=given.white)
    for file, mosaic in zip(given.files, mosaics, strict=True):
        print(f"| {file.stem} | {' | '.join(f'{gain:+.2f} dB' for gain in gains(mosaic))} |")


if __name__ == "__main__":
    main()
