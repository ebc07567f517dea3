"""The docs are enough to decode a lifting stream: the other files here follow them alone."""

import dataclasses
import functools
import hashlib
import re
from pathlib import Path

import numpy as np
import pytest

import lfgnn
from fuzz.samples import hearing_all
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context.correction import INPUTS
from lfgnn.codec.model import Model, shipped_model
from lfgnn.optics.simulation.simulator import Design, simulate
from tests.second_decoder.container import read_stream
from tests.second_decoder.page import Page

CODECS = ["dglt", "intra_dglt", "intra_lglt", "tuned", "layered"]
CAMERAS = {
    "hex": Design((68, 84), pitch=4.3, rotation=0.02, scene="leaves"),
    "mono": Design((75, 79), "square", 4.4, -0.07, bits=16, bayer="none"),
    "tall": Design((440, 18), pitch=4.3, bits=12, bayer="bggr"),
    "coarse": Design((100, 120), pitch=12.6, bayer="rggb"),
    "small": Design((38, 45), pitch=4.3, bits=8, bayer="gbrg"),
}
RANGES = {
    "tap_gains": (0, 384),
    "band_steps": (64, 1024),
    "kernel": (-4096, 4096),
    "alignment": (1, 256),
    "links": (0, 108),
    "loops": (0, 108),
    "cross": (0, 255),
    "messages": (0, 255),
    "prior": (-4095, 4095),
    "tail": (0, 6144),
    "dead_zones": (-1024, 1024),
    **{f"weights{layer}": (-2047, 2047) for layer in range(3)},
    **{f"biases{layer}": (-32767, 32767) for layer in range(3)},
}


@functools.cache
def capture(camera):
    return simulate(1, CAMERAS[camera])


def encode(camera, codec, qp, frame=None, **keys):
    shot = capture(camera)
    keys.setdefault("model", shipped_model(codec))  # Or `layered` has another engine for mono.
    return lfgnn.encode(frame or shot.frame, codec, qp=qp, grid=shot.grid, threads=1, **keys)


def pages_of(stream):
    header, chunks = read_stream(stream)
    track, first = header["frame"], 1
    for page in track["pages"]:
        yield Page(track, page["tables"], chunks[first : first + page["chunks"]])
        first += page["chunks"]


def check_views(stream, choose):
    """Compares the views that `choose` takes from the list of all, and returns the page."""
    expected = lfgnn.decode(stream, threads=1).samples
    (page,) = pages_of(stream)
    for view in choose(page.views):
        samples = page.decode_view(*view)
        assert samples, view
        assert samples == {at: expected[at] for at in samples}, view
    return page


@pytest.mark.parametrize("qp", [None, 16])
@pytest.mark.parametrize("camera", ["hex", "mono"])
@pytest.mark.parametrize("codec", CODECS)
def test_the_two_decoders_agree(codec, camera, qp):
    page = check_views(encode(camera, codec, qp), lambda views: [views[0], (0, 0), (1, -1)])
    assert min(page.lattice.rows, page.lattice.columns) > 16


@pytest.mark.parametrize("codec", CODECS[:3])
def test_they_agree_on_the_uniform_quantiser(codec):
    stream = encode("hex", codec, 16, quantiser="uniform")
    assert "band_steps" not in check_views(stream, lambda views: [(1, -1)]).tables


def test_they_agree_on_a_base_layer_of_two_strips():
    page = check_views(encode("tall", "layered", 22), lambda views: views[:1])
    assert page.lattice.rows > 112


def test_they_agree_on_views_far_from_the_centre():
    stream = encode("coarse", "layered", 10)
    page = check_views(stream, lambda views: [views[0], (0, 5), views[-1]])
    assert page.base.disparity.any()


@pytest.mark.parametrize("qp", [None, 4])
@pytest.mark.parametrize("codec", ["intra_lglt", "tuned"])
def test_they_agree_on_spikes_in_a_flat_frame(codec, qp):
    frame = capture("mono").frame
    spikes = np.random.default_rng(0).random(frame.samples.shape) < 0.02
    frame = dataclasses.replace(frame, samples=(65535 * spikes).astype(np.uint16))
    check_views(encode("mono", codec, qp, frame), lambda views: views[:1])


