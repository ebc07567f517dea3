"""Gradient descent on the networks of one frame."""

import numpy as np

from lfgnn.codec.archive.fit.examples import Examples
from lfgnn.codec.archive.fit.gradient import Backpropagation, Loss, code_length_slopes
from lfgnn.codec.archive.fit.rounding import Rounded, round_finely, round_thriftily, round_to
from lfgnn.codec.archive.fit.soap import Soap
from lfgnn.codec.archive.predictor.dense_layers import WEIGHT_BITS, Networks
from lfgnn.support.parallel import thread_map

BATCH = 1008
"""A multiple of the lanes, but not of 256: rows that far apart would collide in the cache."""
_CALIBRATION_RATE = 0.015
_WARM_UP = 20
_DECAY = 0.1


class Learners:
    """Fits `networks` in `rounds` rounds of `steps` steps, for a frame of `samples` samples.

    Each network has its own examples and random numbers, so threads change no result.
    """

    def __init__(
        self, networks: Networks, loss: Loss, rate: float, rounds: int, steps: int, samples: int
    ) -> None:
        self._spans, self._loss = networks.spans, loss
        self._uses = max(samples // len(networks), 1)
        self._rates = np.reshape(_rates(rate, rounds * steps), (rounds, steps)).tolist()
        self._weights = [_floats(networks, number) for number in range(len(networks))]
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
        order = _shuffled(examples, number, len(self._weights), len(self._rates))
        work = Backpropagation(self._spans, self._loss, BATCH)
        for rate, chosen in zip(rates, np.resize(order, (len(rates), BATCH)), strict=True):
            gradients = work.gradients(weights, examples, chosen)
            for matrix, soap, gradient in zip(weights, optimisers, gradients, strict=True):
                matrix -= rate * (soap.direction(gradient) + _DECAY * matrix)
        if len(self._rates) > 1:
            return [(round_finely(matrix), np.ones_like(matrix[:1], int)) for matrix in weights]
        work = Backpropagation(self._spans, self._loss, 8 * BATCH)
        work.gradients(weights, examples, np.resize(order, 8 * BATCH))
        return [
            round_thriftily(matrix, work.values[a:b], work.slopes[b : b + width], self._uses)
            for matrix, (a, b, width) in zip(weights, self._spans, strict=True)
        ]


def calibrate(networks: Networks, examples: Examples, steps: int, threads: int | None) -> Networks:
    """`networks` with new weights for the scale and the shape alone, at their old steps."""

    def last_layer(number: int) -> np.ndarray:
        weights = _floats(networks, number)
        free = weights[-1][:, 1:]
        work, soap = Backpropagation(networks.spans, code_length_slopes, BATCH), Soap(free.shape)
        batches = np.resize(_shuffled(examples, number, len(networks), 0), (steps, BATCH))
        for rate, chosen in zip(_rates(_CALIBRATION_RATE, steps), batches, strict=True):
            free -= rate * soap.direction(work.gradients(weights, examples, chosen)[-1][:, 1:])
        return round_to(weights[-1], networks.steps[-1][number])

    last = np.stack(thread_map(last_layer, range(len(networks)), threads))
    return Networks([*networks.counts[:-1], last], networks.steps)


def _rates(highest: float, steps: int) -> list[float]:
    done = np.arange(steps)
    return (highest * np.minimum((done + 1) / _WARM_UP, 1 - done / steps)).tolist()


def _floats(networks: Networks, number: int) -> list[np.ndarray]:
    return [layer[number] / np.float32(1 << WEIGHT_BITS) for layer in networks.weights]


def _shuffled(examples: Examples, number: int, count: int, seed: int) -> np.ndarray:
    """The examples of one of `count` networks. One whose phase has no samples takes any."""
    own = examples.of_network(number, count)
    random = np.random.default_rng([number, seed])
    return random.permutation(own if len(own) else len(examples.targets)).astype(np.int32)
