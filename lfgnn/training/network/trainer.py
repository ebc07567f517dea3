"""Trains one copy of the network for one engine, and exports it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.core.program.corrector import CodedValues
from lfgnn.codec.core.program.machine import run_program
from lfgnn.codec.core.program.steps import FRACTION, Program, read_program, write_program
from lfgnn.codec.engine import quantiser_step
from lfgnn.errors import UsageError
from lfgnn.nn.correction import OUT_CHANNELS, Correction
from lfgnn.nn.export.refusals import ExportError, mixing_layer
from lfgnn.nn.export.twin import Twin
from lfgnn.training.network.adapter import EngineAdapter, TrialEncode
from lfgnn.training.network.likelihood import corrected_cost
from lfgnn.training.recipe import Mosaic

Network = Callable[..., torch.nn.Module]
"""Builds the user's network from `in_channels` and `out_channels`."""
RATE_TOLERANCE = 0.01
_CALIBRATION, _CHECKED, _PIECE = 4096, 64, 4096


class NetworkTrainer:
    """Holds the examples, the loss and the export of `correction`, the module that learns."""

    def __init__(self, adapter: EngineAdapter, network: Network) -> None:
        self.adapter, graph = adapter, adapter.graph
        made = network(in_channels=graph.in_channels, out_channels=OUT_CHANNELS)
        if not isinstance(made, torch.nn.Module):
            raise UsageError(f"network._target_ gives a {type(made).__name__}, not a torch module")
        self.correction = Correction(made, graph)
        self._examples: list[Tensor] = []
        self._tails = torch.tensor(adapter.tails, dtype=torch.float32)
        self._twin: Twin | None = None
        self.correction.fit_to_graph(self._random_inputs())

    def check_exportable(self) -> None:
        """Raise ExportError unless the network can become a program. It needs no examples."""
        head, inputs = self.correction.head.weight, self._random_inputs()
        with torch.no_grad():
            saved = head.clone()
            head.copy_(torch.linspace(-1, 1, head.numel()).view_as(head))  # So that all shows.
            try:
                self._checked_twin(inputs)
            finally:
                head.copy_(saved)

    def draw_examples(
        self, mosaics: Sequence[Mosaic], count: int, program: Program | None, seed: int
    ) -> None:
        """Draw about `count` examples from the real codec, each mosaic at a quality of its own."""
        random, (finest, coarsest) = np.random.default_rng(seed), self.adapter.qps
        shares = (random.permutation(len(mosaics)) + 0.5) / len(mosaics)
        drawn = []
        for mosaic, qp in zip(mosaics, finest + shares * (coarsest - finest), strict=True):
            step = quantiser_step(qp, mosaic.sensor.bits)
            trial = self.adapter.capture(
                mosaic, step if step > 1 else None, program, count // len(mosaics)
            )
            drawn.append(trial.examples)
        columns = [np.concatenate(column) for column in zip(*drawn, strict=True)]
        order, device = random.permutation(len(columns[0])), self.correction.head.weight.device
        if len(order) < _CHECKED:
            raise UsageError("the frames hold too few values to train a network on; give more")
        self._examples = [torch.from_numpy(column[order]).to(device) for column in columns]
        self._tails = self._tails.to(device)

    def gain(self, batch: int, fixed: bool, random: np.random.Generator) -> Tensor:
        """Return the mean bits of a value in one batch, less its bits without the network."""
        count = len(self._examples[0])
        first = int(random.integers(max(count - batch, 0) + 1))  # They are in random order.
        inputs, *rest = (column[first : first + batch] for column in self._examples)
        if fixed and self._twin is None:
            self._twin = self._calibrated()
        run = self._twin.in_fixed_point if fixed and self._twin else self.correction
        results = run(_as_floats(inputs))
        return (self._bits(results, *rest) - self._bits(torch.zeros_like(results), *rest)).mean()

    def change(self, trial: TrialEncode) -> Tensor:
        """Return the bits that the network would add to a trial's, which a gain makes negative."""
        device = self.correction.head.weight.device
        inputs, *rest = (torch.from_numpy(column).to(device) for column in trial.examples)
        if not len(inputs):
            return torch.zeros((), device=device)
        results = self.correction(_as_floats(inputs))
        changes = self._bits(results, *rest) - self._bits(torch.zeros_like(results), *rest)
        return trial.values * changes.mean()

    def program(self) -> Program:
        """Export the network as it is now, and check the kernel's results against the module's."""
        twin, inputs = self._calibrated(), self._examples[0][:_CALIBRATION].cpu()
        program = read_program(write_program(twin.program()), self.adapter.graph.inputs)
        assert program is not None
        with torch.no_grad():
            wanted = twin.in_fixed_point(inputs.double() / 2**FRACTION) * 2**FRACTION
        if not np.array_equal(run_program(program, inputs.numpy()), wanted.numpy()):
            raise ExportError("the program does not equal the network in fixed point")
        return program

    @torch.no_grad()
    def estimate(self, trial: TrialEncode, with_network: bool = True) -> float:
        """Estimate the bytes of a lossless `trial`'s values, with the float network or without."""
        device, training = self.correction.head.weight.device, self.correction.training
        self.correction.eval()
        total, count = 0.0, len(trial.examples.inputs)
        for first in range(0, count, _PIECE):
            piece = CodedValues(*(column[first : first + _PIECE] for column in trial.examples))
            inputs, *rest = (torch.from_numpy(column).to(device) for column in piece)
            floats = _as_floats(inputs)
            results = self.correction(floats) if with_network else torch.zeros_like(floats[:, :2])
            total += float(self._bits(results, *rest).sum())
        self.correction.train(training)
        return total / 8 * trial.values / max(count, 1)

    def rates(self, mosaic: Mosaic, program: Program) -> tuple[int, int, float]:
        """Return `mosaic`'s lossless bytes without `program`, with it, and by the float network.

        What the codec spends on other things than values counts in the estimate as it was.
        """
        before, after = (
            self.adapter.capture(mosaic, None, each, mosaic.samples.size)
            for each in (None, program)
        )
        others = before.size - self.estimate(before, with_network=False)
        return before.size, after.size, self.estimate(after) + others

    def _bits(self, results: Tensor, *columns: Tensor) -> Tensor:
        ends, bins, log_scales, shapes = columns
        tails, step = self._tails.to(results.device), self.adapter.tail_step
        return corrected_cost(results, ends, bins, log_scales, shapes, tails, step)

    def _calibrated(self) -> Twin:
        inputs = _as_floats(self._examples[0][:_CALIBRATION])
        twin = self._checked_twin(inputs)
        twin.calibrate(inputs)
        return twin

    @torch.no_grad()
    def _checked_twin(self, inputs: Tensor) -> Twin:
        """The trace saw one neighbourhood. It must hold for others, and for many side by side."""
        twin, training = Twin(self.correction, inputs), self.correction.training
        some = inputs[1 : 1 + _CHECKED]
        wanted, got = self.correction.eval()(some).cpu(), twin.in_floats(some).cpu()
        agrees = torch.allclose(got, wanted, rtol=2e-3, atol=2e-3 * (0.1 + float(wanted.std())))
        mixer = None if agrees else mixing_layer(self.correction, some)
        self.correction.train(training)
        if agrees:
            return twin
        cause = "It may keep state between calls, compute outside torch, or give no finite numbers"
        if mixer:
            cause = (
                f"{mixer} mixes nodes of different graphs, and a decoder has one graph at a time; "
                "name `batch` in forward, and pool or normalise by that"
            )
        raise ExportError(
            "the network cannot be exported: its forward does something that its trace does "
            f"not. {cause}"
        )

    def _random_inputs(self) -> Tensor:
        random = np.random.default_rng(0)
        inputs = random.normal(size=(1 + _CHECKED, self.adapter.graph.inputs))
        return torch.tensor(inputs, dtype=torch.float32)


def _as_floats(inputs: Tensor) -> Tensor:
    return inputs.float() / 2**FRACTION