@pytest.mark.parametrize("qp", [None, 28])
@pytest.mark.parametrize("codec", ["dglt", "intra_lglt", "tuned", "layered"])
def test_they_agree_on_sparse_levels_and_flat_areas(codec, qp):
    frame = capture("hex").frame
    samples = 5 + frame.samples // 16 * 8
    samples[:36, :40], samples[36:, 44:] = 5, 405
    stream = encode("hex", codec, qp, dataclasses.replace(frame, samples=samples))
    assert "gaps" in check_views(stream, lambda views: views[:1]).tables


@pytest.mark.parametrize("qp", [None, 16])
def test_they_agree_on_tables_from_all_over_the_documented_ranges(qp):
    rng, tables = np.random.default_rng(0), dict(shipped_model("layered").tables)
    for name, (low, high) in RANGES.items():
        tables[name] = rng.integers(low, high + 1, tables[name].shape)
    stream = encode("small", "layered", qp, model=Model("layered", tables))
    page = check_views(stream, lambda views: views[:2])
    np.testing.assert_array_equal(page.tables["weights0"], tables["weights0"])


@pytest.mark.parametrize(
    ("codec", "camera", "qp", "shift"),
    [
        ("tuned", "hex", None, 9),
        ("tuned", "mono", 16, 9),
        ("layered", "small", 10, 9),
        ("layered", "small", None, 0),
        ("tuned", "small", 28, 0),
    ],
)
def test_they_agree_behind_a_program(codec, camera, qp, shift):
    """Both its results depend on every input. With no shift, they reach their limits."""
    model = Model(codec, shipped_model(codec).tables | write_program(hearing_all(INPUTS, shift)))
    stream = encode(camera, codec, qp, model=model)
    assert "program" in check_views(stream, lambda views: [views[0], (1, -1)]).tables
    if qp is None:
        np.testing.assert_array_equal(lfgnn.decode(stream).samples, capture(camera).frame.samples)


def test_they_agree_behind_a_program_of_fewer_inputs():
    model = Model("tuned", shipped_model("tuned").tables | write_program(hearing_all(20)))
    check_views(encode("small", "tuned", 16, model=model), lambda views: views[:1])


@pytest.mark.parametrize(
    ("codec", "camera", "qp", "shift"),
    [
        ("tuned", "hex", 22, 9),
        ("tuned", "mono", -20, 9),
        ("layered", "coarse", 10, 9),
        ("layered", "small", 28, 0),
    ],
)
def test_they_agree_behind_a_refiner(codec, camera, qp, shift):
    frame, plain = capture(camera).frame, shipped_model(codec)
    frame = dataclasses.replace(frame, samples=frame.samples.copy())
    frame.samples[:36, :40] = 5
    refiner = write_program(hearing_all(refining.INPUTS, shift), refining.TABLE)
    stream = encode(camera, codec, qp, frame, model=Model(codec, plain.tables | refiner))
    check_views(stream, lambda views: [views[0], (1, -1)])
    changed = lfgnn.decode(stream).samples != lfgnn.decode(encode(camera, codec, qp, frame)).samples
    assert changed.mean() > 0.2


def test_every_view_of_every_page_gives_the_streams_own_hash():
    frame = capture("small").frame
    stack = np.stack([frame.samples, frame.samples >> 3])
    stream = encode("small", "intra_dglt", 16, dataclasses.replace(frame, samples=stack))
    track = read_stream(stream)[0]["frame"]
    samples = np.full(track["shape"], 65535, "<u2")
    for mosaic, page in zip(samples, pages_of(stream), strict=True):
        for view in page.views:
            for at, sample in page.decode_view(*view).items():
                mosaic[at] = sample
    assert list(hashlib.sha256(samples).digest()) == track["sha256"].tolist()
    np.testing.assert_array_equal(samples, lfgnn.decode(stream, threads=1).samples)


def test_the_second_decoder_imports_nothing_of_the_first():
    sources = [path for path in Path(__file__).parent.glob("*.py") if path != Path(__file__)]
    assert sources
    assert not [path for path in sources if re.search(r"(import|from) lfgnn", path.read_text())]
