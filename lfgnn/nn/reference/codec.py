"""The paper's codec: predict, build a graph, transform and quantise, wave by wave."""

import contextlib
import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import BITS_A_SQUARED_STEP, Tables
from lfgnn.codec.model import REFERENCE, Model, load_model
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.io.frame import GREEN, Frame
from lfgnn.nn.arithmetic import with_gradient_of
from lfgnn.nn.host import on_host, upload
from lfgnn.nn.paper.structure import classify, estimate_tensor, gradients, structure_tensor
from lfgnn.nn.reference import building, container
from lfgnn.nn.reference.blocks import AROUND, COLOURS, Blocks, Canvas, Picture
from lfgnn.nn.reference.building import Part
from lfgnn.nn.reference.coder import RangeCoder
from lfgnn.nn.reference.parts import (
    DistanceGraph,
    LearnedGraphs,
    LiftingTransform,
    SteeringPredictor,
)
from lfgnn.nn.reference.rate import AmplitudeGroups, ScaleModel
from lfgnn.optics.geometry.grid import Grid

_OUR_PARTS = (
    SteeringPredictor,
    LearnedGraphs,
    DistanceGraph,
    LiftingTransform,
    AmplitudeGroups,
    ScaleModel,
)


class Output(NamedTuple):
    """What coding gives, with gradients to the parts. A block's decoded neighbours carry none."""

    rate: Tensor
    """The estimated bits a sample."""
    distortion: Tensor
    """The mean squared error, in squared steps."""
    canvas: Canvas
    """All that was decoded, for `replay`."""
    reconstruction: Tensor | None = None
    """The decoded mosaic `[height, width]`, in the frame's own counts."""

    @property
    def loss(self) -> Tensor:
        """Rate + λ·distortion. Since distortion counts in steps, one λ serves every QP."""
        return self.rate + BITS_A_SQUARED_STEP * self.distortion


class _Coded(NamedTuple):
    """One colour of a batch of blocks. The first three are `[B, N]`, and the others are sums."""

    prediction: Tensor
    coefficients: Tensor
    decoded: Tensor
    bits: Tensor
    squared_error: Tensor


