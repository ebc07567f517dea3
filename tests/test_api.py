import dataclasses
import hashlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lfgnn
from lfgnn.codec.model import Model, shipped_model
from lfgnn.codec.registry import codec_names
from lfgnn.io.frame import BAYER_PHASES


def psnr(ours, theirs, bits):
    return 10 * np.log10((2**bits - 1) ** 2 / np.mean((ours.astype(float) - theirs) ** 2))


@st.composite
def frames(draw):
    bits, pages = draw(st.sampled_from([8, 10, 12, 16])), draw(st.sampled_from([(), (), (2,)]))
    shape = (*pages, draw(st.integers(1, 50)), draw(st.integers(1, 50)))
    random, peak = np.random.default_rng(draw(st.integers(0, 99))), 2**bits - 1
    samples = {
        "noise": random.integers(0, peak + 1, shape),
        "extremes": random.integers(0, 2, shape) * peak,
        "flat": np.full(shape, peak),
        "ramp": np.indices(shape).sum(0) * 2 + random.integers(0, 3, shape),
    }[draw(st.sampled_from(["noise", "extremes", "flat", "ramp"]))]
    samples = samples.astype(np.uint8 if bits == 8 else np.uint16)
    return lfgnn.Frame(samples, bits, draw(st.sampled_from(BAYER_PHASES)))


grids = st.builds(
    lambda tiling, pitch, rotation: lfgnn.Grid(
        tiling, pitch, pitch * (0.866 if tiling == "hex" else 1), rotation, (3.2, 1.7)
    ),
    st.sampled_from(["hex", "square"]),
    st.floats(3, 6),
    st.sampled_from([0, 0.002, -0.1, np.pi / 2]),
)


@pytest.mark.parametrize("codec", codec_names())
@settings(max_examples=10)
@given(frames(), grids)
def test_any_frame_comes_back_exactly(codec, frame, grid):
    back = lfgnn.decode(lfgnn.encode(frame, codec, grid=grid, effort="fast"))
    assert (back.samples.dtype, back.bits, back.bayer) == (
        frame.samples.dtype,
        frame.bits,
        frame.bayer,
    )
    assert np.array_equal(back.samples, frame.samples)


@given(frames(), st.integers(0, 40))
def test_max_error_bounds_every_sample(frame, bound):
    back = lfgnn.decode(lfgnn.encode(frame, max_error=bound, effort="fast"))
    assert np.abs(back.samples.astype(int) - frame.samples).max() <= bound


@pytest.mark.parametrize("codec", ["archive", "intra_lglt", "layered"])
def test_targets_are_met_by_the_real_stream(codec, small_capture):
    frame, keys = small_capture.frame, {"grid": small_capture.grid, "effort": "fast"}
    back = lfgnn.decode(lfgnn.encode(frame, codec, psnr=47, **keys))
    assert psnr(back.samples, frame.samples, 10) == pytest.approx(47, abs=0.1)
    size = len(lfgnn.encode(frame, codec, bps=4, **keys))
    assert 8 * size / frame.samples.size == pytest.approx(4, rel=0.02)


def test_targets_beyond_either_end(small_capture, caplog):
    frame, keys = small_capture.frame, {"grid": small_capture.grid, "effort": "fast"}
    assert np.array_equal(lfgnn.decode(lfgnn.encode(frame, bps=20, **keys)).samples, frame.samples)
    assert "is lossless" in caplog.text
    with pytest.raises(lfgnn.InputError, match="out of reach"):
        lfgnn.encode(frame, bps=0.001, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"qp": 10, "psnr": 40}, "qp= and psnr= conflict"),
        ({"max_error": 0, "noise": 1}, "conflict"),
        ({"codec": "intra_lglt", "max_error": 2}, "needs codec=archive"),
        ({"codec": "archiv"}, "did you mean 'archive'"),
        ({"effort": "fats"}, "did you mean 'fast'"),
        ({"domain": "display", "noise": 1}, "conflict"),
        ({"qp": float("nan")}, "must be a number"),
        ({"qp": "16"}, "must be a number"),
        ({"max_error": 1.5}, "whole number"),
        ({"bps": 0}, "from 0.001"),
        ({"codec": "archive", "model": Model("tuned", {})}, "trained as tuned"),
    ],
    ids=str,
)
def test_wrong_settings_are_refused(keys, message, small_capture):
    with pytest.raises(lfgnn.UsageError, match=message):
        lfgnn.encode(small_capture.frame, **keys)


