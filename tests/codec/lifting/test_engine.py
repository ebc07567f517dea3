from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fuzz.samples import lifting_model, random_program
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.engine import Options, Sensor
from lfgnn.codec.lifting import encoder
from lfgnn.codec.lifting.context.correction import INPUTS
from lfgnn.codec.lifting.decoder import LiftingDecoder
from lfgnn.codec.lifting.encoder import encode
from lfgnn.codec.lifting.sparse import ranked
from lfgnn.codec.model import Model, shipped_model
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.io.frame import BAYER_PHASES, colour_tile
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.geometry.viewmap import gather_view, view_sites
from lfgnn.optics.simulation.simulator import Design, simulate

CODECS = ["dglt", "intra_dglt", "intra_lglt", "tuned", "layered"]


def size_of(coded):
    return sum(map(len, coded.chunks))


@pytest.mark.parametrize("codec", CODECS)
def test_decoding_gives_the_reconstruction_at_any_thread_count(codec, mosaic, decode):
    samples, sensor = mosaic
    coded = encode(samples, sensor, shipped_model(codec), 6.0, threads=1)
    assert encode(samples, sensor, shipped_model(codec), 6.0, threads=3).chunks == coded.chunks
    for threads in (1, 3):
        assert (decode(sensor, coded.tables, coded.chunks, threads) == coded.reconstruction).all()


@pytest.mark.parametrize("codec", CODECS[:3])
def test_subband_normalisation_gives_a_uniform_quantisers_error(codec, mosaic):
    samples, sensor = mosaic
    noisy = samples + np.random.default_rng(0).integers(0, 200, samples.shape, np.uint16)
    nearest = Model(codec, shipped_model(codec).tables | {"rounding": np.array(128)})
    coded = encode(noisy, replace(sensor, bits=12), nearest, 8.0)
    error = np.mean((coded.reconstruction - noisy.astype(float)) ** 2)
    assert error == pytest.approx((8.0**2 + 1) / 12, rel=0.02)


def test_a_program_decodes_at_any_thread_count_and_the_other_engines_is_left_out(mosaic, decode):
    samples, sensor = mosaic
    tables = lifting_model("layered").tables | write_program(random_program(9), "sector_program")
    coded = encode(samples, sensor, Model("layered", tables), 6.0, threads=3)
    assert "sector_program" not in coded.tables
    assert coded.chunks != encode(samples, sensor, shipped_model("layered"), 6.0).chunks
    for threads in (1, 3):
        assert (decode(sensor, coded.tables, coded.chunks, threads) == coded.reconstruction).all()


@pytest.mark.parametrize(("codec", "inputs"), [("tuned", INPUTS + 1), ("intra_lglt", INPUTS)])
def test_a_program_that_does_not_fit_the_codec_is_refused(codec, inputs, mosaic):
    samples, sensor = mosaic
    program, model = write_program(random_program(inputs)), shipped_model(codec)
    with pytest.raises(InputError, match="`program`"):
        encode(samples, sensor, Model(codec, model.tables | program), None)
    with pytest.raises(StreamError, match="`program`"):
        LiftingDecoder(sensor, encode(samples, sensor, model, None).tables | program)


def test_each_codec_needs_fewer_bytes_than_the_one_before(mosaic):
    names = ("dglt", "intra_lglt", "tuned", "layered")
    sizes = [size_of(encode(*mosaic, shipped_model(name), None)) for name in names]
    assert sizes == sorted(sizes, reverse=True)


