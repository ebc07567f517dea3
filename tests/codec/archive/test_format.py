"""The engine against `second_decoder.archive`, which is written from docs/format-archive.md."""

import itertools
import zlib
from dataclasses import replace

import numpy as np
import pytest

from fuzz.samples import random_program
from lfgnn.codec.archive.chunks import TileCoder
from lfgnn.codec.archive.encoder import encode
from lfgnn.codec.archive.header import write_header
from tests.archive_cases import plain_sensor, unfitted
from tests.second_decoder.archive import Tile


@pytest.mark.parametrize("kind", ["lossless", "lossy", "wild", "dithered", "program"])
def test_the_documented_decoder_agrees(kind):
    samples, _, header = unfitted("lossy" if kind in ("dithered", "program") else kind)
    if kind == "dithered":
        widths = 256 + 512 * np.arange(64, dtype=np.int32)
        header = replace(
            header, quantiser=header.quantiser._replace(widths=widths, dither=2**31 - 9)
        )
    if kind == "program":
        header = replace(header, program=random_program(43))
    tables, limits = write_header(header), np.full(len(header.levels), 12)
    values = np.cumsum(tables["levels"].astype(int) + 1) - 1
    for number, (top, left) in enumerate(itertools.product((0, 36), (0, 44))):
        if number == 0 and kind in ("dithered", "program"):
            continue  # The small tiles tell as much, sooner.
        ranks = np.searchsorted(values, samples[top : top + 36, left : left + 44]).astype(np.uint16)
        box = header.tiling.box(number)
        chunk, coded = TileCoder(header).predict(ranks, box, limits if kind == "lossy" else None)
        assert Tile(tables, top, left, *ranks.shape).decode(chunk) == coded.ravel().tolist()
        assert np.array_equal(coded, ranks) == (kind == "lossless")


def test_noise_is_stored_as_documented():
    samples = np.random.default_rng(0).integers(8, size=(9, 13), dtype=np.uint8)
    (chunk,) = encode(samples, plain_sensor(samples)).chunks
    bits = np.unpackbits(np.frombuffer(chunk[1:], np.uint8).reshape(3, -1), axis=1)
    assert chunk[0] == 0
    np.testing.assert_array_equal([1, 2, 4] @ bits[:, : samples.size], samples.ravel())


def test_patterns_are_deflated_as_documented():
    samples = np.add.outer(np.arange(41), np.arange(51)).astype(np.uint8) % 7
    (chunk,) = encode(samples, plain_sensor(samples)).chunks
    low, high = np.frombuffer(zlib.decompress(chunk[1:]), np.uint8).reshape(2, 41, 51).astype(int)
    r = np.pad(samples.astype(int), (2, 0))
    assert chunk[0] == 2
    expected = r[2:, 2:] - r[:-2, 2:] - r[2:, :-2] + r[:-2, :-2]
    np.testing.assert_array_equal(low + 256 * high, expected % 2**16)
