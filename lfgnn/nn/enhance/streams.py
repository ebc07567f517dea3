"""Reads a stream through an enhancer. torch is imported only once there is work for it."""

import itertools
import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lfgnn.codec.engine import SteppedDecoder, ViewDecoder
from lfgnn.codec.stream.pages.track import TrackReader
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import UsageError
from lfgnn.io.frame import Frame
from lfgnn.io.stack import Stack
from lfgnn.nn.enhance.decoded import Decoded, model_file
from lfgnn.support.parallel import Progress

if TYPE_CHECKING:
    from lfgnn.nn.enhance.enhancer import Enhancer, Network
    from lfgnn.optics.geometry.lattice import Lattice
    from lfgnn.optics.geometry.viewmap import View

_log = logging.getLogger(__name__)
NOT_A_STREAM = "it is not enhanced: it is no stream, and so has no coding errors"
_FILLED = 12
"""Samples that were not decoded are filled in up to so far from those that were."""


@dataclass(frozen=True, eq=False, repr=False)
class Enhancement:
    """It says which enhancer to run: the shipped one, a trained model, or one that is loaded."""

    model: "Path | Enhancer | None" = None
    network: "Network | None" = None

    def __repr__(self) -> str:
        """Tell one model from another, and from its earlier self, for outputs that are kept."""
        changed = self.model.stat().st_mtime_ns if isinstance(self.model, Path) else None
        return f"Enhancement({self.model}, {changed})"

    @classmethod
    def of(cls, enhance: Any, network: "Network | None" = None) -> "Enhancement | None":
        """Read the key `enhance`: false, true, a model's path, or an `Enhancer`."""
        if isinstance(enhance, str | os.PathLike):
            return cls(model_file(enhance).absolute(), network)
        if network is not None:
            raise UsageError("network._target_= needs enhance=MODEL, with the weights for it")
        if enhance is None or isinstance(enhance, bool):
            return cls() if enhance else None
        if not hasattr(enhance, "enhance"):
            raise UsageError(f"enhance must be true, a model or an Enhancer, not {enhance!r}")
        return cls(enhance)

    @cached_property
    def enhancer(self) -> "Enhancer":
        """Load the enhancer, onto the GPU if there is one."""
        if not isinstance(self.model, Path | None):
            return self.model
        import torch

        from lfgnn.nn.enhance.enhancer import load_enhancer

        device = (
            torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        )
        return load_enhancer(self.model, self.network).to(device)


def open_stream(
    stream: Any, enhancement: Enhancement | None, progress: Progress | None = None
) -> Reader:
    """Open a stream. The reader says whether it is `enhanced`, and a note why not."""
    if enhancement is None:
        return Reader(stream)
    return _EnhancingReader(stream, enhancement, progress)


