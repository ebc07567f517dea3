"""These functions fit a header's networks to the frame that they will code."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfgnn.codec.archive.fit.efforts import Effort
from lfgnn.codec.archive.fit.examples import choose_places, refiner_examples
from lfgnn.codec.archive.fit.start import starting_refiner
from lfgnn.codec.archive.header import BAND_SHIFT, BANDS, Header, Predictor, Quantiser
from lfgnn.codec.core.dense_layers import OUTPUTS, Networks
from lfgnn.codec.core.levels import root_shift
from lfgnn.codec.fit.learner import MEAN, Examples, Learner, Schedule
from lfgnn.codec.fit.weights import nearest_networks, round_to

_SHRINK = 0.35
"""Starting weights are shrunk, which keeps what they know but lets another camera overrule it."""
_FINE = 0.7
"""Means are learned behind bins no wider than this, in usual activities."""
_PREDICTOR_RATE, _REFINER_RATE, _CALIBRATION_RATE = 0.014, 0.005, 0.02
_LEAST_GAIN = 0.02
"""A refiner must be worth this many bits a sample, to make up for the time that it takes."""
_BITS_A_WEIGHT = 3

Draw = Callable[..., Examples]
"""It is called as `predictor_examples` is, but without the samples and the threads."""


def fit_predictor(
    header: Header,
    draw: Draw,
    samples: int,
    effort: Effort,
    threads: int | None,
    round_done: Callable[[], None] = lambda: None,
    resume: bool = False,
) -> Header:
    """Return `header` with networks that code the samples of `draw` in fewer bits.

    Coarse bins leave a picture that is mostly the network's own predictions. A network fitted to
    that is unstable in its own loop, so the means are learned behind fine bins, and then only
    the scales and shapes behind the real ones.

    Args:
        samples: the networks will code this many.
        round_done: is called `effort.rounds` times in all.
        resume: the header's networks were fitted to samples like these, and are not a model's.
    """
    predictor, lossy = header.predictor, header.quantiser.lossy
    assert predictor is not None
    networks = predictor.networks
    if not resume:
        networks = Networks.exactly([np.rint(_SHRINK * layer) for layer in networks.weights])
    fine = replace(header, quantiser=_finer(header.quantiser, predictor, len(header.levels)))
    effort = _for_lossy(effort) if lossy else effort
    budget = effort.budget(samples, len(networks))
    # Behind bins, the examples depend on the networks, so each round must draw them afresh.
    rounds = effort.rounds if fine.quantiser.lossy else effort.rounds_for(budget)
    count = effort.examples_for(budget // rounds)
    places = choose_places(header.tiling, count, rounds + 1, np.random.default_rng(0))
    learner, drawn = Learner(networks, threads), 0

    def draw_round() -> Examples:
        nonlocal drawn
        if drawn:
            round_done()
        drawn += 1
        now = nearest_networks(learner.layers) if fine.quantiser.lossy else _idle(networks)
        patches, share = next(places)
        return draw(_with(fine, now), patches, share=share)

    schedule = Schedule(_PREDICTOR_RATE, budget, rounds, effort.least_gain)
    header = _with(header, fitted := learner.rounded(learner.fit(schedule, draw_round), samples))
    for _ in range(effort.rounds + 1 - drawn):
        round_done()
    if not lossy:
        return header
    patches, share = next(places)
    learner = Learner(fitted, threads, frozen=(MEAN,), hidden_frozen=True)
    schedule = Schedule(_CALIBRATION_RATE, budget // 12)
    learner.fit(schedule, lambda: draw(header, patches, bins=True, share=share / 2))
    last = round_to(learner.layers[-1], fitted.steps[-1])
    return _with(header, Networks([*fitted.counts[:-1], last], fitted.steps))


def _for_lossy(effort: Effort) -> Effort:
    """Raise the effort: a lossy stream is smaller, so a poor mean costs a larger share of it."""
    examples, passes = 3 * effort.examples // 2, effort.passes / 1.5
    return replace(effort, budget_factor=3 * effort.budget_factor, examples=examples, passes=passes)


def _with(header: Header, networks: Networks) -> Header:
    assert header.predictor is not None
    return replace(header, predictor=replace(header.predictor, networks=networks))


def _idle(like: Networks) -> Networks:
    """Return the cheapest network with these inputs. Lossless examples are the same behind any."""
    return Networks.exactly([np.zeros((1, like.inputs, OUTPUTS), np.int16)])


def _finer(quantiser: Quantiser, predictor: Predictor, level_count: int) -> Quantiser:
    """Return `quantiser`, with no bin much wider than the usual error at its brightness."""
    if quantiser.dither:
        return quantiser  # Its errors do not depend on the prediction.
    roots = (np.arange(BANDS) + 0.5) * (1 << BAND_SHIFT)
    ranks_a_root = 2 * roots / 2.0 ** root_shift(level_count, predictor.black)
    widest = 256 * np.maximum(_FINE * predictor.usual_activity * ranks_a_root, 1)
    return quantiser._replace(widths=np.minimum(quantiser.widths, widest).astype(np.int32))


def fit_refiner(
    samples: np.ndarray, header: Header, unit: int, effort: Effort, threads: int | None
) -> Header:
    """Return `header` with a refiner fitted to its errors, if that turns out to pay."""
    assert header.predictor is not None
    refiner = starting_refiner(header.predictor, unit)
    learner = Learner(refiner.networks, threads, refining=True)
    effort = _for_lossy(effort)
    budget = effort.budget(samples.size, len(refiner.networks)) // 3
    rounds = effort.rounds_for(budget)
    count = effort.examples_for(budget // rounds)
    places = choose_places(header.tiling, count, rounds + 1, np.random.default_rng(1))

    def draw(networks: Networks = refiner.networks, thinning: int = 1) -> Examples:
        refined, (patches, share) = replace(refiner, networks=networks), next(places)
        given = replace(header, refiner=refined)
        return refiner_examples(samples, given, patches, threads, share / thinning)

    examples = learner.fit(Schedule(_REFINER_RATE, budget, rounds, least_gain=0), draw)
    networks = learner.rounded(examples, samples.size)
    before, after = np.mean(draw(networks, 2).targets ** 2, axis=0, dtype=float) + 1e-9
    cost = _BITS_A_WEIGHT * sum(layer.size for layer in networks.counts) / samples.size
    if np.log2(before / after) / 2 <= cost + _LEAST_GAIN:
        return header
    return replace(header, refiner=replace(refiner, networks=networks))
