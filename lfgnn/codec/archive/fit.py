"""Fits a header's networks to the frame that they will code."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.efforts import Effort
from lfgnn.codec.archive.examples import choose_patches, predictor_examples, refiner_examples
from lfgnn.codec.archive.gradient import code_length_slopes, squared_error_slopes
from lfgnn.codec.archive.header import Header, Refiner
from lfgnn.codec.archive.learner import BATCH, Learners

_FEWEST_STEPS = 20
_LEAST_GAIN = 0.02
"""The bits a sample that a refiner must be worth, to make up for the time that it takes."""
_BITS_A_WEIGHT = 3


def fit_predictor(
    samples: np.ndarray,
    header: Header,
    effort: Effort,
    threads: int | None,
    round_done: Callable[[], None],
) -> Header:
    """`header`, with networks that code `samples` in fewer bits."""
    predictor = header.predictor
    assert predictor is not None
    steps = _steps(effort, samples.size, len(predictor.networks))
    learners = Learners(predictor.networks, code_length_slopes, effort.rounds, steps, samples.size)
    random = np.random.default_rng(0)
    for patches in choose_patches(header.tiling, effort.examples, effort.rounds, random):
        networks = learners.learn(predictor_examples(samples, header, patches, threads), threads)
        header = replace(header, predictor=replace(predictor, networks=networks))
        round_done()
    return header


def fit_refiner(
    samples: np.ndarray, header: Header, refiner: Refiner, effort: Effort, threads: int | None
) -> Header:
    """`header` with `refiner` fitted to its errors, if that turns out to pay."""
    rounds, steps = -(-effort.rounds // 3), _steps(effort, samples.size, len(refiner.networks))
    learners = Learners(refiner.networks, squared_error_slopes, rounds, steps, samples.size)
    random = np.random.default_rng(1)
    *lessons, test = choose_patches(header.tiling, effort.examples, rounds + 1, random)
    refined = replace(header, refiner=refiner)
    for patches in lessons:
        networks = learners.learn(refiner_examples(samples, refined, patches, threads), threads)
        refined = replace(header, refiner=replace(refiner, networks=networks))
    errors = refiner_examples(samples, refined, test[:12], threads).targets
    before, after = np.mean(errors**2, axis=0, dtype=float) + 1e-9
    cost = _BITS_A_WEIGHT * sum(layer.size for layer in refiner.networks.counts) / samples.size
    return refined if np.log2(before / after) / 2 > cost + _LEAST_GAIN else header


def _steps(effort: Effort, samples: int, networks: int) -> int:
    passes = effort.passes * min(effort.examples, samples) / networks
    return max(round(passes / BATCH), _FEWEST_STEPS)