class _EnhancingReader(Reader):
    """It enhances frames, windows and views, for the commands. Its lazy arrays stay plain."""

    def __init__(self, stream: Any, enhancement: Enhancement, progress: Progress | None) -> None:
        super().__init__(stream)
        self._enhancement, self._progress, self._plain = enhancement, progress, self.frame_track
        self._latest: tuple[int, np.ndarray, np.ndarray] | None = None
        """The page, the mask and the result of the latest `samples_at`."""
        try:
            obstacle = self._obstacle()
        except BaseException:
            self.close()
            raise
        self.enhanced = obstacle is None
        if obstacle:
            _log.info("it is not enhanced: %s", obstacle)
        else:
            self.frame_track = _TrackWith(self._plain, self._window)

    def _obstacle(self) -> str | None:
        quality = self.header.quality
        if bound := quality.keys() & {"max_error", "noise"}:
            return f"that could break the bound of {bound.pop()}="
        if not quality:
            return "it was coded losslessly"
        if self.grid is None or self.lattice is None:
            return "it has no grid of small lenslets, and so no neighbouring views"
        group = self._plain.group(0)
        if not isinstance(group.decoder, SteppedDecoder):
            return "the enhancer does not serve effort=live, or the recordings of archive"
        if self.pages == 1 and not group.decoder.step(group.read):
            return "its step is so fine that it was coded losslessly"
        return None

    def finished(self, stack: Stack, threads: int | None) -> Stack:
        def read(start: int, stop: int) -> np.ndarray:
            pages = enumerate(stack.read(start, stop), start)
            return np.stack([self._enhanced(plain, page, None, threads) for page, plain in pages])

        return replace(stack, read=read) if self.enhanced else stack

    def frame(self, threads: int | None = None, progress: Progress | None = None) -> Frame:
        stack = self.finished(Stack.of(super().frame(threads, progress)), threads)
        return replace(stack.frame(), enhanced=self.enhanced)

    def view(self, down: int, right: int, *, page: int = 0, threads: int | None = None) -> "View":
        from lfgnn.optics.geometry.viewmap import EMPTY, gather_view, view_sites

        if not self.enhanced or self.lattice is None or (down, right) not in self.views:
            return super().view(down, right, page=page, threads=threads)
        sites = view_sites(self.lattice, self.shape, self.bayer, (int(down), int(right)))
        index = sites.index[sites.index != EMPTY]
        return gather_view(self.samples_at(index, threads, page=page), sites)

    def samples_at(
        self, index: np.ndarray, threads: int | None = None, *, page: int = 0
    ) -> np.ndarray:
        """Decode the views that hold `index` and their neighbours, and enhance from these alone."""
        if not self.enhanced:
            return super().samples_at(index, threads, page=page)
        latest = self._latest
        if latest is None or latest[0] != page or not latest[1].take(index).all():
            known = np.ones(self.shape, bool)
            if isinstance(self._plain.decoder(page), ViewDecoder) and self.lattice:
                known, index = _views_around(index, self.lattice, self.shape)
                plain = _filled(super().samples_at(index, threads, page=page), known, self.bayer)
            else:
                known, (rows, columns) = np.ones(self.shape, bool), map(range, self.shape)
                plain = self._plain.window(range(page, page + 1), rows, columns, threads)[0]
            latest = self._latest = page, known, self._enhanced(plain, page, None, threads)
        return latest[2]

    def _window(self, pages: range, rows: range, columns: range, threads: int | None) -> np.ndarray:
        out, window = [], (range(rows[0], rows[-1] + 1), range(columns[0], columns[-1] + 1))
        for page in pages:
            plain = np.zeros(self.shape, self.header.frame.dtype)
            reach = self._enhancement.enhancer.reach(self._decoded(plain, page))
            ys, xs = (slice(max(side.start - reach, 0), side.stop + reach) for side in window)
            around = range(self.shape[0])[ys], range(self.shape[1])[xs]
            plain[ys, xs] = self._plain.window(range(page, page + 1), *around, threads)[0]
            out.append(self._enhanced(plain, page, window, threads)[:: rows.step, :: columns.step])
        return np.stack(out)

    def _enhanced(
        self, plain: np.ndarray, page: int, window: tuple[range, range] | None, threads: int | None
    ) -> np.ndarray:
        decoded = self._decoded(plain, page)
        if not decoded.step:  # A recording may have lossless pages among its others.
            return plain[np.ix_(*window)] if window else plain
        return self._enhancement.enhancer.enhance(decoded, window, threads, self._progress)

    def _decoded(self, plain: np.ndarray, page: int) -> Decoded:
        group = self._plain.group(page)
        assert isinstance(group.decoder, SteppedDecoder)
        assert self.grid is not None
        return Decoded(
            samples=plain,
            step=group.decoder.step(group.read),
            family=group.decoder.family,
            grid=self.grid,
            bits=self.bits,
            bayer=self.bayer,
            domain=self.domain,
            black=self.camera.black,
            shading=self.shading(),
            spacing=getattr(group.decoder, "spacing", 1),
            fitted=getattr(group.decoder, "fitted", False),
        )


class _TrackWith(TrackReader):
    """It is another track's reader, but for `window`. Its groups still decode plainly."""

    def __init__(self, plain: TrackReader, window: Callable[..., np.ndarray]) -> None:
        vars(self).update(vars(plain), window=window, group=plain.group)


def _views_around(
    index: np.ndarray, lattice: "Lattice", shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the views within a third of a lenslet of those that hold the samples `index`.

    Return the mask of their samples, and the index of one sample of each.
    """
    from lfgnn.optics.geometry.viewmap import EMPTY, view_sites

    def samples_of(view: tuple[int, int]) -> np.ndarray:
        sites = view_sites(lattice, shape, "none", view).index
        return sites[sites != EMPTY]

    mask = np.zeros(shape, bool)
    mask.flat[index] = True
    wanted = [view for view in lattice.views if mask.take(samples_of(view)).any()]
    radius = min(max(lattice.width / 3, 3), 8)
    square = itertools.product(range(-int(radius), int(radius) + 1), repeat=2)
    disc = [offset for offset in square if math.hypot(*offset) <= radius]
    places = {(down + y, right + x) for down, right in wanted for y, x in disc}
    firsts = []
    for view in {lattice.nearest_view(*place) for place in places}:
        mask.flat[samples := samples_of(view)] = True
        firsts += samples[:1].tolist()
    return mask, np.array(firsts, np.int64)


def _filled(samples: np.ndarray, known: np.ndarray, bayer: str) -> np.ndarray:
    """Give the samples that are not `known` the value of a near one of their colour that is."""
    known, period = known.copy(), 1 if bayer == "none" else 2
    ends = np.s_[period:], np.s_[:-period]
    for _ in range(_FILLED // period):
        for values, mask in ((samples, known), (samples.T, known.T)):
            for target, source in (ends, ends[::-1]):
                taken = mask[source] & ~mask[target]
                np.copyto(values[target], values[source], where=taken)
                mask[target] |= taken
    return samples
