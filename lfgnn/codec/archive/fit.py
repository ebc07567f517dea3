"""Fits a predictor's networks to the frame that they will code."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lfgnn.codec.archive.efforts import Effort
from lfgnn.codec.archive.examples import Examples, choose_patches, draw_examples
from lfgnn.codec.archive.gradient import Backpropagation
from lfgnn.codec.archive.header import Header
from lfgnn.codec.archive.predictor import WEIGHT_BITS, Layer, Predictor, layer_spans
from lfgnn.codec.archive.rounding import Rounded, round_finely, round_thriftily
from lfgnn.codec.archive.soap import Soap
from lfgnn.parallel import thread_map

_BATCH = 1008
_LEARNING_RATE = 0.005
_WARM_UP = 10
_FEWEST_STEPS = 20


class _Learner:
    """One network while it is fitted. No two share anything, so threads change no result."""

    def __init__(self, predictor: Predictor, number: int, steps: int) -> None:
        self._number, self._networks = number, predictor.networks
        self._spans = layer_spans(predictor.graph.inputs, predictor.hidden)
        self._steps, self._done = steps, 0
        self._random = np.random.default_rng(number)
        unit = np.float32(1 << WEIGHT_BITS)
        self._weights = [layer.weights[number] / unit for layer in predictor.layers]
        self._optimisers = [Soap(matrix.shape) for matrix in self._weights]

    def learn(self, examples: Examples, steps: int, uses: int | None) -> list[Rounded]:
        """Take the next steps. The last layers, which the stream pays for, are told their `uses`."""
        own = examples.of_network(self._number, self._networks)
        order = self._random.permutation(own if len(own) else len(examples.bins))
        work = Backpropagation(self._spans, _BATCH)
        for chosen in np.resize(order, (steps, _BATCH)):
            self._step(work.gradients(self._weights, examples, chosen))
        if uses is None:
            return [(round_finely(each), np.ones_like(each[:1], int)) for each in self._weights]
        work = Backpropagation(self._spans, 8 * _BATCH)
        work.gradients(self._weights, examples, np.resize(order, 8 * _BATCH))
        return [
            round_thriftily(matrix, work.values[start:stop], work.slopes[stop : stop + n], uses)
            for matrix, (start, stop, n) in zip(self._weights, self._spans, strict=True)
        ]

    def _step(self, gradients: list[np.ndarray]) -> None:
        rate = _LEARNING_RATE * min((self._done + 1) / _WARM_UP, 1 - self._done / self._steps)
        self._done += 1
        for matrix, soap, gradient in zip(self._weights, self._optimisers, gradients, strict=True):
            matrix -= rate * soap.direction(gradient)


def fit(
    samples: np.ndarray,
    header: Header,
    effort: Effort,
    threads: int | None,
    round_done: Callable[[], None],
) -> Header:
    """`header`, with networks that code `samples` in fewer bits."""
    predictor = header.predictor
    assert predictor is not None
    share = min(effort.examples, samples.size) / predictor.networks
    steps = max(round(effort.passes * share / _BATCH), _FEWEST_STEPS)
    learners = [_Learner(predictor, n, steps * effort.rounds) for n in range(predictor.networks)]
    rounds = choose_patches(header.tiling, effort.examples, effort.rounds, np.random.default_rng(0))
    for patches in rounds:
        uses = samples.size // predictor.networks if patches is rounds[-1] else None
        examples = draw_examples(samples, header, patches, threads)
        learn = partial(_Learner.learn, examples=examples, steps=steps, uses=uses)
        layers = _stack(thread_map(learn, learners, threads))
        header = replace(header, predictor=replace(predictor, layers=layers))
        del examples, learn  # Never hold two rounds of examples.
        round_done()
    return header


def _stack(networks: list[list[Rounded]]) -> tuple[Layer, ...]:
    return tuple(
        Layer(np.stack([counts for counts, _ in layer]), np.stack([steps for _, steps in layer]))
        for layer in zip(*networks, strict=True)
    )
