import contextlib
import ctypes
import math
import mmap
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lfgnn.codec.core import lanes
from lfgnn.codec.live import chunks as chunk_module
from lfgnn.codec.live import staging
from lfgnn.errors import StreamError
from tests.live_cases import LIVE, decode, encode, odd_group, recording


@pytest.fixture(scope="module")
def group():
    samples = recording(6, (300, 64))
    return samples, *encode(samples)


def test_a_tile_decodes_alone(group):
    samples, sensor, coded = group
    decoder, out = LIVE.open(sensor, coded.tables), np.zeros_like(samples)
    assert decoder.chunks_holding(np.array([299 * 64, 200 * 64 + 5])) == [1]
    decoder.decode([1], {1: coded.chunks[1]}.__getitem__, out)
    assert decoder.name(1) == "tile 1 [160,0,140,64]"
    assert np.array_equal(out[:, 160:], samples[:, 160:]) and not out[:, :160].any()


def test_the_first_pages_need_only_the_start_of_a_chunk(group):
    samples, sensor, coded = group
    halves = [chunk[: len(chunk) // 4 * 2 + 1] for chunk in coded.chunks]
    assert np.array_equal(decode(sensor, coded.tables, halves, pages=2), samples[:2])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda chunk: b"",
        lambda chunk: chunk[:-2],
        lambda chunk: chunk + b"\0\0",
        lambda chunk: b"\0" + chunk[1:],
        lambda chunk: b"\7" + chunk[1:],
        lambda chunk: chunk[:999] + bytes(40) + chunk[1039:],
    ],
)
def test_an_invalid_chunk_is_refused(group, spoil):
    _, sensor, coded = group
    with pytest.raises(StreamError, match="tile 0"):
        decode(sensor, coded.tables, list(map(spoil, coded.chunks)))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        *(("scheme", at, 0) for at in (0, 1, 2, 3, 4, 5, 7, 10, 11)),
        *(("scheme", at, 5000) for at in range(8)),
        ("scheme", 8, 65535),
        ("filters", (0, 0), 1),
        ("filters", (1, 0), 0),
        ("filters", (0, 2), 33),
        ("filters", (0, 3), -1),
        ("taps", (0, 0), 1),
        ("taps", (0, -1), 4),
        ("taps", (1, 0), 0),
        ("taps", (1, 0), -9),
        ("taps", (2, 0), 2),
        ("taps", (1, -1), 385),
        ("taps", (2, -1), -129),
        ("roots", (5, 0), -1),
    ],
)
def test_tables_beyond_the_limits_are_refused(group, name, place, value):
    _, sensor, coded = group
    table = coded.tables[name].copy()
    table[place] = value
    with pytest.raises(StreamError, match=name):
        LIVE.open(sensor, coded.tables | {name: table})


def test_an_array_that_the_kernels_would_overrun_is_refused(group):
    samples, sensor, coded = group
    with pytest.raises(ValueError, match="cannot decode"):
        LIVE.open(sensor, coded.tables).decode([0], coded.chunks.__getitem__, samples[:, 1:].copy())


@pytest.mark.skipif(sys.platform == "win32", reason="it needs mprotect")
@pytest.mark.slow
def test_no_kernel_leaves_its_arrays():
    """These arrays lie against unreadable pages, so the kernels are checked as they ship."""
    code = "from tests.codec.live.test_decoder import run_fenced; run_fenced()"
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3])
    assert done.returncode == 0


class FencedNumpy:
    """numpy, but each new array touches a page that may not be read: before it, or after."""

    def __init__(self):
        self.after, self.protect = False, ctypes.CDLL(None).mprotect

    def __getattr__(self, name):
        return getattr(np, name)

    def zeros(self, shape, dtype):
        size, page = math.prod(np.atleast_1d(shape)) * np.dtype(dtype).itemsize, mmap.PAGESIZE
        memory = np.frombuffer(mmap.mmap(-1, -(-size // page) * page + 2 * page), np.uint8)
        for fence in (memory[:page], memory[-page:]):
            assert self.protect(ctypes.c_void_p(fence.ctypes.data), ctypes.c_size_t(page), 0) == 0
        inside = memory[-page - size : -page] if self.after else memory[page : page + size]
        return inside.view(dtype).reshape(shape)

    empty = zeros


def run_fenced():
    for seed in (0, 1):  # Kernels are compiled while their modules have the real numpy.
        decode(*odd_group(seed)[:3])
    fenced = chunk_module.np = lanes.np = staging.np = FencedNumpy()
    for seed in range(100):
        fenced.after, random = bool(seed % 2), np.random.default_rng(seed)
        sensor, tables, chunks, expected = odd_group(seed, (4, 140, 70))
        noise = [b"\1" + random.bytes(2 * n) for n in (64, 300, 40000)]
        escapes = [b"\1" + b"\xff" * 2 * n for n in (128, 700, 90000)]
        for hostile in (None, *noise, *escapes):
            out, decoder = fenced.zeros(expected.shape, np.uint16), LIVE.open(sensor, tables)
            with contextlib.suppress(StreamError):
                given = [hostile or chunk for chunk in chunks]
                decoder.decode(range(len(chunks)), given.__getitem__, out, 1)
            assert hostile or np.array_equal(out, expected)
            assert not int(out.max()) >> sensor.bits
