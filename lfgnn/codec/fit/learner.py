"""Gradient descent on the networks of one frame."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.dense_layers import OUTPUTS, WEIGHT_BITS, Networks
from lfgnn.codec.fit.examples import Examples
from lfgnn.codec.fit.gradient import Work, joined, layers_of, new_work
from lfgnn.codec.fit.products import ROWS
from lfgnn.codec.fit.rounding import Rounded, round_finely, round_thriftily, round_to
from lfgnn.codec.fit.soap import Moments, descend, new_bases, new_moments, turn
from lfgnn.support.beside import Beside
from lfgnn.support.parallel import thread_map

BATCH = 368
"""A multiple of the lanes, but not of 64: rows that far apart would collide in the cache."""
_SURVEY = 2032
"""Examples in a batch that measures: the bases, the loss, or the curvature for rounding."""
_REVIEWED = 8
"""Such batches in a review, for all networks together."""
_STRETCHES = 32, 96
"""The fewest and the most steps between the meetings of a network's copies."""
_TURN_GROWTH, _LONGEST_TURN = 3, 1024
"""The bases are renewed when the count of steps has grown by this factor, or by this many."""
_DECAY = 0.05
_NO_RATES = np.zeros(0, np.float32)


class _Copy(NamedTuple):
    """One thread's descent."""

    weights: np.ndarray
    work: Work
    moments: Moments


