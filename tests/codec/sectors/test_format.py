"""The engine against the decoder that follows docs/format-layered.md."""

import dataclasses

import numpy as np
import pytest

from fuzz.samples import hearing_all, random_program
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.model import Model
from lfgnn.codec.sectors import correction
from lfgnn.codec.sectors.chunks import LayeredDecoder
from lfgnn.codec.sectors.cosines import exact_basis
from lfgnn.codec.sectors.sectors import LONGEST_SIDE
from tests.second_decoder.layered import Mosaic

CAMERAS = {
    "square": ((70, 130), "square", 6.6, 0.02, 16),
    "hex": ((72, 80), "hex", 9.3, -0.01, 10),
    "turned": ((60, 60), "square", 8.2, 1.1, 12),
}


def check(sensor, tables, chunks, sectors):
    track = {"lattice": dataclasses.asdict(sensor.lattice), "shape": sensor.shape}
    second, first = Mosaic(track, tables, chunks), LayeredDecoder(sensor, tables)
    preview = first.preview(chunks.__getitem__)[..., 1]
    assert preview.ravel().tolist() == [second.preview(*at) for at in np.ndindex(preview.shape)]
    for sector in sectors:
        out = np.zeros(sensor.shape, np.uint16)
        first.decode([1 + sector], chunks.__getitem__, out, 1)
        samples, expected = second.read_sector(sector), np.zeros_like(out)
        expected[tuple(np.transpose(list(samples)))] = list(samples.values())
        np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("step", [None, 6.0])
@pytest.mark.parametrize("camera", CAMERAS)
def test_the_documented_decoder_agrees(shoot, round_trip, camera, step):
    shot, sensor = shoot(*CAMERAS[camera])
    coded = round_trip(shot.frame.samples, sensor, step, effort="default")
    check(sensor, coded.tables, coded.chunks, [0, len(coded.chunks) // 2 - 1])


@pytest.mark.parametrize("step", [None, 6.0])
@pytest.mark.parametrize("program", [random_program, hearing_all])
def test_it_agrees_behind_a_program(shoot, round_trip, step, program):
    shot, sensor = shoot(*CAMERAS["hex"])
    model = Model("layered", write_program(program(correction.INPUTS), "sector_program"))
    coded = round_trip(shot.frame.samples, sensor, step, model=model)
    assert "program" in coded.tables
    check(sensor, coded.tables, coded.chunks, [1])


@pytest.mark.parametrize("step", [None, 6.0])
@pytest.mark.parametrize(("camera", "cuts"), [("hex", (1, 1)), ("square", (2, 1))])
def test_it_agrees_on_random_bytes_in_large_sectors(shoot, round_trip, camera, cuts, step):
    """Those reach every term, every limit and the longest escapes, which no picture does."""
    shot, sensor = shoot((34, 38), *CAMERAS[camera][1:])
    tables, random = round_trip(shot.frame.samples, sensor, step).tables, np.random.default_rng(1)
    tables["sectors"] = np.array([[sensor.lattice.height, sensor.lattice.width, *cuts]]).T
    chunks = [b"\0\0\1\0" + random.bytes(4000) for _ in range(2)]
    check(sensor, tables, chunks, [0])


def test_no_cosine_is_near_a_tie():
    for length in range(1, LONGEST_SIDE + 1):
        assert np.abs(exact_basis(length) % 1 - 0.5).min() > 1e-5
