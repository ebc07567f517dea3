"""The learner fits small dense networks to one frame. Every engine's fit runs `Learner.fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lfgnn.codec.core.dense_layers import OUTPUTS, PHASES, WEIGHT_BITS, Networks
from lfgnn.codec.fit.gradient import Work, joined, layers_of, new_work
from lfgnn.codec.fit.products import ROWS
from lfgnn.codec.fit.soap import Moments, descend, new_bases, new_moments, update_bases
from lfgnn.codec.fit.weights import round_for_rate
from lfgnn.support.beside import Beside
from lfgnn.support.parallel import thread_map

MEAN, SCALE, SHAPE = range(OUTPUTS)
"""A network has these outputs."""
BATCH = 368
"""It is a multiple of the lanes, but not of 64: rows that far apart would collide in the cache."""
_LARGE_BATCH = 2032
"""A batch of this size measures the bases, the loss, or the curvature for rounding."""
_VALIDATION_BATCHES = 8
"""A validation takes this many large batches, for all networks together."""
_FIRST_VALIDATION = 64
_WARM_UP, _FEWEST_STEPS = 8, 20
_AVERAGING_PERIODS = 32, 96
"""A network's copies are averaged after at least and at most so many steps."""
_BASES_GROWTH, _BASES_PERIOD = 3, 1024
"""The bases are updated when the count of steps has grown by this factor, or by this many."""
_DECAY = 0.05
_NO_RATES = np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False)
class Examples:
    """A training set holds the inputs that a network saw, and what it should have said."""

    records: np.ndarray
    """Each row of this int32 array starts with an example's inputs, two to a column."""
    targets: np.ndarray
    """They are float32 `[count, 2]`, or `[count, 4]` for `losses.coarse_cost`."""
    bounds: np.ndarray | None = None
    """If they are sorted by phase, phase p has the examples `bounds[p] : bounds[p + 1]`."""

    def of_network(self, network: int, networks: int) -> np.ndarray:
        """Return the numbers of the examples that one of `networks` networks would be run on."""
        if self.bounds is None:
            return np.arange(len(self.targets))
        share = PHASES // networks
        return np.arange(self.bounds[network * share], self.bounds[(network + 1) * share])


class Schedule(NamedTuple):
    """The learning rate rises quickly to `rate`, and then falls in a straight line to zero."""

    rate: float
    budget: int
    """The fit sees at most this many examples, counting each as often as it is used."""
    rounds: int = 1
    """The budget is spread over this many training sets."""
    least_gain: float | None = None
    """The fit stops early once a doubling of its steps saves less than this share of the loss."""