class Learner:
    """Fits one of `networks`.

    Several `copies` of it descend side by side on batches of their own, and now and then meet at
    their mean. Their number is fixed, so threads change no result.
    """

    def __init__(
        self,
        networks: Networks,
        number: int,
        refining: bool,
        copies: int,
        table: np.ndarray | None = None,
    ) -> None:
        self._spans, self._refining = networks.spans, refining
        self._number, self._count = number, len(networks)
        self._random = np.random.default_rng(number)
        layers = [layer[number] / (1 << WEIGHT_BITS) for layer in networks.weights]
        works = [new_work(self._spans, refining, BATCH, table) for _ in range(copies)]
        self._copies = [_Copy(joined(layers, self._spans), w, new_moments(w)) for w in works]
        self._survey = new_work(self._spans, refining, _SURVEY, table)
        self._bases, self._next_turn = new_bases(self._survey), 0
        self._meetings: list[np.ndarray] = []
        self._reviewed: np.ndarray | None = None
        self.weights = self._copies[0].weights
        self.free = np.ones(len(self.weights), np.float32)
        """For each unit, 1 if it learns and 0 if it stays."""
        self.free[OUTPUTS - ROWS :] = 0

    @property
    def layers(self) -> list[np.ndarray]:
        """Views of the weights: `[inputs, outputs]` for each layer."""
        return layers_of(self.weights, self._spans)

    def shuffled(self, examples: Examples, count: int) -> np.ndarray:
        """The numbers of `count` of its examples. One whose phase has no samples takes any."""
        own = examples.of_network(self._number, self._count).astype(np.int32)
        own = own if len(own) else np.arange(len(examples.targets), dtype=np.int32)
        if count <= len(own):
            return self._random.choice(own, count, replace=False)
        self._random.shuffle(own)
        return np.resize(own, count)

    def learn(self, examples: Examples, rates: np.ndarray, threads: int | None) -> None:
        """Take a step with each of `rates`, in every copy."""
        shape = len(rates), len(self._copies), BATCH
        batches = self.shuffled(examples, int(np.prod(shape))).reshape(shape)
        with Beside(threads) as beside:
            while len(rates):
                steps = int(self._copies[0].moments.steps[0])
                count = int(np.clip(steps // 4, *_STRETCHES))
                if steps >= self._next_turn:
                    self._turn(examples, np.resize(batches[:count], _SURVEY), beside)
                    self._next_turn = min(_TURN_GROWTH * steps, steps + _LONGEST_TURN)
                self._descend(examples, batches[:count], rates[:count].astype(np.float32), beside)
                batches, rates = batches[count:], rates[count:]

    def review(self, examples: Examples) -> tuple[float, float]:
        """The loss as of the last review, which is infinite the first time, and the loss now.

        Each is that of the mean weights between two reviews, in which the steps' noise cancels.
        """
        chosen = self.shuffled(examples, _REVIEWED // self._count * _SURVEY)
        earlier, now = self._reviewed, np.mean(self._meetings, axis=0)
        self._reviewed, self._meetings = now, []
        before = (
            np.inf if earlier is None else self._measure(self._survey, earlier, examples, chosen)
        )
        return before, self._measure(self._survey, now, examples, chosen)

    def rounded(self, examples: Examples, uses: int, alike: bool = False) -> list[Rounded]:
        """The layers for the stream, in which the network runs `uses` times."""
        work, inputs = (
            new_work(self._spans, self._refining, 2 * _SURVEY, self._survey.probabilities),
            self._spans[0].stop,
        )
        self._measure(work, self.weights, examples, self.shuffled(examples, 2 * _SURVEY))
        return [
            round_thriftily(layer, work.values[a:b], work.slopes[b - inputs :][:width], uses, alike)
            for layer, (a, b, width) in zip(self.layers, self._spans, strict=True)
        ]

    def _measure(
        self, work: Work, weights: np.ndarray, examples: Examples, chosen: np.ndarray
    ) -> float:
        """The summed loss of whole batches. The last batch stays in `work`."""
        state = work, weights, self._bases, self._copies[0].moments
        batches, data = (
            chosen.reshape(-1, work.values.shape[1]),
            (examples.records, examples.targets),
        )
        return float(descend(*state, data, batches, _NO_RATES, self.free, 0.0))

    def _turn(self, examples: Examples, chosen: np.ndarray, beside: Beside) -> None:
        self._measure(self._survey, self.weights, examples, chosen)
        users, (*hidden, last) = [copy.moments for copy in self._copies], range(len(self._spans))
        beside.start(lambda: turn(self._bases, last, self._survey, users))
        for layer in hidden:
            turn(self._bases, layer, self._survey, users)
        beside.wait()

    def _descend(
        self, examples: Examples, batches: np.ndarray, rates: np.ndarray, beside: Beside
    ) -> None:
        def run(number: int) -> None:
            (weights, work, moments), own = self._copies[number], batches[:, number].copy()
            data = examples.records, examples.targets
            descend(work, weights, self._bases, moments, data, own, rates, self.free, _DECAY)

        for number in range(1, len(self._copies)):
            beside.start(partial(run, number))
        run(0)
        beside.wait()
        mean = np.mean([copy.weights for copy in self._copies], axis=0)
        for copy in self._copies:
            copy.weights[:] = mean
        self._meetings.append(mean)


class Learners:
    """Fits all of `networks`, each on its own examples. A lone one has two copies."""

    def __init__(
        self,
        networks: Networks,
        refining: bool,
        threads: int | None,
        table: np.ndarray | None = None,
    ) -> None:
        count = len(networks)
        copies, self._threads = (2 if count == 1 else 1), threads
        self._inner_threads = threads if count == 1 else 1
        self.each = [Learner(networks, number, refining, copies, table) for number in range(count)]
        self.visits_a_step = count * copies * BATCH

    def learn(self, examples: Examples, rates: np.ndarray) -> None:
        """Take a step with each of `rates`."""
        thread_map(
            lambda n: n.learn(examples, rates, self._inner_threads), self.each, self._threads
        )

    def review(self, examples: Examples) -> float:
        """The share of the loss that has been saved since the last review."""
        losses = thread_map(lambda one: one.review(examples), self.each, self._threads)
        before, now = np.sum(losses, axis=0)
        return float((before - now) / max(now, 1e-9))

    def exactly(self) -> Networks:
        """The networks as they are now."""
        layers = zip(*(one.layers for one in self.each), strict=True)
        return Networks.exactly([round_finely(np.stack(layer)) for layer in layers])

    def rounded(self, examples: Examples, samples: int) -> Networks:
        """The networks for the stream of a frame of `samples` samples."""
        uses = max(samples // len(self.each), 1)
        each = thread_map(lambda one: one.rounded(examples, uses), self.each, self._threads)
        layers = list(zip(*each, strict=True))
        return Networks(
            [np.stack([counts for counts, _ in layer]) for layer in layers],
            [np.stack([steps for _, steps in layer]) for layer in layers],
        )


def calibrate(
    networks: Networks, examples: Examples, rates: np.ndarray, threads: int | None
) -> Networks:
    """`networks` with new weights for the scale and the shape alone, at their old steps."""
    learners = Learners(networks, False, threads)
    for one in learners.each:
        one.free[: 1 - ROWS] = 0
    learners.learn(examples, rates)
    last = round_to(np.stack([one.layers[-1] for one in learners.each]), networks.steps[-1])
    return Networks([*networks.counts[:-1], last], networks.steps)
