"""How an enhancer is trained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.engine import Tables
from lfgnn.codec.registry import codec_names
from lfgnn.errors import InputError, UsageError
from lfgnn.nn.enhance.decoded import FAMILIES, mirrored
from lfgnn.nn.enhance.enhancer import Enhancer
from lfgnn.nn.host import upload
from lfgnn.support.spelling import check_choice
from lfgnn.training.enhance.decodes import PEER, Pair, Peer, pairs_of
from lfgnn.training.enhance.muon import Muon
from lfgnn.training.figures import add_figure
from lfgnn.training.recipe import Mosaic, Recipe

_HELD_OUT = 16
"""One decode in so many is kept for the reports."""
_MOST_REPORTED, _REPORTED_SIDE = 40, 128
_HARM = 2.0
"""A decibel that a tile loses is counted this many times more."""
_COOLING = 0.6
"""The learning rate falls to zero over this last share of the steps."""


@dataclass(frozen=True, kw_only=True)
class EnhanceSettings:
    """See `enhance_recipe` in conf/train.yaml."""

    codecs: dict[str, float]
    qps: tuple[float, float]
    decodes: int
    crop: int
    tile: int
    tiles: int
    learning_rate: float

    def __post_init__(self) -> None:
        for codec, share in self.codecs.items():
            check_choice("codec", codec, [*codec_names(), PEER])
            if not isinstance(share, int | float) or share < 0:
                raise UsageError(f"the share of {codec} must be 0 or more, not {share}")
        if not any(self.codecs.values()):
            raise UsageError("enhance_recipe.codecs must give some codec a share")
        for key, least in (("decodes", 1), ("crop", 32), ("tile", 8), ("tiles", 1)):
            if getattr(self, key) < least:
                raise UsageError(f"enhance_recipe.{key} must be {least} or more")
        if self.tile % 2 or self.learning_rate <= 0 or not 0 <= self.qps[0] <= self.qps[1] <= 63:
            raise UsageError(
                "enhance_recipe needs an even tile, a learning_rate above 0, "
                "and qps=[LOW,HIGH] from 0 to 63"
            )


class EnhanceRecipe(Recipe):
    """It lowers the squared error of real decodes. The first `files` frames are not simulated."""

    domains = ("sensor", "display")
    module: Enhancer

    def __init__(
        self, module: Enhancer, settings: EnhanceSettings, files: int = 0, peer: Peer | None = None
    ) -> None:
        self.module, self.settings, self._files, self._peer = module, settings, files, peer
        self._pairs: list[Pair] = []
        self._held_out: list[Pair] = []

    def prepare(self, mosaics: Sequence[Mosaic], device: torch.device, seed: int) -> None:
        pairs = self._decode(mosaics, seed)
        if not pairs:
            raise InputError("no frame gave a lossy decode with lenslets; give white= or grid=")
        self._held_out = pairs[_HELD_OUT // 2 :: _HELD_OUT]
        self._pairs = [pair for pair in pairs if pair not in self._held_out]
        families = {pair.decoded.family for pair in self._pairs}
        self.module.trained |= upload(np.isin(FAMILIES, list(families)), self.module.trained)

    def _decode(self, mosaics: Sequence[Mosaic], seed: int) -> list[Pair]:
        """Where there are both files and simulated frames, each kind gives half of the decodes."""
        settings, files = self.settings, self._files * len(self.domains)
        kinds = [kind for kind in (range(files), range(files, len(mosaics))) if kind]
        pairs: list[Pair] = []
        for kind in kinds:
            order = np.random.default_rng(seed).permutation(len(kind))
            counts = np.bincount(np.resize(order, -(-settings.decodes // len(kinds))))
            for number, count in zip(kind, counts.tolist(), strict=False):
                if count and (mosaic := mosaics[number]).sensor.lattice is not None:
                    random = np.random.default_rng([seed, number])
                    pairs += pairs_of(
                        mosaic,
                        count,
                        settings.crop,
                        settings.codecs,
                        settings.qps,
                        random,
                        self._peer,
                    )
        return pairs

    def optimizer(self) -> torch.optim.Optimizer:
        return Muon(self.module.parameters(), self.settings.learning_rate)

    def rate_factor(self, progress: float) -> float:
        return min((1 - progress) / _COOLING, 1)

    def step(self, progress: float, random: np.random.Generator) -> dict[str, torch.Tensor]:
        picks = random.integers(len(self._pairs), size=self.settings.tiles)
        changes = torch.stack([self._change(self._pairs[pick], random) for pick in picks])
        return {"loss": (changes + _HARM * changes.relu()).mean()}

    def _change(self, pair: Pair, random: np.random.Generator) -> torch.Tensor:
        """Return the change in a random tile's log squared error, so that qualities weigh alike.

        The error of the whole decode is added, or tiles that are almost exact would rule.
        """
        decoded, side = pair.decoded, self.settings.tile
        rows, columns = (
            _random_span(length, side, red, random)
            for length, red in zip(decoded.samples.shape, decoded.first_red, strict=True)
        )
        correction = self.module(decoded, rows, columns)
        window = np.ix_(*map(mirrored, (rows, columns), decoded.samples.shape))
        error = (pair.original[window].astype(np.float32) - decoded.samples[window]) / decoded.step
        after = (upload(error, correction) - correction).square().mean()
        return 2 * ((after + pair.error) / (float(np.square(error).mean()) + pair.error)).log()

    def report(self, writer: SummaryWriter, step: int) -> None:
        pairs, gains, pictures = self._held_out or self._pairs, [], []
        for pair in pairs[:: -(-len(pairs) // _MOST_REPORTED)]:
            rows, columns = (_middle(length) for length in pair.original.shape)
            enhanced = self.module.enhance(pair.decoded, (rows, columns))
            window = np.ix_(rows, columns)
            original, plain = pair.original[window].astype(float), pair.decoded.samples[window]
            before, after = (np.square(each - original).sum() + 1 for each in (plain, enhanced))
            gains.append(10 * math.log10(before / after))
            pictures.append((original, plain, enhanced))
        writer.add_scalar("enhance/gain", np.mean(gains), step)
        writer.add_scalar("enhance/least_gain", min(gains), step)
        best = int(np.argmax(gains))
        add_figure(writer, "enhance/before_and_after", _draw(*pictures[best], gains[best]), step)

    def export(self) -> Tables:
        """Return no tables, since an enhancer is no part of any stream."""
        return {}


def _random_span(length: int, side: int, red: int, random: np.random.Generator) -> range:
    """Return a tile's rows or columns. Some pass the frame's edge, as they will in use."""
    start = 2 * int(random.integers(-4, max(length - side, 0) // 2 + 5)) + red
    return range(start, start + side)


def _middle(length: int) -> range:
    return range(length)[max(length - _REPORTED_SIDE, 0) // 2 :][:_REPORTED_SIDE]


def _draw(original: np.ndarray, plain: np.ndarray, enhanced: np.ndarray, gain: float) -> Figure:
    """Draw part of a mosaic before and after, with its errors below."""
    figure = Figure(figsize=(9, 6.2), dpi=90, layout="constrained")
    pictures, errors = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    shown = {"original": original, "before": plain, f"after: {gain:+.2f} dB": enhanced}
    largest = max(np.abs(plain - original).max(), 1)
    for picture, error, (title, samples) in zip(pictures, errors, shown.items(), strict=True):
        picture.imshow(samples, "gray", vmin=original.min(), vmax=original.max())
        picture.set_title(title)
        image = error.imshow(samples - original, "RdBu_r", vmin=-largest, vmax=largest)
    errors[0].set_visible(False)
    figure.colorbar(image, ax=errors[2], label="error, in levels", shrink=0.8)
    return figure