class ReferenceCodec(torch.nn.Module):
    """The paper's scheme, with its settings as the defaults. All views are coded side by side.

    A part is a module, its class, or a config that names its class as `_target_`. A class is given
    those of the settings that its own arguments name.

    Args:
        block: the side of a block, the paper's m.
        modes: the directions, and one more for DC.
        threshold: the paper's T.
        taps: the paper's k.
        predictor: `forward(blocks)` gives `[B, N]`. None predicts the view's mean.
        graph: `forward(blocks)` gives generalized Laplacians `[B, N, N]`.
        transform: `forward(blocks, Q)` gives a `Basis`, or anything with its two methods.
        rate: it has `forward` and `code`, as `lfgnn.nn.reference.rate` describes.
    """

    _like: Tensor

    def __init__(
        self,
        *,
        block: int = 8,
        modes: int = 9,
        threshold: float = 1.5,
        taps: int = 4,
        levels: int = 2,
        sigma: float = 1.6,
        delta: float = 0.9,
        p1: float = 0.001,
        p2: float = 0.001,
        quantiser: str = "scaled",
        predictor: Part = SteeringPredictor,
        graph: Part = LearnedGraphs,
        transform: Part = LiftingTransform,
        rate: Part = AmplitudeGroups,
    ) -> None:
        super().__init__()
        settings = {"block": block, "modes": modes, "threshold": threshold, "taps": taps}
        settings |= {"levels": levels, "sigma": sigma, "delta": delta, "p1": p1, "p2": p2}
        self.settings: dict = settings | {"quantiser": quantiser}
        building.check_settings(self.settings)
        parts = {"predictor": predictor, "graph": graph, "transform": transform, "rate": rate}
        self._parts = {name: building.config_of(part) for name, part in parts.items()}
        self.predictor = None
        if predictor is not None:
            self.predictor = building.build("predictor", predictor, self.settings)
        self.graph = building.build("graph", graph, self.settings)
        self.transform = building.build("transform", transform, self.settings)
        self.rate = building.build("rate", rate, self.settings)
        self.register_buffer("_like", torch.zeros(()), persistent=False)

    def _code(self, blocks: Blocks, f: Tensor, coder: RangeCoder | None) -> tuple[Tensor, ...]:
        """Code the nodes' samples f `[B, N]`. This is the scheme; the rest is bookkeeping."""
        mask, step = blocks.mask, blocks.step[:, None]
        prediction = blocks.mean[:, None].expand_as(f)
        if self.predictor is not None:
            prediction = _checked("predictor", self.predictor(blocks), mask)
        Q = _checked("graph", self.graph(blocks), mask[:, :, None] & mask[:, None])
        basis = self.transform(blocks, Q)
        y = _checked("transform", basis.forward((f - prediction) * mask), mask) / step
        if coder is None:
            y, bits = self.rate(blocks, basis, y)
        else:
            _check_finite(prediction, Q, y)
            y, bits = self.rate.code(blocks, basis, y, coder), 0 * step  # type: ignore[operator]
        y = _checked("rate", y, mask)
        return prediction, y, prediction + basis.inverse(y * step), bits

    def _batch(
        self, canvas: Canvas, numbers: np.ndarray, colour: int, coder: RangeCoder | None
    ) -> tuple[Blocks, _Coded]:
        """Code one colour of some blocks, from what the canvas has decoded around them."""
        like, settings, around = self._like, self.settings, canvas.around(numbers)[:, :-1]
        greens, ways = upload(canvas.counts[around, GREEN], like), upload(AROUND[:-1], like, True)
        H = estimate_tensor(canvas.tensors[upload(around, like)], greens, ways, settings["delta"])
        mode = classify(H, settings["modes"], settings["threshold"], settings["p2"])
        blocks, own = canvas.blocks(numbers, colour, H, mode), upload(numbers, like)
        f = canvas.samples[own].gather(1, blocks.sites)
        prediction, y, decoded, bits = self._code(blocks, f, coder)
        errors = (decoded - f) * blocks.mask / blocks.step[:, None]
        unit, peak = canvas.unit[own, None], canvas.peak[own, None]
        whole = ((decoded.detach() / unit).round() * unit).clamp(min=0).minimum(peak)
        decoded = with_gradient_of(decoded, whole)
        return blocks, _Coded(prediction, y, decoded, bits.sum(), errors.square().sum())

    def closed_loop(self, pictures: Sequence[Picture], coder: RangeCoder | None = None) -> Output:
        """Code whole pictures, each block from those before it, into `[V, rows, columns]`."""
        like = self._like
        canvas = Canvas(pictures, self.settings["block"], like)
        bits, error, pieces = like.new_zeros(()), like.new_zeros(()), []
        for wave in canvas.waves():
            for colour in COLOURS:
                for numbers in canvas.batches(wave, colour):
                    blocks, coded = self._batch(canvas, numbers, colour, coder)
                    pieces += _record(canvas, numbers, blocks, coded)
                    bits, error = bits + coded.bits, error + coded.squared_error
        decoded = canvas.decoded
        if pieces:
            places, values = map(torch.cat, zip(*pieces, strict=True))
            decoded = decoded.flatten().index_put((places,), values).view_as(decoded)
        count, samples = int(canvas.counts.sum()), canvas.joined(decoded / canvas.unit[:, None])
        return Output(bits / count, error / count, canvas, samples)

    def replay(self, canvas: Canvas, blocks: int = 256) -> Output:
        """Code some random blocks of an `Output.canvas` again, from their decoded neighbours.

        They are one batch whatever their waves, so this is the quick way to train.
        """
        filled = np.flatnonzero(canvas.counts.any(1))
        chosen = filled[torch.randperm(len(filled))[:blocks].numpy()]
        batches = [(numbers, c) for c in COLOURS for numbers in canvas.batches(chosen, c)]
        coded = [self._batch(canvas, numbers, colour, None)[1] for numbers, colour in batches]
        bits, error = torch.stack([torch.stack(each[3:]) for each in coded]).sum(0)
        count = int(canvas.counts[chosen].sum())
        return Output(bits / count, error / count, canvas)

    def forward(self, frame: Frame, qp: float, grid: Grid | None = None) -> Output:
        """Code a frame without writing bytes. With no `grid`, the frame is calibrated first."""
        return self._frame(container.Header.of(frame, qp, grid), None)[0]

    def _frame(
        self, header: container.Header, coder: RangeCoder | None
    ) -> tuple[Output, list[int]]:
        """Code the frame of `header`. Gives the means of its views too."""
        pictures, places = header.pictures()
        output = self.closed_loop(pictures, coder)
        assert output.reconstruction is not None
        mosaic = output.reconstruction[*upload(places, self._like)].view(header.frame.shape)
        return output._replace(reconstruction=mosaic), [picture.mean for picture in pictures]

    def compress(self, frame: Frame, qp: float, grid: Grid | None = None) -> bytes:
        """Give real bytes. Only this module, on this kind of machine, is sure to decode them."""
        header = container.Header.of(frame, qp, grid)
        samples, means, coder = self._through_coder(header, None)
        weights, decoded = self._fingerprint(), zlib.crc32(samples.tobytes())
        header = replace(header, means=means, weights=weights, decoded=decoded)
        return container.pack(header, coder.chunks())

    def decompress(self, data: bytes) -> Frame:
        """Decode what `compress` gave, or raise StreamError. A wrong frame is never returned."""
        header, chunks = container.unpack(data)
        if header.weights != self._fingerprint():
            raise StreamError("these bytes were made by a codec with other settings or weights")
        samples, _, _ = self._through_coder(header, chunks)
        if zlib.crc32(samples.tobytes()) != header.decoded:
            raise StreamError(
                "the decoder's floats differ from the encoder's; use the same device, versions and "
                "threads, and parts that give the same result each time"
            )
        return replace(header.frame, samples=samples)

    def check_coder(self) -> None:
        """Refuse a rate part that can only estimate."""
        if not callable(getattr(self.rate, "code", None)):
            raise UsageError("the codec's rate part needs code(blocks, basis, y, coder) for bytes")

    def _through_coder(
        self, header: container.Header, chunks: list[bytes] | None
    ) -> tuple[np.ndarray, list[int], RangeCoder]:
        self.check_coder()
        lattice = header.lattice
        coder = RangeCoder(len(lattice.views), lattice.rows * lattice.columns + 16, chunks)
        with torch.no_grad(), _repeatable(self):
            output, means = self._frame(header, coder)
        assert output.reconstruction is not None
        return on_host(output.reconstruction).astype(header.frame.samples.dtype), means, coder

    def _fingerprint(self) -> int:
        weights = (on_host(value).tobytes() for value in self.state_dict().values())
        return zlib.crc32(b"".join([json.dumps(self.settings).encode(), *weights]))

    def tables(self) -> Tables:
        """Give what a model file holds beside the weights: the settings and the parts' configs."""
        return {
            REFERENCE: np.frombuffer(json.dumps(self.settings | self._parts).encode(), np.uint8)
        }

    @classmethod
    def load(cls, path: str | PathLike[str], parts: Iterable[type | str] = ()) -> "ReferenceCodec":
        """Read a model, or its folder. A file alone runs no code: list your classes in `parts`."""
        file, config = Path(path), model_config(load_model(path))
        if missing := foreign_parts(config, parts):
            raise UsageError(f"{path} has parts of its own; give parts=[{','.join(missing)}]")
        codec = cls(**config)
        try:
            saved = torch.load(
                file / "model.pt" if file.is_dir() else file, "cpu", weights_only=True
            )
            codec.load_state_dict(saved["module"])
        except (RuntimeError, KeyError) as error:
            raise InputError(
                f"the weights in {path} do not fit its parts as they are now"
            ) from error
        return codec