@pytest.mark.parametrize("name", ["mine", "archive", "layered"])
@pytest.mark.parametrize(("codec", "engine"), [("intra_lglt", "lifting"), ("archive", "archive")])
def test_a_model_brings_its_name_and_its_engine(small_capture, name, codec, engine):
    model, grid = Model(name, shipped_model(codec).tables), small_capture.grid
    reader = lfgnn.open(lfgnn.encode(small_capture.frame, model=model, grid=grid, effort="fast"))
    assert (reader.codec, reader.frame_track.group(0).engine.name) == (name, engine)
    assert np.array_equal(reader.frame().samples, small_capture.frame.samples)


def test_a_layered_model_says_once_that_it_leaves_the_engine_of_mono_frames(small_capture, caplog):
    model, samples = Model("mine", shipped_model("layered").tables), small_capture.frame.samples
    lfgnn.encode(small_capture.frame, model=model, grid=small_capture.grid)
    assert "mono frames" not in caplog.text
    lfgnn.encode(lfgnn.Frame(np.stack([samples] * 2), 10), model=model, grid=small_capture.grid)
    assert caplog.text.count("mono frames") == 1


def test_a_frame_with_no_grid_falls_back_to_archive_with_a_warning(caplog):
    frame = lfgnn.Frame(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8), 8)
    reader = lfgnn.open(lfgnn.encode(frame, "intra_lglt", qp=16, effort="fast"))
    assert "no lenslet grid" in caplog.text and "codec=archive is used" in caplog.text
    assert (reader.codec, reader.views) == ("archive", ())
    assert psnr(reader.frame().samples, frame.samples, 8) == pytest.approx(46.9, abs=2)


def test_a_frame_from_read_restores_its_file(shot, write_shot, small_capture):
    write_shot(shot, white=small_capture.white)
    frame = lfgnn.read(shot)
    stream = lfgnn.encode(frame, effort="fast")
    lfgnn.restore(stream, "back.lfr")
    assert Path("back.lfr").read_bytes() == shot.read_bytes()
    reader = lfgnn.open(stream)
    assert np.array_equal(reader.white().samples, small_capture.white.samples)
    assert len(reader.wrapper()) < 5000
    wanted = hashlib.sha256(frame.samples.astype("<u2").tobytes()).digest()
    assert reader.header.frame.sha256.tobytes() == wanted


def test_an_edited_frame_makes_no_false_promise(shot):
    frame = lfgnn.read(shot)
    frame.samples[5, 5] ^= 1
    stream = lfgnn.encode(frame, effort="fast")
    assert not lfgnn.open(stream).header.source.exact
    lfgnn.restore(stream, "edited.lfr")
    assert np.array_equal(lfgnn.read("edited.lfr").samples, frame.samples)

    cropped = dataclasses.replace(frame, samples=frame.samples[::2, 10:60])
    stream = lfgnn.encode(cropped, effort="fast")
    assert np.array_equal(lfgnn.decode(stream).samples, cropped.samples)
    with pytest.raises(lfgnn.UsageError, match="no camera file"):
        lfgnn.restore(stream, "cropped.lfr")


@pytest.mark.parametrize("codec", ["archive", "layered"])
def test_the_stream_is_the_same_at_any_thread_count(codec, small_capture):
    keys = {"qp": 16, "grid": small_capture.grid, "effort": "fast"}
    one, two = (lfgnn.encode(small_capture.frame, codec, threads=n, **keys) for n in (1, 2))
    assert one == two
