"""The kernels against the reader in C, which is written from the format's pages."""

import functools
import zlib
from dataclasses import replace

import numpy as np
import pytest

from fuzz.samples import random_program
from lfgnn.codec.archive.chunks import TileCoder
from lfgnn.codec.archive.encoder import encode
from lfgnn.codec.archive.header import write_header
from lfgnn.codec.core.program.steps import read_program, write_program
from lfgnn.codec.model import Model, shipped_model
from lfgnn.codec.stream.header import samples_hash
from lfgnn.codec.stream.layout import assemble
from tests import live_cases, recording_cases
from tests.archive_cases import plain_sensor, unfitted


def stream_of(engine, tables, chunks, samples, bits=16, codec="archive"):
    frame = {"shape": list(samples.shape), "dtype": "uint16", "bits": bits, "bayer": "none"}
    frame |= {"domain": "sensor", "camera": {}, "sha256": samples_hash(samples)}
    pages = len(samples) if samples.ndim == 3 else 1
    group = {"engine": engine, "pages": pages, "chunks": len(chunks), "tables": dict(tables)}
    header = {"codec": codec, "quality": {}, "source": {"format": "none"}, "frame": frame}
    return b"".join(assemble(header | {"groups": [group], "last": True}, chunks))


@pytest.fixture
def agrees(unlfg):
    def check(engine, tables, chunks, samples, bits=16):
        decoded = unlfg.samples(stream_of(engine, tables, chunks, samples, bits))
        np.testing.assert_array_equal(decoded.reshape(samples.shape), samples)

    return check


@functools.cache
def predicted(kind, inputs=43):
    """Tables, chunks and what they decode to, for four tiles under a header that was not fitted."""
    samples, _, header = unfitted("lossy" if kind in ("dithered", "program") else kind)
    if kind == "dithered":
        widths = 256 + 512 * np.arange(64, dtype=np.int32)
        quantiser = header.quantiser._replace(widths=widths, dither=2**31 - 9)
        header = replace(header, quantiser=quantiser)
    program = write_program(random_program(inputs)) if kind == "program" else {}
    header = replace(header, program=read_program(program, 43))
    tables = write_header(header) | program
    values = np.cumsum(tables["levels"].astype(int) + 1) - 1
    limits = np.full(len(values), 12) if kind == "lossy" else None
    chunks, decoded = [], np.empty_like(samples)
    for number, (row, column) in enumerate(np.ndindex(2, 2)):
        place = np.s_[36 * row : 36 * (row + 1), 44 * column : 44 * (column + 1)]
        ranks = np.searchsorted(values, samples[place]).astype(np.uint16)
        chunk, coded = TileCoder(header).predict(ranks, header.tiling.box(number), limits)
        chunks.append(chunk)
        decoded[place] = values[coded]
    assert np.array_equal(decoded, samples) == (kind == "lossless")
    return tables, chunks, decoded


@pytest.mark.parametrize("kind", ["lossless", "lossy", "wild", "dithered"])
def test_predicted_tiles(agrees, kind):
    agrees("archive", *predicted(kind))


@pytest.mark.parametrize("inputs", [43, 20])
def test_tiles_behind_a_program(agrees, inputs):
    agrees("archive", *predicted("program", inputs))


@pytest.mark.parametrize(
    ("kind", "samples"),
    [
        (0, np.random.default_rng(0).integers(8, size=(9, 13), dtype=np.uint8)),
        (0, np.full((1, 1), 7, np.uint8)),
        (2, np.add.outer(np.arange(41), np.arange(51)).astype(np.uint8) % 7),
    ],
    ids=["noise", "one level", "a pattern"],
)
def test_stored_and_deflated_tiles(agrees, kind, samples):
    coded = encode(samples, plain_sensor(samples))
    assert [chunk[0] for chunk in coded.chunks] == [kind]
    agrees("archive", coded.tables, coded.chunks, samples)


