"""Fits a predictor's networks to the frame that they will code."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.efforts import Effort
from lfgnn.codec.archive.examples import Examples, choose_patches, draw_examples
from lfgnn.codec.archive.gradient import Backpropagation
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor import WEIGHT_BITS, Layer, Predictor, layer_spans
from lfgnn.codec.archive.rounding import round_finely, round_thriftily
from lfgnn.codec.archive.soap import Soap
from lfgnn.parallel import thread_map

_BATCH = 1008
_LEARNING_RATE = 0.005
_WARM_UP = 10
_FEWEST_STEPS = 20


class _Learner:
    """One network while it is fitted. No two share anything, so threads change no result."""

    def __init__(self, predictor: Predictor, number: int, level_count: int, steps: int) -> None:
        self._number, self._networks = number, len(predictor.layers[0].counts)
        self._spans = layer_spans(predictor.graph.inputs, predictor.hidden)
        self._level_count, self._steps, self._done = level_count, steps, 0
        self._random = np.random.default_rng(number)
        unit = np.float32(1 << WEIGHT_BITS)
        self.weights = [layer.weights[number] / unit for layer in predictor.layers]
        self._optimisers = [Soap(matrix.shape) for matrix in self.weights]

    def learn(self, examples: Examples, steps: int) -> None:
        """Take the next `steps` steps."""
        records = examples.of_network(self._number, self._networks)
        if len(records) == 0:
            return
        work = Backpropagation(self._spans, _BATCH, self._level_count)
        for chosen in np.resize(self._random.permutation(len(records)), (steps, _BATCH)):
            rate = _LEARNING_RATE * min((self._done + 1) / _WARM_UP, 1 - self._done / self._steps)
            self._done += 1
            gradients = work.gradients(self.weights, records, chosen)
            for matrix, soap, gradient in zip(
                self.weights, self._optimisers, gradients, strict=True
            ):
                matrix -= rate * soap.direction(gradient)

    def rounded(self, examples: Examples, uses: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's counts and steps."""
        records = examples.of_network(self._number, self._networks)
        records = records if len(records) else examples.records
        work = Backpropagation(self._spans, 8 * _BATCH, self._level_count)
        work.gradients(self.weights, records, self._random.integers(len(records), size=8 * _BATCH))
        return [
            round_thriftily(matrix, work.values[start:stop], work.slopes[stop : stop + n], uses)
            for matrix, (start, stop, n) in zip(self.weights, self._spans, strict=True)
        ]


def fit(
    samples: np.ndarray,
    header: Header,
    effort: Effort,
    threads: int | None,
    round_done: Callable[[], None],
) -> Predictor:
    """The header's predictor, with networks that code `samples` in fewer bits."""
    predictor = header.predictor
    assert predictor is not None
    networks = len(predictor.layers[0].counts)
    examples_a_network = min(effort.examples, samples.size) / networks
    steps = max(round(effort.passes * examples_a_network / _BATCH), _FEWEST_STEPS)
    learners = [
        _Learner(predictor, number, len(header.levels), steps * effort.rounds)
        for number in range(networks)
    ]
    rounds = choose_patches(header.tiling, effort.examples, effort.rounds, np.random.default_rng(0))
    for patches in rounds:
        examples = None  # Frees the last round's before the next are drawn.
        examples = draw_examples(samples, replace(header, predictor=predictor), patches, threads)
        thread_map(lambda learner, drawn=examples: learner.learn(drawn, steps), learners, threads)
        stacks = (
            np.stack(stack) for stack in zip(*(each.weights for each in learners), strict=True)
        )
        layers = (Layer(round_finely(stack), np.ones_like(stack[:, :1], int)) for stack in stacks)
        predictor = replace(predictor, layers=tuple(layers))
        round_done()
    rounded = thread_map(
        lambda each: each.rounded(examples, samples.size // networks), learners, threads
    )
    layers = (
        Layer(*map(np.stack, zip(*layer, strict=True))) for layer in zip(*rounded, strict=True)
    )
    return replace(predictor, layers=tuple(layers))
