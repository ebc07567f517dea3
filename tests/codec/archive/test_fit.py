from dataclasses import replace

import numpy as np
import pytest

from lfgnn.codec.archive.fit import efforts
from lfgnn.codec.archive.fit.examples import predictor_examples
from lfgnn.codec.archive.fit.quality import Quality
from lfgnn.codec.archive.fit.start import model_weights, starting_header
from lfgnn.codec.core.dense_layers import UNIT, Networks, layer_spans
from lfgnn.codec.core.levels import find_levels
from lfgnn.codec.fit.learner import MEAN, Examples, Learner, Schedule
from lfgnn.codec.model import shipped_model
from tests.archive_cases import light_field, unfitted

INPUTS, COUNT = 16, 40_000


def training_set(mean_of, noise):
    """Examples with strongly correlated inputs, whose target is `mean_of` them plus noise."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(COUNT, 1)) + 0.2 * random.normal(size=(COUNT, INPUTS))
    inputs[:, -1] = 1
    records = np.rint(UNIT * inputs).astype(np.int16)
    middles = mean_of(records / UNIT) + noise * random.normal(size=COUNT)
    targets = (middles[:, None] + [-0.05, 0.05]).astype(np.float32)
    return Examples(records.view(np.int32), targets, np.arange(5) * COUNT // 4)


def new_learner(hidden=(), count=1, threads=1, **keys):
    random = np.random.default_rng(1)
    shapes = [(count, stop - start, width) for start, stop, width in layer_spans(INPUTS, hidden)]
    weights = [random.integers(-300, 300, shape) for shape in shapes]
    return Learner(Networks.exactly(weights), threads, **keys)


def steps_taken(monkeypatch, schedule, examples, **keys):
    learner, rates = new_learner(**keys), []
    learn = learner._learn
    monkeypatch.setattr(learner, "_learn", lambda e, some: (rates.extend(some), learn(e, some)))
    learner.fit(schedule, lambda: examples)
    assert rates[-1] < schedule.rate / 50
    return len(rates) * learner.examples_per_step / schedule.budget


@pytest.mark.parametrize("count", [1, 4])
def test_the_true_mean_and_scale_are_found(count):
    true = np.zeros(INPUTS)
    true[:3] = 0.9, -0.7, 0.3
    learner, examples = new_learner(count=count), training_set(lambda x: x @ true, 0.25)
    learner.fit(Schedule(0.03, count * 400_000), lambda: examples)
    for weights in learner.layers[0]:
        np.testing.assert_allclose(weights[:, 0], true, atol=0.06)
        assert 2 ** weights[-1, 1] == pytest.approx(0.25, rel=0.1)


def test_the_fit_stops_early_only_where_little_is_left_to_gain(monkeypatch):
    schedule = Schedule(0.014, 1_500_000, least_gain=0.001)
    noise, bent = (
        training_set(lambda x: 0, 1),
        training_set(lambda x: 3 * abs(x[:, 0] - x[:, 1]), 0.03),
    )
    assert steps_taken(monkeypatch, schedule, noise, hidden=(8,)) < 0.5
    assert steps_taken(monkeypatch, schedule, bent, hidden=(8,)) > 0.99


def test_threads_change_no_weight_of_a_lone_network():
    examples, each = (
        training_set(lambda x: abs(x[:, 0]), 0.5),
        [new_learner((8,), 1, n) for n in (1, 2)],
    )
    for learner in each:
        learner.fit(Schedule(0.014, 100_000), lambda: examples)
    for layers in zip(*(learner.layers for learner in each), strict=True):
        np.testing.assert_array_equal(*layers)


def test_frozen_weights_stay_and_each_round_draws_once():
    examples, draws = training_set(lambda x: x[:, 0], 0.5), []
    learner = new_learner((8,), frozen=(MEAN,), hidden_frozen=True)
    hidden, last = learner.layers
    learner.fit(Schedule(0.014, 50_000, rounds=3), lambda: draws.append(1) or examples)
    assert len(draws) == 3 and np.array_equal(learner.layers[0], hidden)
    assert (learner.layers[1] != last).any(axis=(0, 1)).tolist() == [False, True, True]


def test_a_share_of_the_examples_are_distinct_ones_of_the_whole():
    samples, _, header = unfitted("lossless")
    whole, some = (
        predictor_examples(samples, header, [header.tiling.box(0)], 1, share=share)
        for share in (1, 0.3)
    )
    known, drawn = (
        {
            (record.tobytes(), target.tobytes())
            for record, target in zip(e.records, e.targets, strict=True)
        }
        for e in (whole, some)
    )
    assert drawn < known
    assert len(drawn) == len(some.records) == pytest.approx(0.3 * len(known), abs=4)


@pytest.mark.parametrize(("bayer", "phases"), [("grbg", 4), ("none", 1)])
def test_a_frame_that_says_it_is_mono_is_fitted_by_phase_if_it_is_not(monkeypatch, bayer, phases):
    monkeypatch.setattr(efforts, "_SAMPLES_FOR_A_NETWORK_A_PHASE", 0)
    samples, sensor = light_field(bayer=bayer)
    quality, sensor = Quality.stepped(find_levels(samples), 1), replace(sensor, bayer="none")
    model = shipped_model("archive")
    predictor = starting_header(samples, sensor, quality, model, efforts.SIZES[1], 8000).predictor
    assert len(predictor.taps) == len(predictor.networks) == phases


def test_a_very_large_frame_gets_a_narrower_part_of_the_default_network():
    default, model = efforts.EFFORTS["default"], shipped_model("archive")
    usual, lean = (efforts.choose_size(default, samples) for samples in (6_000_000, 41_000_000))
    assert efforts.choose_size(efforts.EFFORTS["max"], 41_000_000) is efforts.SIZES[-1]
    whole, part = model_weights(model, usual), model_weights(model, lean)
    assert [layer.shape for layer in part] == [(4, b - a, n) for a, b, n in lean.spans]
    assert sum(layer.size for layer in part) < 0.6 * sum(layer.size for layer in whole)
    # The first far neighbour, and the constant, which is the last input.
    for old, new in ((usual.near, lean.near), (-1, -1)):
        np.testing.assert_array_equal(part[0][:, new], whole[0][:, old, : lean.hidden[0]])