@given(
    codec=st.sampled_from(CODECS),
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    bits=st.integers(8, 16),
    bayer=st.sampled_from(BAYER_PHASES),
    tiling=st.sampled_from(["hex", "square"]),
    pitch=st.floats(2.5, 7),
    rotation=st.floats(-1.7, 1.7),
    content=st.sampled_from(["noise", "extremes", "flat", "spikes", "sparse", "patches"]),
    step=st.sampled_from([None, None, 0.01, 3.0, 1e5]),
)
def test_any_frame_comes_back(
    decode, codec, shape, bits, bayer, tiling, pitch, rotation, content, step
):
    random, top = np.random.default_rng(bits), 2**bits - 1
    samples = {
        "noise": random.integers(0, top + 1, shape),
        "extremes": top * random.integers(0, 2, shape),
        "flat": np.full(shape, top * (bits % 2)),
        "spikes": top * (random.random(shape) < 0.02),
        "sparse": 3 + 7 * random.integers(0, 30, shape),
        "patches": random.integers(0, top + 1, shape) * (np.arange(shape[1]) // 30 % 2),
    }[content].astype(np.uint16)
    grid = Grid(tiling, pitch, pitch * (0.866 if tiling == "hex" else 1), rotation, (3.3, 4.1))
    sensor = Sensor(shape, bits, bayer, Lattice.from_grid(grid, shape))
    coded = encode(samples, sensor, shipped_model(codec), step, 1)
    decoded = decode(sensor, coded.tables, coded.chunks)
    assert (decoded == coded.reconstruction).all()
    if step is None or step < 0.1:
        assert (decoded == samples).all()


@pytest.mark.parametrize("codec", ["intra_lglt", "tuned", "layered"])
def test_a_view_reads_itself_and_at_most_the_base_layer(codec, mosaic):
    samples, sensor = mosaic
    coded = encode(samples, sensor, shipped_model(codec), None)
    for view in [(0, 0), (1, 0), (-3, 2)]:
        decoder, read = LiftingDecoder(sensor, coded.tables), []
        decoded = decoder.decode_view(view, lambda n, read=read: read.append(n) or coded.chunks[n])
        sites = view_sites(sensor.lattice, sensor.shape, sensor.bayer, view)
        assert (decoded.samples == gather_view(samples, sites).samples).all()
        assert sorted(read) == decoder.chunks_for_view(view)
        assert len(read) == 1 + (codec == "layered")
        assert decoder.chunks_holding(sites.index[sites.index >= 0]) == [max(read)]
    with pytest.raises(UsageError, match=r"no view \[40,0\]"):
        decoder.chunks_for_view((40, 0))


def test_the_preview_holds_the_samples_under_each_lenslets_centre(mosaic):
    _, sensor = mosaic
    rows, columns = np.indices(sensor.shape)
    samples = np.array([100, 500, 900], np.uint16)[colour_tile(sensor.bayer)[rows % 2, columns % 2]]
    coded = encode(samples, sensor, shipped_model("layered"), None)
    preview = LiftingDecoder(sensor, coded.tables).preview(coded.chunks.__getitem__)
    assert (preview[3:-3, 3:-3] == [100, 500, 900]).all()


@pytest.mark.parametrize("codec", ["intra_lglt", "layered"])
def test_senseless_chunks_give_samples_in_range(codec, mosaic, decode):
    samples, sensor = mosaic
    coded, random = encode(samples, sensor, shipped_model(codec), 4.0), np.random.default_rng(0)
    chunks = [
        (b"", b"\xff" * 900, random.bytes(500))[n % 3] for n in range(1, len(coded.chunks) + 1)
    ]
    assert decode(sensor, coded.tables, chunks).max() <= samples.max()


def test_every_table_is_checked(mosaic):
    samples, sensor = mosaic
    model = Model("layered", shipped_model("layered").tables | {"starts": np.array(1)})
    tables = encode(4 * (samples // 4), sensor, model, 8.0).tables
    assert {"gaps", "preface"} <= tables.keys()
    for name, table in tables.items():
        for wrong in (np.full(table.shape, 1 << 40), table[None], table.astype(float)):
            with pytest.raises(StreamError, match=name):
                LiftingDecoder(sensor, tables | {name: wrong})


@pytest.mark.parametrize("codec", ["intra_lglt", "layered"])
@pytest.mark.parametrize("step", [None, 5.0])
def test_unused_levels_cost_nothing(codec, step, mosaic, decode):
    samples, sensor = mosaic
    samples, wide = samples // 4, replace(sensor, bits=16)
    samples -= samples.min()
    dense = encode(samples, sensor, shipped_model(codec), step)
    sparse = encode(200 + 64 * samples, wide, shipped_model(codec), step and 64 * step)
    assert size_of(sparse) == pytest.approx(size_of(dense), rel=0.005)
    decoded = decode(wide, sparse.tables, sparse.chunks)
    assert (decoded == sparse.reconstruction).all()
    assert (decoded == 200 + 64 * (dense.reconstruction if step else samples)).all()


def test_ranks_are_lossy_only_where_levels_are_evenly_spaced():
    ranks = np.random.default_rng(0).integers(0, 200, (100, 100)).astype(np.uint16)
    assert ranked(ranks**2, None).samples.tolist() == ranks.tolist()
    assert ranked(ranks**2, 30.0)[1:] == (30.0, None)
    assert ranked(10 * ranks, 30.0).step == 3
    assert ranked(10 * ranks, 9.0).step is None


def test_gaps_beyond_the_sensors_depth_are_refused(mosaic):
    samples, sensor = mosaic
    tables = encode(4 * (samples // 4), sensor, shipped_model("dglt"), None).tables
    with pytest.raises(StreamError, match="gaps"):
        LiftingDecoder(sensor, tables | {"gaps": tables["gaps"] + 9})


@pytest.mark.parametrize("codec", CODECS)
def test_a_flat_half_costs_little(codec, mosaic):
    samples, sensor = mosaic
    clipped = np.where(np.arange(sensor.shape[0])[:, None] < 115, 1023, samples)
    whole, half = (encode(x, sensor, shipped_model(codec), None) for x in (samples, clipped))
    assert size_of(half) < 0.8 * size_of(whole)


def test_starts_shrink_small_dark_views(mosaic):
    samples, sensor = mosaic
    tables = shipped_model("intra_lglt").tables
    without, with_starts = (
        size_of(encode(samples // 32, sensor, Model("x", tables | {"starts": np.array(n)}), None))
        for n in (0, 1)
    )
    assert with_starts < 0.97 * without


@pytest.mark.parametrize("order", [1, -1])
def test_a_mono_frame_takes_the_model_that_codes_it_better(mosaic, monkeypatch, order):
    samples, sensor = mosaic
    models = (shipped_model("intra_dglt"), shipped_model("dglt"))[::order]
    monkeypatch.setattr(encoder, "shipped_model", lambda codec, variant="": models[bool(variant)])
    ramp = (np.indices(samples.shape).sum(0) + samples // 200).astype(np.uint16)
    coded = encoder.encode_group(ramp, replace(sensor, bayer="none"), Options(codec="x", step=2))
    assert "kernel" in coded.tables


def test_the_microscope_model_suits_a_microscope():
    capture = simulate(99, Design.microscope("cells", shape=(300, 300), pitch=12.4))
    frame = capture.frame
    sensor = Sensor(frame.shape, frame.bits, "none", Lattice.from_grid(capture.grid, frame.shape))
    chosen = encoder.encode_group(frame.samples, sensor, Options(codec="tuned"))
    assert size_of(chosen) < size_of(encode(frame.samples, sensor, shipped_model("tuned"), None))
