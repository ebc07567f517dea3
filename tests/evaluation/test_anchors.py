"""The real encoders. Set LFGNN_VVENC, LFGNN_VTM and LFGNN_HM to check those adapters too."""

import dataclasses
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from lfgnn.cli.compose import CONF
from lfgnn.errors import InputError
from lfgnn.evaluation.experiment import Anchor
from lfgnn.evaluation.methods.anchors import AnchorCodec
from lfgnn.evaluation.methods.clip import Clip, pictures_needed
from lfgnn.evaluation.methods.lossless import PEERS, LosslessPeer
from lfgnn.evaluation.methods.method import NotRun
from lfgnn.evaluation.metrics import psnr
from lfgnn.evaluation.scene import Scene
from lfgnn.io.frame import Frame
from lfgnn.optics.statistics import colour_map

PAPER = yaml.safe_load((CONF / "experiment/paper.yaml").read_text())["anchors"]


def anchor(name, **changes):
    settings = Anchor(**PAPER[name] | {"preset": "fast"} | changes)
    variable = f"LFGNN_{settings.program.upper()}"
    if settings.program in ("x265", "jpeg"):
        return AnchorCodec(name, settings)
    if variable not in os.environ:
        pytest.skip(f"{variable} names no program")
    return AnchorCodec(name, settings, Path(os.environ[variable]).absolute())


def quality(scene, outcome):
    if outcome.mosaic is not None:
        return psnr(scene.frame.samples, outcome.mosaic, scene.frame.bits)
    if outcome.image is not None:
        return psnr(scene.lenslet_image(scene.frame.samples), outcome.image, scene.frame.bits)
    return psnr(scene.reference[outcome.coded], outcome.views, scene.frame.bits)


@pytest.mark.parametrize("name", [name for name in PAPER if name not in ("jpeg", "hevc_balanced")])
def test_each_anchor_decodes_to_the_quality_of_its_qp(scenes, name):
    codec, scene = anchor(name), scenes["display"]
    assert codec.identity()
    outcome = codec.code(scene, 28, 1)
    # QP 28 is a step of 16, whose rounding alone gives 34.8 dB.
    assert 29 < quality(scene, outcome) < 44
    assert outcome.size < scene.frame.samples.size * 0.7


@pytest.mark.parametrize("kind", ["sensor", "mono"])
@pytest.mark.parametrize(
    "name", ["hevc_mosaic", "hevc_intra", "hm_intra", "scc_lenslet", "vvc_intra"]
)
def test_deep_and_mono_frames(scenes, kind, name):
    outcome = anchor(name, views=1 if name.endswith("intra") else None).code(scenes[kind], 4, 1)
    assert quality(scenes[kind], outcome) > 55


@pytest.mark.parametrize(
    ("name", "kind"), [("hevc_mosaic", "deep"), ("hevc_intra_420", "mono"), ("jpeg", "sensor")]
)
def test_what_an_anchor_cannot_take_is_not_run(scenes, name, kind):
    with pytest.raises(NotRun):
        anchor(name).code(scenes[kind], 20, 1)


@pytest.mark.parametrize(("name", "gop"), [("hevc_gop8", 8), ("hevc_gop16", 16)])
def test_reference_lists_show_the_hierarchy(scenes, name, gop):
    needs = anchor(name).code(scenes["display"], 28, 1).needs
    assert [needs[0], needs[gop // 4], needs[gop // 2], needs[gop]] == [0, 3, 2, 0]


def test_a_dyadic_hierarchy_needs_what_the_paper_counts():
    references = {n: {n - (n & -n), n + (n & -n)} for n in range(225) if n % 8}
    needs = pictures_needed(references, 225)
    assert (max(needs), np.mean(needs)) == (4, pytest.approx(2.98, abs=0.01))


def test_views_run_in_serpentine_order(scenes):
    order = scenes["display"].order
    assert order[3:7] == [(-2, 1), (-2, 2), (-1, 2), (-1, 1)]
    assert (np.abs(np.diff(order, axis=0)).sum(1) == 1).all()


def test_a_subset_of_views_is_scaled_and_says_so(scenes):
    whole, part = (anchor("hevc_intra", views=n).code(scenes["display"], 10, 1) for n in (None, 5))
    assert part.size == pytest.approx(whole.size, rel=0.2)
    assert (whole.note, part.note) == ("", "scaled from 5 of 25 views")


def test_yuv_is_bt709_and_comes_back():
    red = np.tile(np.array([255, 0, 0], np.uint8), (1, 17, 19, 1))
    clip = Clip.of(red, 8, subsample=True)
    assert [int(plane[0, 0, 0]) for plane in clip.planes] == [54, 99, 255]
    np.testing.assert_allclose(clip.like(clip.to_bytes()).pictures(17, 19), red, atol=1.5)


@pytest.mark.parametrize("kind", ["display", "sensor", "mono", "deep"])
@pytest.mark.parametrize("name", PEERS)
def test_lossless_peers_are_exact(scenes, name, kind):
    samples = scenes[kind].frame.samples
    outcome = LosslessPeer(name, 3).code(scenes[kind], None, 1)
    np.testing.assert_array_equal(outcome.mosaic, samples)


@pytest.mark.parametrize("name", ["vvc_mosaic", "vvc_intra", "scc_lenslet"])
def test_an_absent_program_is_not_run(name, tmp_path):
    for path in (None, tmp_path, tmp_path / "absent"):
        with pytest.raises(NotRun):
            AnchorCodec(name, Anchor(**PAPER[name]), path).identity()


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
def test_a_program_that_fails_is_quoted(scenes, tmp_path):
    program = tmp_path / "vvencFFapp"
    program.write_text("#!/bin/sh\necho no such preset; exit 3\n")
    program.chmod(0o755)
    codec = AnchorCodec("vvc", Anchor(**PAPER["vvc_mosaic"]), program)
    before = codec.identity()
    with pytest.raises(InputError, match="status 3: no such preset"):
        codec.code(scenes["display"], 20, 1)
    program.write_text("#!/bin/sh\n")
    assert codec.identity() != before
    slower = dataclasses.replace(codec, anchor=dataclasses.replace(codec.anchor, preset="slow"))
    assert slower.identity() != codec.identity()


def test_balancing_saves_bits_on_a_tinted_frame_and_errors_count_in_its_own_levels(scenes):
    scene = scenes["sensor"]
    camera = dataclasses.replace(scene.frame.camera, black=64, gains=(2, 1, 1.5))
    gains = np.array(camera.gains)[colour_map(scene.frame.bayer, range(71), 93)]
    ramp = np.add.outer(np.arange(71), np.arange(93)) * 5.0
    samples = np.rint(64 + ramp / gains).astype(np.uint16)
    scene = Scene(Frame(samples, 10, scene.frame.bayer, camera), scene.raster)
    plain, balanced = (anchor(name).code(scene, 8, 1) for name in ("hevc_mosaic", "hevc_balanced"))
    assert balanced.size < plain.size / 2
    assert quality(scene, balanced) > quality(scene, plain) > 50
    for kind in ("display", "mono"):
        with pytest.raises(NotRun, match="mono or balanced"):
            anchor("hevc_balanced").code(scenes[kind], 8, 1)
