"""Fits a header's networks to the frame that they will code."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.fit.efforts import Effort
from lfgnn.codec.archive.fit.examples import choose_patches, predictor_examples, refiner_examples
from lfgnn.codec.archive.fit.gradient import code_length_slopes, squared_error_slopes
from lfgnn.codec.archive.fit.learner import BATCH, Learners, calibrate
from lfgnn.codec.archive.fit.start import starting_refiner
from lfgnn.codec.archive.header import BAND_SHIFT, BANDS, Header, Predictor, Quantiser
from lfgnn.codec.archive.predictor.dense_layers import Networks
from lfgnn.codec.archive.predictor.sample_levels import root_shift

_SHRINK = 0.35
"""Starting weights are shrunk, which keeps what they know but lets another camera overrule it."""
_FINE = 0.7
"""The widest cell to learn means behind, in usual activities."""
_PREDICTOR_RATE, _REFINER_RATE = 0.035, 0.008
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
    """`header`, with networks that code `samples` in fewer bits.

    Coarse cells leave a picture that is mostly the network's own predictions. A network fitted to
    that is unstable in its own loop, so the means are learned behind fine cells, and then only
    the scales and shapes behind the real ones.
    """
    predictor = header.predictor
    assert predictor is not None
    networks = Networks.exactly([np.rint(_SHRINK * layer) for layer in predictor.networks.weights])
    steps = _steps(effort, samples.size, len(networks))
    learners = Learners(
        networks, code_length_slopes, _PREDICTOR_RATE, effort.rounds, steps, samples.size
    )
    fine = replace(header, quantiser=_finer(header.quantiser, predictor, len(header.levels)))
    random = np.random.default_rng(0)
    *lessons, last = choose_patches(header.tiling, effort.examples, effort.rounds + 1, random)
    for patches in lessons:
        fine = replace(fine, predictor=replace(predictor, networks=networks))
        networks = learners.learn(predictor_examples(samples, fine, patches, threads), threads)
        round_done()
    header = replace(header, predictor=replace(predictor, networks=networks))
    if header.quantiser.lossy:
        examples = predictor_examples(samples, header, last[::2], threads, cells=True)
        networks = calibrate(networks, examples, max(steps // 3, _FEWEST_STEPS), threads)
    return replace(header, predictor=replace(predictor, networks=networks))


def _finer(quantiser: Quantiser, predictor: Predictor, level_count: int) -> Quantiser:
    """`quantiser`, with no cell much wider than the usual error at its brightness."""
    roots = (np.arange(BANDS) + 0.5) * (1 << BAND_SHIFT)
    ranks_a_root = 2 * roots / 2.0 ** root_shift(level_count, predictor.black)
    widest = 256 * np.maximum(_FINE * predictor.usual_activity * ranks_a_root, 1)
    return quantiser._replace(widths=np.minimum(quantiser.widths, widest).astype(np.int32))


def fit_refiner(
    samples: np.ndarray, header: Header, unit: int, effort: Effort, threads: int | None
) -> Header:
    """`header` with a refiner fitted to its errors, if that turns out to pay."""
    assert header.predictor is not None
    refiner = starting_refiner(header.predictor, unit)
    rounds, steps = -(-effort.rounds // 3), _steps(effort, samples.size, len(refiner.networks))
    learners = Learners(
        refiner.networks, squared_error_slopes, _REFINER_RATE, rounds, steps, samples.size
    )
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