def model_config(model: Model) -> dict:
    """Give the arguments of the `ReferenceCodec` that a model was saved from."""
    if REFERENCE not in model.tables:
        raise InputError(f"this {model.codec} model was not trained with codec=reference")
    return dict(json.loads(model.tables[REFERENCE].tobytes()))


def foreign_parts(config: dict, allowed: Iterable[type | str]) -> list[str]:
    """List the classes that `config` names, and that are neither lfgnn's parts nor `allowed`."""
    names = {each if isinstance(each, str) else building.class_name(each) for each in allowed}
    for part in _OUR_PARTS:
        names |= {building.class_name(part), f"{__package__}.{part.__name__}"}
    return sorted(set(building.targets(config)) - names)


def _record(
    canvas: Canvas, numbers: np.ndarray, blocks: Blocks, coded: _Coded
) -> list[tuple[Tensor, Tensor]]:
    """Write a batch into the canvas. Gives its places and samples, if those have a gradient."""
    own, real = upload(numbers, coded.bits), upload(np.flatnonzero(blocks.real), coded.bits)
    places = (own[:, None] * canvas.side**2 + blocks.sites).flatten()[real]
    for name in ("prediction", "coefficients", "decoded"):
        getattr(canvas, name).view(-1)[places] = getattr(coded, name).detach().flatten()[real]
    canvas.modes[own] = blocks.mode
    if blocks.colour == GREEN:
        slopes = gradients(coded.decoded.detach(), blocks.x, blocks.mask)
        canvas.tensors[own] = structure_tensor(slopes)
    return [(places, coded.decoded.flatten()[real])] if coded.decoded.requires_grad else []


def _checked(part: str, result: Tensor, mask: Tensor) -> Tensor:
    """Check the shape of what a part gave, and clear its padding."""
    if not isinstance(result, Tensor) or result.shape != mask.shape:
        found = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise UsageError(f"the codec's {part} must give {list(mask.shape)} here, not {found}")
    return result.where(mask, 0)


def _check_finite(*results: Tensor) -> None:
    finite = torch.stack([result.sum().isfinite() for result in results]).tolist()
    if not all(finite):
        part = ("predictor", "graph", "transform")[finite.index(False)]
        raise UsageError(f"the codec's {part} gave a value that is not finite")


@contextlib.contextmanager
def _repeatable(module: torch.nn.Module) -> Iterator[None]:
    """Switch off dropout and its like, and on CUDA the sums that add in any order."""
    modes = {part: part.training for part in module.modules()}
    switch = torch.cuda.is_initialized() and not torch.are_deterministic_algorithms_enabled()
    module.eval()
    if switch:
        torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training
        if switch:
            torch.use_deterministic_algorithms(False)
