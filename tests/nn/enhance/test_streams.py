"""The shipped enhancer on real streams, through the commands and the API."""

import logging
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lfgnn
from lfgnn.codec.engine import quantiser_step
from lfgnn.evaluation.metrics import psnr
from lfgnn.evaluation.points import read_csv
from lfgnn.nn.enhance.decoded import model_file
from lfgnn.nn.enhance.streams import Enhancement, open_stream
from lfgnn.optics.simulation.simulator import Design, simulate


@pytest.fixture(scope="module")
def microscope():
    return simulate(5, Design.microscope(shape=(200, 220), pitch=19.2, bits=12, exposure=0.5))


@pytest.fixture
def stream(shot, cli):
    cli("encode", shot, "codec=intra_lglt", "qp=30", "output=x.LFR.lfg")
    return Path("x.LFR.lfg")


def gain(frame, stream):
    plain, enhanced = (lfgnn.decode(stream, enhance=on) for on in (False, True))
    assert (plain.enhanced, enhanced.enhanced) == (False, True)
    assert enhanced.samples.dtype == plain.samples.dtype
    before, after = (psnr(frame.samples, each.samples, frame.bits) for each in (plain, enhanced))
    return after - before


@pytest.mark.parametrize("mono", [False, True])
@pytest.mark.parametrize(
    ("codec", "family", "least"),
    [
        ("intra_lglt", "paper", 1),
        ("tuned", "tuned", 0.5),
        ("layered", "", 0),
        ("archive", "archive", 0),
    ],
)
def test_it_finds_the_step_gains_and_never_harms(
    codec, family, least, mono, small_capture, microscope
):
    capture, family = microscope if mono else small_capture, family or ["layered", "sectors"][mono]
    for qp, wanted in ((10, 0), (28, least)):
        stream = lfgnn.encode(capture.frame, codec, qp=qp, grid=capture.grid, effort="fast")
        group = lfgnn.open(stream).frame_track.group(0)
        assert group.decoder.family == family
        step = quantiser_step(qp, capture.frame.bits)
        assert group.decoder.step(group.read) == pytest.approx(step, rel=0.05)
        assert gain(capture.frame, stream) > wanted - 0.05


def test_sparse_levels_gain_as_dense_ones_do(microscope):
    dense = microscope.frame
    camera = lfgnn.Camera(black=dense.camera.black << 4)
    frames = dense, replace(dense, samples=dense.samples << 4, bits=16, camera=camera)
    gains = [
        gain(each, lfgnn.encode(each, "intra_lglt", qp=24, grid=microscope.grid)) for each in frames
    ]
    assert gains[1] == pytest.approx(gains[0], abs=0.15)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({}, "losslessly"),
        ({"codec": "intra_lglt", "domain": "display"}, "losslessly"),
        ({"qp": -10}, "losslessly"),
        ({"max_error": 4}, "bound of max_error="),
        ({"noise": 1}, "bound of noise="),
        ({"qp": 30, "effort": "live"}, "effort=live"),
    ],
)
def test_what_it_cannot_help_is_left_alone_with_a_note(keys, note, small_capture, caplog):
    stream = lfgnn.encode(small_capture.frame, grid=small_capture.grid, **{"effort": "fast"} | keys)
    with caplog.at_level(logging.INFO):
        frame = lfgnn.decode(stream, enhance=True)
    assert note in caplog.text
    assert not frame.enhanced
    np.testing.assert_array_equal(frame.samples, lfgnn.decode(stream).samples)


def test_decode_writes_the_enhanced_source_or_a_region_and_says_so(stream, cli):
    whole = lfgnn.decode(stream, enhance=True).samples.astype(int)
    assert (whole != lfgnn.decode(stream).samples).mean() > 0.5
    assert "enhanced" in cli("decode", stream, "enhance=true").out
    np.testing.assert_array_equal(lfgnn.read("x.LFR").samples, whole)
    words = "region=[101,3,40,37]", "output=part.npy", "json=true"
    assert cli("decode", stream, "enhance=true", *words).records[0]["enhanced"]
    assert np.abs(np.load("part.npy") - whole[101:141, 3:40]).max() <= 1
    assert "conflict" in cli("decode", stream, "enhance=true", "salvage=true", status=2).err