class Learner:
    """It fits each of `networks` on its own examples.

    Args:
        refining: the loss is a refiner's squared error, and not a code length.
        frozen: these outputs keep their weights.
        hidden_frozen: so do the hidden layers.
        table: it stands in for `losses.probabilities`, where another distribution is meant.
    """

    def __init__(
        self,
        networks: Networks,
        threads: int | None,
        *,
        refining: bool = False,
        frozen: tuple[int, ...] = (),
        hidden_frozen: bool = False,
        table: np.ndarray | None = None,
    ) -> None:
        count, self._threads = len(networks), threads
        # For each unit, `free` is 1 if it learns. Idle units fill the block of the outputs.
        outputs = [output not in frozen and output < OUTPUTS for output in range(ROWS)]
        free = np.array([not hidden_frozen] * sum(networks.hidden) + outputs, np.float32)
        work = partial(new_work, networks.spans, refining, table=table)
        self._each = [_Descent(networks, number, work, free) for number in range(count)]

    @property
    def examples_per_step(self) -> int:
        """One step sees this many examples, over all networks and their copies."""
        return BATCH * sum(len(one.copies) for one in self._each)

    @property
    def layers(self) -> list[np.ndarray]:
        """Each layer's weights are floats `[networks, inputs, outputs]`."""
        return [np.stack(layer) for layer in zip(*(one.layers for one in self._each), strict=True)]

    def fit(self, schedule: Schedule, draw: Callable[[], Examples]) -> Examples:
        """Descend on the examples that `draw` gives for each round, and return the last of them."""
        steps = np.arange(max(schedule.budget // self.examples_per_step, _FEWEST_STEPS))
        rates = schedule.rate * np.minimum((steps + 1) / _WARM_UP, 1 - steps / len(steps))
        length, least_gain = -(-len(rates) // schedule.rounds), schedule.least_gain
        validation = len(rates) if least_gain is None else _FIRST_VALIDATION
        done, examples = 0, draw()
        while done < len(rates):
            if done and done % length == 0:
                del examples  # They are the largest thing in memory.
                examples = draw()
            stop = min(validation, done - done % length + length, len(rates))
            self._learn(examples, rates[done:stop])
            done = stop
            if least_gain is not None and done == validation:
                validation *= 2
                if validation < len(rates) and self._gain(examples) < least_gain:
                    self._learn(examples, np.linspace(rates[done], 0, done // 2))
                    break
        return examples

    def rounded(self, examples: Examples, uses: int, alike: bool = False) -> Networks:
        """Return the networks for a stream in which they run `uses` times in all."""
        uses = max(uses // len(self._each), 1)
        each = thread_map(lambda one: one.rounded(examples, uses, alike), self._each, self._threads)
        layers = list(zip(*each, strict=True))
        return Networks(
            [np.stack([counts for counts, _ in layer]) for layer in layers],
            [np.stack([steps for _, steps in layer]) for layer in layers],
        )

    def _learn(self, examples: Examples, rates: np.ndarray) -> None:
        threads = self._threads if len(self._each) == 1 else 1
        thread_map(lambda one: one.learn(examples, rates, threads), self._each, self._threads)

    def _gain(self, examples: Examples) -> float:
        """Return the share of the loss that has been saved since the last validation."""
        losses = thread_map(lambda one: one.validate(examples), self._each, self._threads)
        before, now = np.sum(losses, axis=0)
        return float((before - now) / max(now, 1e-9))


class _Copy(NamedTuple):
    """One thread descends on this copy of a network."""

    weights: np.ndarray
    work: Work
    moments: Moments


class _Descent:
    """It fits one of `networks`. `work` makes the work space for batches of a given size.

    A lone network has two copies, which descend side by side on batches of their own, and whose
    weights are averaged now and then. Their number is fixed, so threads change no result.
    """

    def __init__(
        self, networks: Networks, number: int, work: Callable[[int], Work], free: np.ndarray
    ) -> None:
        self._spans, self._new_work, self._free = networks.spans, work, free
        self._number, self._count = number, len(networks)
        self._random = np.random.default_rng(number)
        layers = [layer[number] / (1 << WEIGHT_BITS) for layer in networks.weights]
        works = [work(BATCH) for _ in range(2 if len(networks) == 1 else 1)]
        self.copies = [_Copy(joined(layers, self._spans), w, new_moments(w)) for w in works]
        self._weights, self._large = self.copies[0].weights, work(_LARGE_BATCH)
        self.layers = layers_of(self._weights, self._spans)
        self._bases, self._next_bases = new_bases(self._large), 0
        self._averages: list[np.ndarray] = []
        self._validated: np.ndarray | None = None

    def learn(self, examples: Examples, rates: np.ndarray, threads: int | None) -> None:
        """Take a step with each of `rates`, in every copy."""
        shape = len(rates), len(self.copies), BATCH
        batches = self._shuffled(examples, int(np.prod(shape))).reshape(shape)
        with Beside(threads) as beside:
            while len(rates):
                steps = int(self.copies[0].moments.steps[0])
                count = int(np.clip(steps // 4, *_AVERAGING_PERIODS))
                if steps >= self._next_bases:
                    self._update_bases(examples, np.resize(batches[:count], _LARGE_BATCH), beside)
                    self._next_bases = min(_BASES_GROWTH * steps, steps + _BASES_PERIOD)
                self._descend(examples, batches[:count], rates[:count].astype(np.float32), beside)
                batches, rates = batches[count:], rates[count:]

    def validate(self, examples: Examples) -> tuple[float, float]:
        """Return the loss at the last validation, which is infinite at first, and the loss now.

        Each is that of the mean weights between two validations, in which the steps' noise cancels.
        """
        chosen = self._shuffled(examples, _VALIDATION_BATCHES // self._count * _LARGE_BATCH)
        earlier, now = self._validated, np.mean(self._averages, axis=0)
        self._validated, self._averages = now, []
        loss = partial(self._loss, self._large, examples=examples, chosen=chosen)
        return np.inf if earlier is None else loss(earlier), loss(now)

    def rounded(
        self, examples: Examples, uses: int, alike: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each layer's counts and steps. See `round_for_rate`."""
        work, inputs = self._new_work(2 * _LARGE_BATCH), self._spans[0].stop
        self._loss(work, self._weights, examples, self._shuffled(examples, 2 * _LARGE_BATCH))
        return [
            round_for_rate(layer, work.values[a:b], work.deltas[b - inputs :][:width], uses, alike)
            for layer, (a, b, width) in zip(self.layers, self._spans, strict=True)
        ]

    def _shuffled(self, examples: Examples, count: int) -> np.ndarray:
        """Draw the numbers of `count` examples. A network whose phase has none takes any."""
        own = examples.of_network(self._number, self._count).astype(np.int32)
        own = own if len(own) else np.arange(len(examples.targets), dtype=np.int32)
        if count <= len(own):
            return self._random.choice(own, count, replace=False)
        self._random.shuffle(own)
        return np.resize(own, count)

    def _loss(
        self, work: Work, weights: np.ndarray, examples: Examples, chosen: np.ndarray
    ) -> float:
        """Return the summed loss of whole batches. The last batch stays in `work`."""
        copy = self.copies[0]._replace(work=work, weights=weights)
        return self._run(copy, examples, chosen.reshape(-1, work.values.shape[1]), _NO_RATES)

    def _run(
        self, copy: _Copy, examples: Examples, batches: np.ndarray, rates: np.ndarray
    ) -> float:
        (weights, work, moments), data = copy, (examples.records, examples.targets)
        return descend(
            work, weights, self._bases, moments, data, batches, rates, self._free, _DECAY
        )

    def _update_bases(self, examples: Examples, chosen: np.ndarray, beside: Beside) -> None:
        self._loss(self._large, self._weights, examples, chosen)
        moments, (*hidden, last) = [copy.moments for copy in self.copies], range(len(self._spans))
        beside.start(lambda: update_bases(self._bases, last, self._large, moments))
        for layer in hidden:
            update_bases(self._bases, layer, self._large, moments)
        beside.wait()

    def _descend(
        self, examples: Examples, batches: np.ndarray, rates: np.ndarray, beside: Beside
    ) -> None:
        for number, copy in enumerate(self.copies[1:], 1):
            beside.start(partial(self._run, copy, examples, batches[:, number].copy(), rates))
        self._run(self.copies[0], examples, batches[:, 0].copy(), rates)
        beside.wait()
        mean = np.mean([copy.weights for copy in self.copies], axis=0)
        for copy in self.copies:
            copy.weights[:] = mean
        self._averages.append(mean)
