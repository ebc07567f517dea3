import dataclasses

import numpy as np
import pytest
import scipy.fft

import lfgnn
from lfgnn.codec.engine import Options
from lfgnn.codec.model import shipped_model
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.sectors.chunks import LayeredDecoder
from lfgnn.codec.sectors.cosines import analyse, synthesise
from lfgnn.codec.sectors.fit.partition import Budget, partition
from lfgnn.codec.sectors.sectors import Footprints
from lfgnn.errors import StreamError, UsageError
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view, view_sites
from lfgnn.optics.simulation.simulator import Design, simulate

GRIDS = [
    ((90, 100), "square", 7.4, 0.01),
    ((90, 100), "hex", 8.7, -0.03),
    ((80, 70), "hex", 6.1, np.pi / 2),
    ((64, 64), "square", 5.0, 0.7),
    ((30, 33), "square", 2.3, 0.0),
    ((130, 140), "square", 31.5, 0.02),
]


@pytest.fixture(scope="module")
def microscope():
    return simulate(1, Design.microscope("brightfield", shape=(320, 320), pitch=12.6, bits=12))


def encode(shot, **keys):
    return lfgnn.encode(shot.frame, "layered", grid=shot.grid, **keys)


@pytest.mark.parametrize("grid", GRIDS)
def test_any_grid_comes_back_exactly_or_within_its_step(shoot, round_trip, grid):
    shot, sensor = shoot(*grid)
    round_trip(shot.frame.samples, sensor)
    errors = round_trip(shot.frame.samples, sensor, 8.0).reconstruction - 1.0 * shot.frame.samples
    assert 0.5 < np.mean(errors**2) / (8**2 / 12) < 1.8


@pytest.mark.parametrize("grid", GRIDS[:4])
def test_every_view_is_in_the_one_sector_that_is_read_for_it(shoot, round_trip, grid):
    shot, sensor = shoot(*grid)
    coded = round_trip(shot.frame.samples, sensor)
    decoder = LayeredDecoder(sensor, coded.tables)
    assert decoder.chunk_count > 3
    for view in sensor.lattice.views:
        sites, needed = (
            view_sites(sensor.lattice, sensor.shape, "none", view),
            decoder.chunks_for_view(view),
        )
        assert decoder.chunks_holding(sites.index[sites.index != EMPTY]) == needed[1:]
        got = decoder.decode_view(
            view, {chunk: coded.chunks[chunk] for chunk in needed}.__getitem__
        )
        np.testing.assert_array_equal(got, gather_view(shot.frame.samples, sites))
    with pytest.raises(UsageError, match="no view"):
        decoder.chunks_for_view((0, sensor.lattice.width))


@pytest.mark.parametrize("step", [None, 0.7, 300.0, 2.0**18])
@pytest.mark.parametrize("kind", ["flat", "spikes", "extremes"])
def test_hard_frames(shoot, round_trip, kind, step):
    _, sensor = shoot((50, 60), bits=16)
    share = {"flat": 0, "spikes": 0.01, "extremes": 0.5}[kind]
    random = np.random.default_rng(0)
    samples = np.where(random.random(sensor.shape) < share, 65535, 700).astype(np.uint16)
    samples -= random.integers(0, 700 if share else 1, sensor.shape, np.uint16)
    coded = round_trip(samples, sensor, step, effort="default")
    assert np.std(coded.reconstruction - 1.0 * samples) <= (step or 0)
    assert share or sum(map(len, coded.chunks)) < 100


def test_sparse_levels_cost_what_dense_ones_do(shoot, round_trip):
    shot, sensor = shoot((90, 100), bits=10)
    sensor, samples = dataclasses.replace(sensor, bits=16), shot.frame.samples
    dense, sparse = (round_trip(samples * gap, sensor).chunks for gap in (1, 64))
    assert sum(map(len, sparse)) < 1.02 * sum(map(len, dense))
    assert "levels" in round_trip(samples * 64, sensor, 20.0).tables


@pytest.mark.parametrize("keys", [{}, {"qp": 6}, {"qp": 6, "effort": "fast"}])
def test_no_view_reads_more_than_a_tenth(microscope, keys):
    stream, most = encode(microscope, **keys), {}
    reader = lfgnn.open(stream)
    decoder = reader.frame_track.decoder(0)
    for view in {decoder.chunks_for_view(view)[-1]: view for view in reader.views}.values():
        (fresh := lfgnn.open(stream)).view(*view)
        most[view] = fresh.bytes_read / len(stream)
    assert 0.08 < max(most.values()) <= 0.1


