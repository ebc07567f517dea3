"""Training pictures for the lifting codecs, and their closed loop through the real codec."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch_geometric.data import Batch

from lfgnn.codec.core.rangecoder import Channel
from lfgnn.codec.engine import Tables, quantiser_step
from lfgnn.codec.lifting.base.disparity import estimate_parallax
from lfgnn.codec.lifting.encoder import mosaic_tables
from lfgnn.codec.lifting.picture import Picture, PictureCoder
from lfgnn.codec.lifting.sparse import ranked
from lfgnn.codec.lifting.views import Offset, Parallax, Views
from lfgnn.errors import InputError
from lfgnn.nn.exact.blocks import block_graph
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view
from lfgnn.training.recipe import Mosaic

_CROP = 96
_SHARE = 1 / 5
"""At most this share of a mosaic's sites is kept."""
_STEPS_A_MOSAIC = 8
_CLIPPED = 0.12
"""The share of the examples that are cut off below or above, as dark fields and highlights are."""


class Example(NamedTuple):
    picture: Picture
    samples: np.ndarray
    levels: tuple[int, int]
    """The mosaic's black and peak."""
    hexagonal: bool


class MosaicPictures:
    """The pictures that the codec makes of one mosaic, at any step."""

    def __init__(self, mosaic: Mosaic, tables: Tables) -> None:
        self.mosaic, self.tables = mosaic, tables
        self._parallax: Parallax | None = None

    def clipped(self, random: np.random.Generator) -> "MosaicPictures":
        """Return a copy with much of the frame clipped: mostly below, or else above."""
        samples, dark = self.mosaic.samples, random.random() < 0.7
        share = random.uniform(0.3, 0.95) if dark else random.uniform(0.6, 0.95)
        limit = np.quantile(samples[::7], share, method="lower")
        samples = np.maximum(samples, limit) - limit if dark else np.minimum(samples, limit)
        other = MosaicPictures(dataclasses.replace(self.mosaic, samples=samples), self.tables)
        other._parallax = self._parallax
        return other

    def at(self, step: float | None, offsets: Sequence[Offset]) -> Iterator[Example]:
        """Yield the base layer's pictures, if there are any, and then the views `offsets`."""
        samples, step, _ = ranked(self.mosaic.samples, step)
        views, base = Views(self.mosaic.sensor, self.tables | mosaic_tables(samples, step)), None
        facts = ((views.coder.black, views.coder.peak), views.hexagonal)
        if views.strips:
            index, values = views.base_samples(samples)
            for rows in views.strips:
                originals = values[:, rows].copy()
                pictures = views.code_strip(Channel(sites=originals.size), index, values, rows)
                yield from (
                    Example(*pair, *facts) for pair in zip(pictures, originals, strict=True)
                )
            base = views.base(index, values)
            self._parallax = self._parallax or estimate_parallax(views, samples, base, 1)
        for offset in offsets:
            sites = views.sites(offset)
            picture = views.picture(offset, sites, base, self._parallax)
            yield Example(picture, gather_view(samples, sites).samples, *facts)


def draw_examples(
    mosaics: Sequence[Mosaic], tables: Tables, qps: tuple[float, float], sites: int, seed: int
) -> list[Example]:
    """Draw crops of random views at random QPs, with about `sites` sites in all at most.

    QPs below 4 stand for lossless coding. They count in the depth that the samples really use.
    """
    random, examples = np.random.default_rng(seed), []
    for mosaic in mosaics:
        lattice = mosaic.sensor.lattice
        if lattice is None:
            continue
        area = min(lattice.rows, _CROP) * min(lattice.columns, _CROP)
        wanted = -(-min(_SHARE * mosaic.samples.size, sites / len(mosaics)) // area)
        rounds, pictures = int(min(wanted, _STEPS_A_MOSAIC)), MosaicPictures(mosaic, tables)
        depth = max(int(mosaic.samples.max()).bit_length(), 8)
        spread = (random.permutation(rounds) + random.random(rounds)) / rounds
        for qp in np.sort(qps[0] + (qps[1] - qps[0]) * spread):
            step = quantiser_step(qp, depth) if qp >= 4 else None
            numbers = random.integers(len(lattice.views), size=round(wanted / rounds))
            source = pictures.clipped(random) if random.random() < _CLIPPED else pictures
            drawn = list(source.at(step, [lattice.views[number] for number in numbers]))
            base, views = drawn[: -len(numbers)], drawn[-len(numbers) :]
            if base and random.random() < 0.05 * len(views):
                views.append(base[random.integers(len(base))])
            examples += [_cropped(example, random) for example in views]
    examples = [example for example in examples if (example.picture.colours != EMPTY).any()]
    if not examples:
        raise InputError("no frame shows a lenslet grid, which lifting needs; give white= or grid=")
    return examples


def _cropped(example: Example, random: np.random.Generator) -> Example:
    top, left = (
        2 * random.integers(max(side - _CROP, 0) // 2 + 1) for side in example.samples.shape
    )
    box = (slice(top, top + _CROP), slice(left, left + _CROP))
    planes: dict[str, Any] = {
        k: v[box].copy() for k, v in vars(example.picture).items() if isinstance(v, np.ndarray)
    }
    picture = dataclasses.replace(example.picture, **planes)
    return example._replace(picture=picture, samples=example.samples[box].copy())


def block_batch(examples: Sequence[Example], tables: Tables, coded: bool = True) -> Batch:
    """Make one graph of the examples' blocks, after the real codec has run on them or before."""
    coders: dict[tuple[tuple[int, int], bool], PictureCoder] = {}
    graphs = []
    for picture, samples, levels, hexagonal in examples:
        if (levels, hexagonal) not in coders:
            own = tables | {"black": np.array(levels[0]), "peak": np.array(levels[1])}
            coders[levels, hexagonal] = PictureCoder(own | {"preface": np.array(1)}, hexagonal)
        coder, channel = coders[levels, hexagonal], Channel(sites=samples.size)
        canvas = coder.code(picture, channel, samples) if coded else coder.lay_out(picture, samples)
        graphs.append(block_graph(canvas, samples, hexagonal))
    return Batch.from_data_list(graphs)


def filled_blocks(blocks: Batch) -> torch.Tensor:
    """Return the numbers of the blocks that hold samples, and are not flat in all their colours."""
    present = (blocks.colours[..., None] == torch.arange(3)).any(1)
    return (present & (blocks.flat == 0)).any(1).nonzero()[:, 0]
