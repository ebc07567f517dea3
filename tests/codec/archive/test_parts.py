from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from lfgnn.codec.archive.fit.efforts import EFFORTS
from lfgnn.codec.archive.predictor.causal_graph import build_graph
from lfgnn.codec.core.distribution import FREEDOMS, cumulative_table
from lfgnn.codec.core.tiles import Tiling
from lfgnn.codec.core.wavefront import lenslet_offsets
from lfgnn.codec.fit.least_squares import fit_taps
from lfgnn.codec.fit.noise import estimate_noise
from lfgnn.codec.fit.weights import round_for_rate, round_to
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import Lattice
from tests.archive_cases import plain_sensor

SHAPE = (600, 800)


def lattice(tiling, pitch, rotation):
    rows = pitch * (np.sqrt(3) / 2 if tiling == "hex" else 1)
    return Lattice.from_grid(Grid(tiling, pitch, rows, rotation, (301, 203)), SHAPE)


def test_the_shapes_are_students_t():
    z = np.linspace(-16, 16, 513)
    for row, freedom in zip(cumulative_table(), FREEDOMS, strict=True):
        np.testing.assert_allclose(row[:-1] / 2**28, stats.t.cdf(z, freedom), atol=6e-4)


@pytest.mark.parametrize(
    ("grid", "expected"),
    [
        (("hex", 14.29, 0.001), [(0, -14), (-12, -7), (-12, 7)]),
        (("hex", 14.29, -0.001), [(0, -14), (-12, -7), (-12, 7)]),
        (("hex", 10.2, np.pi / 2), [(-5, -9), (-10, 0), (-5, 9)]),
        (("square", 15.4, 0), [(0, -15), (-15, -15), (-15, 0)]),
        (("square", 250, 0), []),
    ],
)
def test_rays_lead_to_the_closest_earlier_lenslets(grid, expected):
    assert lenslet_offsets(lattice(*grid)) == expected


@pytest.mark.parametrize("pitch", [2.2, 4, 14.29, 60])
@pytest.mark.parametrize("rotation", [0, -0.46, 0.1, 1.6])
def test_edges_are_distinct_and_earlier(pitch, rotation):
    graph = build_graph(lattice("hex", pitch, rotation), SHAPE, 42, 62)
    assert len(np.unique(graph.neighbours, axis=0)) == 104
    assert (graph.edges @ [2, 1]).max() < 0


@pytest.mark.parametrize("tiling", ["hex", "square"])
def test_waves_repeat_from_lenslet_to_lenslet(tiling):
    grid = Grid(tiling, 14.29, 12.38, 0.03, (301, 203))
    waves = build_graph(Lattice.from_grid(grid, SHAPE), SHAPE, 10, 6).waves[:6] / 2**32
    x, y = grid.centres(*np.indices((5, 5)).reshape(2, -1)).T
    phases = np.exp(2j * np.pi * (waves @ [y, x, np.ones_like(x)]))
    np.testing.assert_allclose(phases.T, [[1, 1j] * 3] * 25, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1025, 3), (5368, 7728), (2047, 4097)])
def test_tiles_cover_the_sensor_once(shape):
    tiling = Tiling.even(shape)
    boxes = [tiling.box(number) for number in range(len(tiling))]
    assert sum(np.prod(box.shape) for box in boxes) == np.prod(shape)
    assert [tiling.number(b.bottom - 1, b.right - 1) for b in boxes] == list(range(len(boxes)))


def test_taps_are_found_despite_outliers():
    random, true = np.random.default_rng(0), np.array([0.7, -0.2, 0.5])
    neighbours = random.normal(500, 50, (4000, 3))
    targets = neighbours @ true + random.normal(size=4000) + 5000 * (np.arange(4000) % 200 == 0)
    np.testing.assert_allclose(fit_taps(neighbours, targets), true, atol=0.01)


def test_rounding_for_rate_beats_plain_rounding_on_correlated_inputs():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(40, 3)) @ random.normal(size=(3, 2000))
    inputs += 0.1 * random.normal(size=inputs.shape)
    weights, deltas = random.normal(0, 0.3, (40, 8)), np.ones((8, 2000))
    counts, steps = round_for_rate(weights, inputs, deltas, 10**5)
    compensated, plain = (
        np.mean(((each * steps / 4096 - weights).T @ inputs) ** 2)
        for each in (counts, round_to(weights, steps))
    )
    assert compensated < plain / 10


@pytest.mark.parametrize(("floor", "gain"), [(4, 0.25), (50, 0), (10, 2)])
def test_noise_is_told_from_texture(floor, gain):
    random, (y, x) = np.random.default_rng(0), np.indices((400, 500))
    light = (
        900 * (y / 400) ** 2 * (1 + 0.2 * np.sin(x / 9) + 0.2 * random.random(x.shape) * (x > 300))
    )
    samples = (100 + light + random.normal(size=x.shape) * np.sqrt(floor + gain * light)).round()
    noise = estimate_noise(samples.astype(np.uint16), plain_sensor(samples))
    probes = np.array([30, 200, 700])
    np.testing.assert_allclose(noise.deviation(100 + probes), np.sqrt(floor + gain * probes), 0.1)


def test_taps_are_found_where_equal_neighbours_predict_perfectly():
    targets = np.random.default_rng(0).integers(2**18, size=4000).astype(float)
    taps = fit_taps(np.column_stack([0 * targets, targets, targets]), targets)
    np.testing.assert_allclose(taps, [0, 0.5, 0.5], atol=0.01)


def test_the_manual_draws_the_neighbourhood_that_the_code_builds():
    page = (Path(__file__).parents[3] / "docs/archive-codec.md").read_text(encoding="utf-8")
    rows = page.split("```text\n")[1].split("```")[0].splitlines()
    picture = np.array([list(row.ljust(38)[:38:2]) for row in rows])
    size = EFFORTS["fast"].largest
    graph = build_graph(lattice("square", 8, 0), SHAPE, size.near, size.far)
    for letter, offsets in (("n", graph.near), ("f", graph.far)):
        drawn = np.argwhere(picture == letter) - np.argwhere(picture == "X")
        assert drawn.tolist() == sorted(offsets.tolist())