def test_the_budget_of_a_large_stream_counts_the_parity_of_its_base_layer():
    small, large = (Budget(10**6, 10**4, 1000, 3000, [size] * 10) for size in (10**5, 2 * 10**5))
    shared = 1000 + 3000 + 90
    assert small.for_sector == pytest.approx(0.1 * (10**6 + shared) - shared)
    assert large.for_sector == pytest.approx(0.1 * (2 * 10**6 + shared + 3000) - shared - 3000)


def test_it_is_smaller_than_the_lifting_engine_which_runs_a_users_model(microscope):
    ours, theirs = (encode(microscope, psnr=56, model=m) for m in (None, shipped_model("layered")))
    assert lfgnn.open(theirs).frame_track.group(0).engine.name == "lifting"
    errors = lfgnn.decode(ours).samples - 1.0 * microscope.frame.samples
    assert 10 * np.log10(4095**2 / np.mean(errors**2)) == pytest.approx(56, abs=0.1)
    assert len(ours) < 0.85 * len(theirs)


def test_bayer_frames_are_passed_on(shoot):
    shot, sensor = shoot((30, 33))
    bayer = dataclasses.replace(sensor, bayer="rggb")
    coded = ENGINES["layered"].encode(shot.frame.samples, bayer, Options(codec="layered"))
    assert coded.engine == "lifting"


def test_the_preview_is_like_the_central_view_and_needs_no_sector(microscope):
    stream = encode(microscope, qp=6)
    reader = lfgnn.open(stream)
    preview, read = reader.preview()[2:-2, 2:-2, 1], reader.bytes_read
    central = reader.view(0, 0).samples[2:-2, 2:-2]
    assert read < 0.04 * len(stream)
    assert np.corrcoef(preview.ravel(), central.ravel())[0, 1] > 0.85
    assert preview.mean() == pytest.approx(central.mean(), rel=0.1)


def test_threads_change_no_byte(shoot, round_trip):
    shot, sensor = shoot((90, 100))
    one, two = (
        round_trip(shot.frame.samples, sensor, 5.0, effort="default", threads=n) for n in (1, 2)
    )
    assert one.chunks == two.chunks


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("range", [5, 9, 20]),
        ("range", [0, 0, 4096]),
        ("levels", [4000, 200]),
        ("sectors", [[8], [7], [1], [1]]),
        ("sectors", [[8, 1], [8, 1], [1, 1], [1, 1]]),
        ("sectors", [[4, 8, 4], [4, 4, 8], [1, 1, 1], [1, 1, 1]]),
        ("sectors", [[8, 8], [2, 6], [1, 1], [3, 1]]),
        ("networks", [1, 0, 1, 1]),
        ("program", [7, 0]),
    ],
)
def test_invalid_tables_are_refused(shoot, round_trip, name, table):
    shot, sensor = shoot((30, 33))
    tables = round_trip(shot.frame.samples, sensor).tables
    with pytest.raises(StreamError, match=name):
        LayeredDecoder(sensor, tables | {name: np.array(table)})


def test_the_cosines_are_the_orthonormal_transform_at_each_boxs_size():
    samples = np.random.default_rng(0).integers(0, 4096, (20, 20), np.uint16)
    boxes = np.array([[[0, 0, 11, 9], [3, 8, 10, 4]]])
    coefficients = analyse(samples, boxes, (11, 9))
    back = synthesise(np.rint(64 * coefficients).astype(np.int32), boxes) / 64
    for column, (top, left, height, width) in enumerate(boxes[0]):
        block = samples[top : top + height, left : left + width]
        expected = scipy.fft.dctn(block.astype(float), norm="ortho") / np.sqrt(block.size)
        np.testing.assert_allclose(coefficients[:height, :width, 0, column], expected, atol=0.01)
        np.testing.assert_allclose(back[:height, :width, 0, column], block, atol=0.25)


def test_dark_views_share_large_sectors(shoot):
    footprints = Footprints.of(shoot((90, 100), pitch=19.5)[1])
    costs = np.where(np.hypot(*np.indices(footprints.sites) - 9.5) < 5, 1.0, 0.01)
    covered, areas = np.zeros(footprints.sites, int), []
    for top, left, height, width, _, _ in partition(footprints, costs, 10):
        assert costs[top : top + height, left : left + width].sum() <= 10
        covered[top : top + height, left : left + width] += 1
        areas.append(height * width)
    assert (covered == 1).all() and len(areas) <= 12 and max(areas) > 5 * min(areas)


def test_a_lossy_stream_of_many_lenslets_keeps_its_header_small(shoot):
    shot, _ = shoot((260, 260), pitch=5.3)
    exact, lossy = (lfgnn.open(encode(shot, qp=qp, effort="fast")) for qp in (None, 10))
    assert (exact.shading().table.shape[:2], lossy.shading().table.shape[:2]) == ((3, 3), (1, 1))
    assert lossy.bytes_read < 1000