@pytest.mark.parametrize("quality", ["lossless", "step", "noise"])
def test_a_recording_with_every_part(agrees, quality):
    pages, coded = recording_cases.every_part(quality)
    outlines = [zlib.decompressobj().decompress(chunk[4:]) for chunk in coded.chunks]
    kinds = {kind for outline in outlines for kind in outline[: len(pages)]}
    assert kinds >= ({0, 1, 2, 3, 4} if quality == "lossless" else {1, 3, 4})
    assert set(outlines[0][len(pages) : 10 * len(pages)]) == {0, 1, 2}
    agrees("recording", coded.tables, coded.chunks, coded.reconstruction)


def test_a_recording_with_a_program(agrees):
    tables = shipped_model("archive").tables | write_program(random_program(43))
    light = recording_cases.texture(0, (16, 24)) * np.linspace(0.2, 9, 24)
    pages = recording_cases.filmed(light, 6)
    coded = recording_cases.encode(pages, model=Model("archive", tables))
    assert "0/program" in coded.tables
    agrees("recording", coded.tables, coded.chunks, pages)


@pytest.mark.parametrize("seed", range(42))
def test_the_live_engine_under_any_header(agrees, seed):
    sensor, tables, chunks, expected = live_cases.odd_group(seed)
    agrees("live", tables, chunks, expected, sensor.bits)


@pytest.mark.parametrize(
    ("bayer", "quality"), [("RGGB", {}), ("none", {"noise": 1}), ("none", {"max_error": 9})]
)
def test_what_the_live_encoder_fits(agrees, bayer, quality):
    _, coded = live_cases.encode(live_cases.recording(6, (45, 47)), bayer=bayer, **quality)
    assert coded.chunks[0][0] == 1 and len(coded.tables["filters"]) > 1
    assert ("cells" in coded.tables) == ("noise" in quality)
    agrees("live", coded.tables, coded.chunks, coded.reconstruction, 12)


@pytest.mark.parametrize(
    ("table", "at", "value"),
    [
        ("tile", 0, 35),
        ("levels", 1, 65535),
        ("predictor", 3, 0),
        ("edges", 0, 200),
        ("edges", 0, -256),
        ("networks", 2, 6),
        ("cells", 0, 255),
        ("cells", 64, 128),
        ("refiner", 2, 15),
        ("program", 0, 44),
    ],
)
def test_a_table_beyond_its_limits_is_refused(unlfg, table, at, value):
    tables, chunks, samples = predicted("program")
    tables = tables | {table: tables[table].astype(np.int32)}
    tables[table].flat[at] = value
    said = unlfg("--verify", stream_of("archive", tables, chunks, samples), status=1)
    assert f"invalid in its {table}" in said


def test_chunks_must_end_where_their_samples_do(unlfg):
    sensor, *live = live_cases.odd_group(1)
    for engine, (tables, chunks, samples) in ("archive", predicted("lossless")), ("live", live):
        bits = sensor.bits if engine == "live" else 16
        for last in (chunks[-1] + bytes(4), chunks[-1][:-4]):
            stream = stream_of(engine, tables, [*chunks[:-1], last], samples, bits)
            assert "invalid" in unlfg("--verify", stream, status=1)


def test_the_samples_must_match_their_hash(unlfg):
    tables, chunks, samples = predicted("lossless")
    stream = stream_of("archive", tables, chunks, samples + 1)
    for words in (["--verify", stream], ["--samples", stream, "a"], ["--pages", ":", stream, "a"]):
        assert "do not match the stream's hash" in unlfg(*words, status=1)


def test_the_engine_decides_and_not_the_codecs_name(unlfg):
    group = predicted("lossless")
    assert "intact" in unlfg("--verify", stream_of("archive", *group, codec="mine"))
    assert "codec=mine" in unlfg("--verify", stream_of("lifting", *group, codec="mine"), status=1)
    assert "the engine `sixth`" in unlfg("--verify", stream_of("sixth", *group), status=1)