def test_a_folder_run_does_not_keep_a_plain_output_as_an_enhanced_one(stream, cli):
    Path("in").mkdir()
    cli("encode", "shot.LFR", "codec=intra_lglt", "qp=30", "domain=display", "output=in/a.lfg")
    cli("decode", "in", "output=plain")
    cli("decode", "in", "output=plain", "enhance=true", status=1)
    runs = [cli("decode", "in", "output=out", "enhance=true", "json=true") for _ in range(2)]
    assert [run.records[0]["status"] for run in runs] == ["done", "kept"]


def test_one_view_reads_only_its_neighbours_and_gains_nearly_as_much(microscope):
    frame, grid = microscope.frame, microscope.grid
    stream = lfgnn.encode(frame, "intra_lglt", qp=28, grid=grid)
    with open_stream(stream, Enhancement()) as reader:
        alone = reader.view(1, -2).samples
        assert reader.bytes_read < 0.7 * len(stream)
    true, plain, among_all = (
        lfgnn.open(lfgnn.encode(each, "intra_lglt", grid=grid)).view(1, -2).samples
        for each in (frame, lfgnn.decode(stream), lfgnn.decode(stream, enhance=True))
    )
    before, ours, best = (psnr(true, view, 12) for view in (plain, alone, among_all))
    assert ours - before > 0.85 * (best - before) > 1


def test_each_page_of_a_recording_is_enhanced(microscope, shot, cli):
    page = microscope.frame
    frame = replace(page, samples=np.stack([page.samples, page.samples // 2]))
    stream = lfgnn.encode(frame, "intra_lglt", qp=28, grid=microscope.grid)
    assert gain(frame, stream) > 1
    wanted = lfgnn.decode(stream, enhance=True).samples[1]
    Path("run.lfg").write_bytes(stream)
    cli("decode", "run.lfg", "page=1:2", "enhance=true", "output=page.npy")
    np.testing.assert_array_equal(np.load("page.npy"), wanted[None])


def test_render_and_view_enhance(stream, cli, monkeypatch):
    true = lfgnn.render("shot.LFR", (0, 0), scale=1023)
    plain, enhanced = (lfgnn.render(stream, (0, 0), scale=1023, enhance=on) for on in (False, True))
    assert psnr(true, enhanced, 8) > psnr(true, plain, 8) + 0.5
    assert cli("render", stream, "layout=npy", "enhance=true", "json=true").records[0]["enhanced"]
    monkeypatch.setattr("webbrowser.open", lambda _: True)
    assert "enhanced" in cli("view", stream, "enhance=true", "output=x.html").out
    assert "bps, enhanced" in Path("x.html").read_text(encoding="utf-8")
    assert "not enhanced" in cli("render", "shot.LFR", "view=[0,0]", "enhance=true").err


def test_eval_sets_enhanced_curves_against_plain_ones_only(shot, cli):
    pytest.importorskip("av")
    keys = [
        "experiment.qps=[24,34]",
        "experiment.lossless=false",
        "codecs=[intra_lglt,hevc_mosaic]",
    ]
    cli("eval", shot, *keys, "experiment.anchors.hevc_mosaic.qps=[16,34]", "enhance=true")
    points = {(point.codec, point.qp): point for point in read_csv(Path("results/results.csv"))}
    for codec in ("intra_lglt", "hevc_mosaic"):
        plain, enhanced = points[codec, 34], points[f"{codec}_enhanced", 34]
        assert enhanced.bytes == plain.bytes
        assert enhanced.mosaic_psnr > plain.mosaic_psnr
    deltas = Path("results/bd.csv").read_text()
    assert "intra_lglt,mosaic,intra_lglt_enhanced" in deltas
    assert "hevc_mosaic,mosaic,hevc_mosaic_enhanced" in deltas
    assert "hevc_mosaic,mosaic,intra_lglt_enhanced" not in deltas


def test_a_wrong_model_is_refused(stream):
    with pytest.raises(lfgnn.InputError, match="no enhancer"):
        lfgnn.decode(stream, enhance=Path(lfgnn.__file__).parent / "models" / "tuned.pt")
    with pytest.raises(lfgnn.UsageError, match="enhance must be"):
        lfgnn.decode(stream, enhance=2)


def test_torch_is_imported_only_if_there_is_work(shot, cli):
    cli("encode", shot, "effort=fast")
    code = "import sys, lfgnn; lfgnn.decode('shot.LFR.lfg', enhance=True)"
    code += "; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_the_shipped_model_is_small():
    assert model_file(None).stat().st_size < 1_000_000
