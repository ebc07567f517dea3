import json
import logging
import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import lfgnn
from tests.live_cases import recording

zarr = pytest.importorskip("zarr")
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _registered():
    """As the entry point would, so that a bare checkout runs these too."""
    from lfgnn.plugins.zarr_codec import LfgnnCodec

    zarr.registry.register_codec("lfgnn", LfgnnCodec)


def written(data, store=None, chunks=None, shards=None, **configuration):
    array = zarr.create_array(
        {} if store is None else store,
        shape=data.shape,
        dtype=data.dtype,
        chunks=chunks or data.shape,
        shards=shards,
        serializer={"name": "lfgnn", "configuration": configuration},
        compressors=None,
    )
    array[...] = data
    return array


@pytest.mark.parametrize("dtype", ["u1", "i1", "<u2", ">u2", "<i2", ">i2"])
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((70,), (32,)),
        ((40, 50), (32, 32)),
        ((5, 9, 7), (2, 9, 1)),
        ((2, 3, 2, 20, 30), (2, 2, 1, 20, 30)),
    ],
)
def test_every_type_and_shape_comes_back(dtype, shape, chunks, caplog):
    limits = np.iinfo(np.dtype(dtype).name)
    data = np.random.default_rng(0).normal(20, 9, shape).clip(limits.min).astype(dtype)
    data.flat[:2] = limits.min, limits.max
    with caplog.at_level(logging.WARNING):
        assert np.array_equal(written(data, chunks=chunks)[...], data)
    assert caplog.records == []


def in_format_2(data, store=None, chunks=None, order="C", **configuration):
    import lfgnn.plugins.numcodecs_codec  # noqa: F401 - as the entry point would

    compressor = {"id": "lfgnn", **configuration}
    keys = {"chunks": chunks or data.shape, "compressors": compressor, "order": order}
    array = zarr.create_array(
        {} if store is None else store, shape=data.shape, dtype=data.dtype, zarr_format=2, **keys
    )
    array[...] = data
    return array


@pytest.mark.parametrize("dtype", ["i1", "<u2", ">u2", ">i2"])
@pytest.mark.parametrize(
    ("shape", "chunks", "order"),
    [((70,), (32,), "C"), ((1, 2, 3, 20, 30), (1, 1, 2, 16, 30), "C"), ((9, 7, 3), None, "F")],
)
def test_format_2_gives_every_type_and_order_back(dtype, shape, chunks, order):
    data = np.random.default_rng(0).integers(-100, 900, shape).astype(dtype)
    assert np.array_equal(in_format_2(data, chunks=chunks, order=order)[...], data)


def test_format_2_bounds_the_error_of_big_endian_numbers(tmp_path):
    data = recording(4, (40, 40)).astype(">u2")
    array = in_format_2(data, tmp_path, max_error=2)
    assert np.abs(array[...] - data.astype(int)).max() == 2
    assert np.array_equal(lfgnn.decode(tmp_path / "0.0.0").samples, array[...])
    named = json.loads((tmp_path / ".zarray").read_text())["compressor"]
    assert named == {"id": "lfgnn", "effort": "live", "max_error": 2}
    with pytest.raises(lfgnn.UsageError, match="not float32"):
        in_format_2(data.astype("f4"))
    with pytest.raises(lfgnn.UsageError, match="max_error"):
        in_format_2(data, max_eror=1)


def test_shards_long_chunks_and_other_efforts():
    data = recording(70, (24, 32))
    assert np.array_equal(written(data)[...], data)
    sharded = written(data[:4], chunks=(2, 12, 32), shards=(4, 24, 32), effort="fast")
    assert np.array_equal(sharded[1:, 5:], data[1:4, 5:])


def test_a_chunk_is_a_stream_and_smaller_than_blosc_makes_it(tmp_path):
    data = recording(16, (128, 128))
    ours = written(data, tmp_path)
    blosc = zarr.codecs.BloscCodec(cname="zstd", clevel=5, shuffle="bitshuffle")
    theirs = zarr.create_array({}, data=data, chunks=data.shape, compressors=blosc)
    assert ours.nbytes_stored() < 0.8 * theirs.nbytes_stored()
    assert np.array_equal(lfgnn.decode(tmp_path / "c/0/0/0").samples, data)
    named = json.loads((tmp_path / "zarr.json").read_text())["codecs"]
    assert named == [{"name": "lfgnn", "configuration": {"effort": "live"}}]


def test_max_error_holds_at_both_ends_of_a_signed_type():
    data = np.random.default_rng(0).integers(-128, 128, (3, 40, 40), np.int8)
    assert np.abs(written(data, max_error=3)[...] - data.astype(int)).max() == 3


def test_chunks_share_no_dither():
    """Else each pixel's error would not average away."""
    data = (1000 + np.random.default_rng(0).normal(0, 5, (32, 96, 96))).astype(np.uint16)
    errors = written(data, chunks=(1, 96, 96), noise=2)[...] - data.astype(float)
    assert errors.std() > 3
    assert errors.mean(axis=0).std() < 1.1 * errors.std() / np.sqrt(32)


def test_many_threads_write_and_read_at_once():
    data = recording(16, (64, 64))
    array = written(np.zeros_like(data), chunks=(2, 32, 64))

    def both(start):
        array[start : start + 2] = data[start : start + 2]
        return array[start : start + 2]

    with ThreadPoolExecutor(8) as pool:
        assert np.array_equal(np.concatenate(list(pool.map(both, range(0, 16, 2)))), data)


def test_damage_anywhere_in_a_chunk_raises(tmp_path):
    array, file = written(recording(2, (16, 16)), tmp_path), tmp_path / "c/0/0/0"
    whole = file.read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(0, len(whole), 9)
    ]
    other = lfgnn.encode(lfgnn.Frame(recording(2, (16, 17)), 16), effort="live")
    for damaged in (*flipped, whole[:-1], whole[:300], whole + b"\0", b"", other):
        file.write_bytes(damaged)
        with pytest.raises(lfgnn.StreamError):
            array[...]


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (np.ones((4, 4), "f4"), {}, "not float32"),
        (np.ones((4, 4), "u4"), {"shards": (4, 4)}, "not uint32"),
        (np.ones((4, 4), "u2"), {"effort": "life"}, "live"),
        (np.ones((4, 4), "u2"), {"max_eror": 1}, "max_error"),
        (np.ones((4, 4), "u2"), {"noise": 1, "max_error": 1}, "conflict"),
    ],
)
def test_what_cannot_be_coded_is_refused(data, keys, message):
    with pytest.raises(lfgnn.UsageError, match=message):
        written(data, **keys)


def test_a_process_that_never_imports_lfgnn_finds_the_codec(tmp_path):
    data = recording(3, (20, 20))
    written(data, tmp_path / "a.zarr")
    in_format_2(data, tmp_path / "b.zarr")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (info := tmp_path / "lfgnn-0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lfgnn\nVersion: 0\n")
    groups = project["entry-points"].items()
    points = [f"[{group}]\nlfgnn = {named['lfgnn']}\n" for group, named in groups]
    (info / "entry_points.txt").write_text("".join(points))
    total = "(zarr.open('b.zarr')[...] + zarr.open('a.zarr')[...]).sum() // 2"
    code = f"import sys, zarr; print({total}, 'torch' in sys.modules)"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert printed.split() == [str(data.sum()).encode(), b"False"]
