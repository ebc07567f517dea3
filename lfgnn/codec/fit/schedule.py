"""How fast a fit learns at each step, and when it stops."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lfgnn.codec.fit.examples import Examples
from lfgnn.codec.fit.learner import Learners

_WARM_UP = 8
_FEWEST_STEPS = 20
_FIRST_REVIEW = 64


class Schedule(NamedTuple):
    """The limits of one descent."""

    rate: float
    """The highest learning rate."""
    visits: int
    """How many examples it may look at, counting each as often as it is used."""
    rounds: int = 1
    """Over how many lots of examples the visits are spread."""
    least_gain: float = 0.0
    """It stops early once a doubling of its steps has saved less than this share of the loss."""


def falling_rates(highest: float, steps: int) -> np.ndarray:
    """A learning rate for each step: a short rise, and then a straight fall to zero."""
    done = np.arange(max(steps, _FEWEST_STEPS))
    return highest * np.minimum((done + 1) / _WARM_UP, 1 - done / len(done))


def follow(
    schedule: Schedule,
    learners: Learners,
    lesson: Callable[[], Examples],
    round_done: Callable[[], None] = lambda: None,
) -> Examples:
    """Teach `learners` what `lesson` gives for each round. Gives the last round's examples."""
    rates = falling_rates(schedule.rate, schedule.visits // learners.visits_a_step)
    length, review = -(-len(rates) // schedule.rounds), _FIRST_REVIEW
    done, examples = 0, lesson()
    while done < len(rates):
        if done and done % length == 0:
            round_done()
            del examples  # They are the largest thing in memory.
            examples = lesson()
        stop = min(review, done - done % length + length, len(rates))
        learners.learn(examples, rates[done:stop])
        done = stop
        if done == review:
            review *= 2
            if review < len(rates) and learners.review(examples) < schedule.least_gain:
                learners.learn(examples, np.linspace(rates[done], 0, done // 2))
                break
    return examples
