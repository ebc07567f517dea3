"""Gradient descent on the networks of one frame."""

import numpy as np

from lfgnn.codec.archive.examples import Examples
from lfgnn.codec.archive.gradient import Backpropagation, Loss
from lfgnn.codec.archive.layers import WEIGHT_BITS, Networks
from lfgnn.codec.archive.rounding import Rounded, round_finely, round_thriftily
from lfgnn.codec.archive.soap import Soap
from lfgnn.parallel import thread_map

BATCH = 1008
"""A multiple of the lanes, but not of 256: rows that far apart would collide in the cache."""
_LEARNING_RATE = 0.02
_WARM_UP = 20


class Learners:
    """Fits `networks` in `rounds` rounds of `steps` steps, for a frame of `samples` samples.

    Each network has its own examples and random numbers, so threads change no result.
    """

    def __init__(
        self, networks: Networks, loss: Loss, rounds: int, steps: int, samples: int
    ) -> None:
        self._spans, self._loss = networks.spans, loss
        self._uses = max(samples // len(networks), 1)
        done = np.arange(rounds * steps)
        rates = _LEARNING_RATE * np.minimum((done + 1) / _WARM_UP, 1 - done / len(done))
        self._rates = rates.reshape(rounds, steps).tolist()
        unit = np.float32(1 << WEIGHT_BITS)
        self._weights = [[w[n] / unit for w in networks.weights] for n in range(len(networks))]
        self._optimisers = [[Soap(matrix.shape) for matrix in each] for each in self._weights]

    def learn(self, examples: Examples, threads: int | None) -> Networks:
        """The networks after the next round. After the last, they are rounded for the stream."""
        each = thread_map(lambda n: self._learn(n, examples), range(len(self._weights)), threads)
        del self._rates[0]
        layers = list(zip(*each, strict=True))
        return Networks(
            [np.stack([counts for counts, _ in layer]) for layer in layers],
            [np.stack([steps for _, steps in layer]) for layer in layers],
        )

    def _learn(self, number: int, examples: Examples) -> list[Rounded]:
        weights, optimisers, rates = self._weights[number], self._optimisers[number], self._rates[0]
        own = examples.of_network(number, len(self._weights))
        random = np.random.default_rng([number, len(self._rates)])
        order = random.permutation(own if len(own) else len(examples.targets)).astype(np.int32)
        work = Backpropagation(self._spans, self._loss, BATCH)
        for rate, chosen in zip(rates, np.resize(order, (len(rates), BATCH)), strict=True):
            gradients = work.gradients(weights, examples, chosen)
            for matrix, soap, gradient in zip(weights, optimisers, gradients, strict=True):
                matrix -= rate * soap.direction(gradient)
        if len(self._rates) > 1:
            return [(round_finely(matrix), np.ones_like(matrix[:1], int)) for matrix in weights]
        work = Backpropagation(self._spans, self._loss, 8 * BATCH)
        work.gradients(weights, examples, np.resize(order, 8 * BATCH))
        return [
            round_thriftily(matrix, work.values[a:b], work.slopes[b : b + width], self._uses)
            for matrix, (a, b, width) in zip(weights, self._spans, strict=True)
        ]
