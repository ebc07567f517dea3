"""Fits a header's networks to the frame that they will code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from lfgnn.codec.archive.fit.efforts import Effort
from lfgnn.codec.archive.fit.places import choose_places
from lfgnn.codec.archive.fit.start import starting_refiner
from lfgnn.codec.archive.header import BAND_SHIFT, BANDS, Header, Predictor, Quantiser
from lfgnn.codec.core.dense_layers import OUTPUTS, Networks
from lfgnn.codec.core.levels import root_shift
from lfgnn.codec.core.tiles import Box
from lfgnn.codec.fit.examples import (
    Examples,
    predictor_examples,
    refiner_examples,
)
from lfgnn.codec.fit.learner import Learners, calibrate
from lfgnn.codec.fit.schedule import Schedule, falling_rates, follow

_SHRINK = 0.35
"""Starting weights are shrunk, which keeps what they know but lets another camera overrule it."""
_FINE = 0.7
"""The widest cell to learn means behind, in usual activities."""
_PREDICTOR_RATE, _REFINER_RATE, _CALIBRATION_RATE = 0.014, 0.005, 0.02
_LEAST_GAIN = 0.02
"""The bits a sample that a refiner must be worth, to make up for the time that it takes."""
_BITS_A_WEIGHT = 3


class Draw(Protocol):
    """A source of a predictor's examples, such as `predictor_examples`."""

    def __call__(
        self,
        samples: np.ndarray,
        header: Header,
        patches: list[Box],
        threads: int | None,
        /,
        *,
        cells: bool,
        share: float,
    ) -> Examples: ...


def fit_predictor(
    samples: np.ndarray,
    header: Header,
    effort: Effort,
    threads: int | None,
    round_done: Callable[[], None],
    draw: Draw = predictor_examples,
    resume: bool = False,
) -> Header:
    """`header`, with networks that code `samples` in fewer bits.

    Coarse cells leave a picture that is mostly the network's own predictions. A network fitted to
    that is unstable in its own loop, so the means are learned behind fine cells, and then only
    the scales and shapes behind the real ones.

    Args:
        samples: whatever `draw` takes. The fit itself reads only their `size`.
        round_done: is called `effort.rounds` times in all.
        resume: the header's networks were fitted to samples like these, and are not a model's.
    """
    predictor, lossy = header.predictor, header.quantiser.lossy
    assert predictor is not None
    networks = predictor.networks
    if not resume:
        networks = Networks.exactly([np.rint(_SHRINK * layer) for layer in networks.weights])
    fine = replace(header, quantiser=_finer(header.quantiser, predictor, len(header.levels)))
    effort = _for_cells(effort) if lossy else effort
    visits = effort.visits(samples.size, len(networks))
    # Behind cells, the examples depend on the networks, so each round must draw them afresh.
    rounds = effort.rounds if fine.quantiser.lossy else effort.rounds_for(visits)
    count = effort.examples_for(visits // rounds)
    places = choose_places(header.tiling, count, rounds + 1, np.random.default_rng(0))
    learners, unreported = Learners(networks, False, threads), iter(range(effort.rounds))

    def lesson() -> Examples:
        now = learners.exactly() if fine.quantiser.lossy else _idle(networks)
        patches, share = next(places)
        return draw(samples, _with(fine, now), patches, threads, cells=False, share=share)

    def report() -> None:
        next(unreported)
        round_done()

    schedule = Schedule(_PREDICTOR_RATE, visits, rounds, effort.least_gain)
    networks = learners.rounded(follow(schedule, learners, lesson, report), samples.size)
    header = _with(header, networks)
    for _ in unreported:
        round_done()
    if lossy:
        patches, share = next(places)
        examples = draw(samples, header, patches, threads, cells=True, share=share / 2)
        rates = falling_rates(_CALIBRATION_RATE, visits // 12 // learners.visits_a_step)
        header = _with(header, calibrate(networks, examples, rates, threads))
    return header


def _for_cells(effort: Effort) -> Effort:
    """A lossy stream is smaller, so the same slip of the mean is a larger share of it."""
    examples, passes = 3 * effort.examples // 2, effort.passes / 1.5
    return replace(effort, pace=3 * effort.pace, examples=examples, passes=passes)


def _with(header: Header, networks: Networks) -> Header:
    assert header.predictor is not None
    return replace(header, predictor=replace(header.predictor, networks=networks))


def _idle(like: Networks) -> Networks:
    """The cheapest network with these inputs. Lossless examples are the same behind any."""
    return Networks.exactly([np.zeros((1, like.inputs, OUTPUTS), np.int16)])


def _finer(quantiser: Quantiser, predictor: Predictor, level_count: int) -> Quantiser:
    """`quantiser`, with no cell much wider than the usual error at its brightness."""
    if quantiser.dither:
        return quantiser  # Its errors do not depend on the prediction.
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
    learners = Learners(refiner.networks, True, threads)
    effort = _for_cells(effort)
    visits = effort.visits(samples.size, len(refiner.networks)) // 3
    rounds = effort.rounds_for(visits)
    count = effort.examples_for(visits // rounds)
    places = choose_places(header.tiling, count, rounds + 1, np.random.default_rng(1))

    def lesson(networks: Networks = refiner.networks, thinning: int = 1) -> Examples:
        refined, (patches, share) = replace(refiner, networks=networks), next(places)
        given = replace(header, refiner=refined)
        return refiner_examples(samples, given, patches, threads, share / thinning)

    examples = follow(Schedule(_REFINER_RATE, visits, rounds), learners, lesson)
    networks = learners.rounded(examples, samples.size)
    before, after = np.mean(lesson(networks, 2).targets ** 2, axis=0, dtype=float) + 1e-9
    cost = _BITS_A_WEIGHT * sum(layer.size for layer in networks.counts) / samples.size
    if np.log2(before / after) / 2 <= cost + _LEAST_GAIN:
        return header
    return replace(header, refiner=replace(refiner, networks=networks))
