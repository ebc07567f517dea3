"""Files with no header, floating-point stacks and HDF5."""

import io
import sys

import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Headerless
from lfgnn.io.images import hdf5
from lfgnn.io.labels import Labels
from lfgnn.io.source import describe, read_source
from lfgnn.io.whites import find_white


def counts(*shape, seed=0):
    return np.random.default_rng(seed).poisson(300, shape).astype("u2")


def told(shape, dtype=None, skip=0):
    return {"labels": Labels(headerless=Headerless.of(shape, dtype, skip))}


def coded(path, version, read=None, **keys):
    """The samples of the file's stream, which must restore it and have this version."""
    stream = lfgnn.encode(lfgnn.read(path, **read or {}), effort="live", verify=True, **keys)
    lfgnn.restore(stream, back := path.with_name(f"back{path.suffix}"), overwrite=True)
    assert back.read_bytes() == path.read_bytes()
    with lfgnn.open(stream) as reader:
        assert reader.directory.version == version
        return reader.array[...], reader.header.source.stored


@pytest.mark.parametrize("dtype", ["uint8", "<u2", ">u2", ">i2", "int32", ">f4", "float64"])
def test_a_file_with_no_header_comes_back(trip, dtype):
    numbers = (counts(3, 6, 7) % 200 - np.int16(9 * ("u" not in dtype))).astype(dtype)
    result = trip(b"head!" + numbers.tobytes(), **told([6, 7], dtype, 5))
    assert np.array_equal(result.values[0], numbers) and result.parts.exact


def test_samples_may_start_like_a_signature_but_a_real_header_wins(trip, tmp_path, caplog):
    assert trip(b"\xff\xd8\xff" + bytes(39), **told([6, 7], "u1")).parts.format == "raw"
    np.save(tmp_path / "a.npy", counts(8, 8))
    assert trip(tmp_path / "a.npy", **told([4, 4], "u2")).parts.format == "npy"
    assert "shape= is ignored" in caplog.text


def test_a_last_page_that_is_not_whole(trip, tmp_path, caplog):
    for name in ("run.dat", "movie.avi"):
        (tmp_path / name).write_bytes(counts(3, 6, 7).tobytes()[:-4])
    assert trip(tmp_path / "run.dat", **told([6, 7])).values[0].shape == (2, 6, 7)
    assert "80 bytes after its last whole page" in caplog.text and "uint16" in caplog.text
    with pytest.raises(lfgnn.InputError, match="only be coded losslessly"):
        trip(tmp_path / "run.dat", lossy=True, **told([6, 7]))
    with pytest.raises(NotRawError, match="whole pages of 84"):
        trip(tmp_path / "movie.avi", **told([6, 7]))


@pytest.mark.parametrize("notes", [None, b"fish 3", b'{"image": {"width": 7}}'])
def test_a_labs_raw_file_is_not_taken_for_lytros(trip, tmp_path, notes):
    counts(3, 6, 7).tofile(path := tmp_path / "run.raw")
    if notes:
        (tmp_path / "run.json").write_bytes(notes)
    with pytest.raises(NotRawError, match=r"give shape=.*put run\.TXT"):
        describe(path)
    assert np.array_equal(trip(path, **told([6, 7], "u2")).values[0], counts(3, 6, 7))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dtype": "u2"}, "need shape"),
        ({"shape": (3, 6, 7)}, "height and width"),
        ({"shape": (0, 7)}, "height and width"),
        ({"shape": (1 << 20, 1 << 20)}, "limit"),
        ({"shape": (6, 7), "dtype": "uint12"}, "none of"),
        ({"shape": (6, 7), "dtype": "complex64"}, "none of"),
        ({"shape": (6, 7), "skip": -1}, "0 or more"),
    ],
)
def test_wrong_keys_are_named(keys, cause):
    with pytest.raises(lfgnn.UsageError, match=cause):
        lfgnn.read("run.raw", **keys)


def test_white_and_dark_frames_may_lack_a_header_too(tmp_path):
    for seed, name in enumerate(["run.raw", "dark.raw", "white.raw"]):
        (counts(6, 8, seed=seed) * (seed or 3)).astype(">u2").tofile(tmp_path / name)
    frame = lfgnn.read(tmp_path / "run.raw", shape=(6, 8), dtype=">u2", dark=tmp_path / "dark.raw")
    assert np.array_equal(frame.camera.dark, counts(6, 8, seed=1))
    for white in (tmp_path / "white.raw", tmp_path):
        assert np.array_equal(find_white(white, frame).samples, 2 * counts(6, 8, seed=2))


def test_a_stored_file_with_no_header_still_gives_its_samples(tmp_path):
    numbers = counts(3, 40, 50).astype(">u2")
    (path := tmp_path / "run.bin").write_bytes(b"abc" + numbers.tobytes())
    keys = {"shape": (40, 50), "dtype": ">u2", "skip": 3}
    samples, stored = coded(path, 2, keys)
    assert np.array_equal(samples, numbers) and not stored
    numbers = np.round((numbers - 300.0) / 9).astype(">f4")
    assert np.signbit(numbers[numbers == 0]).any()
    path.write_bytes(b"abc" + numbers.tobytes())
    samples, stored = coded(path, 3, keys | {"dtype": ">f4"})
    assert np.array_equal(samples, numbers) and stored


def test_the_record_finds_far_numbers_in_a_stored_file(trip):
    numbers = counts(2, 6, 7).astype("<u4") + 10**6
    assert np.array_equal(trip(numbers.tobytes(), **told([6, 7], "u4")).values[0], numbers)


@pytest.mark.parametrize("shift", [0, -330, 1e6])
@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"byteorder": ">", "tile": (16, 16)},
        {"compression": "zlib"},
        {"compression": "zlib", "predictor": True},
        {"compression": "lzw", "predictor": True, "byteorder": ">"},
    ],
)
def test_floats_that_hold_counts(trip, options, shift):
    numbers = counts(2, 20, 30) + np.float32(shift)
    tifffile.imwrite(file := io.BytesIO(), numbers, **options)
    result = trip(file.getvalue())
    assert np.array_equal(result.values[0], numbers) and not result.parts.stored
    changed = tifffile.imread(io.BytesIO(result.changed(result.parts.stacks[0].frame().pages + 1)))
    assert changed.dtype == "f4" and np.array_equal(changed, numbers + 1)


@pytest.mark.parametrize("odd", [0.5, np.nan, -np.inf, 2.0**24 + 2])
def test_one_float_that_is_no_count_refuses_the_stack(tmp_path, odd):
    numbers = counts(3, 6, 7).astype("f4")
    numbers[-1, -1, -1] = odd
    np.save(tmp_path / "a.npy", numbers)
    with pytest.raises(NotRawError, match="floating-point samples that are no counts"):
        read_source(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("dtype", "shift", "version"), [("f8", -310, 3), ("i4", -70_000, 3), ("i4", -310, 2)]
)
def test_only_what_older_releases_cannot_restore_has_version_3(tmp_path, dtype, shift, version):
    np.save(tmp_path / "a.npy", numbers := counts(2, 40, 50).astype(dtype) + shift)
    samples, _ = coded(tmp_path / "a.npy", version)
    assert samples.dtype == dtype and np.array_equal(samples, numbers)


@pytest.fixture
def h5(tmp_path, monkeypatch):
    """Opens a new HDF5 file. It is listed in this process, which is quicker."""
    h5py = pytest.importorskip("h5py")
    from lfgnn.io.dialects.hdf5_listing import listing

    monkeypatch.setattr(hdf5, "_listing", listing)
    return lambda **keys: h5py.File(tmp_path / "a.h5", "w", **keys)


@pytest.mark.parametrize("keys", [{}, {"userblock_size": 1024}, {"libver": "latest"}])
@pytest.mark.parametrize(
    ("shape", "chunks", "order"),
    [
        ((20, 30), None, (0, 1)),
        ((2, 3, 20, 30), None, (0, 1, 2, 3)),
        ((5, 20, 30), (2, 16, 16), (0, 1, 2)),
        ((3, 5, 20, 30), (2, 2, 7, 30), (0, 1, 2, 3)),
        ((90, 100, 20), None, (2, 0, 1)),
        ((3, 20, 30, 2), (2, 8, 8, 1), (0, 3, 1, 2)),
        ((20, 30, 6), (16, 16, 3), (2, 0, 1)),
        ((20, 30, 5), (16, 16, 3), (0, 1, 2)),
    ],
)
def test_hdf5_datasets_give_their_pages(h5, trip, tmp_path, shape, chunks, order, keys):
    with h5(**keys) as file:
        file.create_dataset("a/raw", data=counts(*shape), dtype=">u2", chunks=chunks)
        file["times"], file["a"].attrs["fish"] = np.ones((40, 3), "i4"), "three"
    result, pages = trip(tmp_path / "a.h5"), counts(*shape).transpose(order)
    (values,) = result.values
    assert np.array_equal(values, pages.reshape(-1, *pages.shape[-2:]))
    assert len(result.kept) < len(result.back) - pages.nbytes // 2


def test_hdf5_series_labels_and_what_is_left(h5, trip, tmp_path, caplog):
    with h5() as file:
        for number in range(12):
            file[f"t{number}/cells"] = counts(20, 30, 40, seed=number)
            for axis, label in zip(file[f"t{number}/cells"].dims, "yxz", strict=True):
                axis.label = label
            file[f"t{number}/cells"].attrs["element_size_um"] = [2, 0.5, 0.5]
        file["mask"], file["mean"] = np.ones((20, 30), "u1"), np.full((20, 30), 0.5)
        file.create_dataset("packed", data=counts(20, 30), compression="gzip")
    result = trip(tmp_path / "a.h5")
    assert len(result.values) == 2 and "packed is compressed" in caplog.text
    assert np.array_equal(result.values[0][400:440], np.moveaxis(counts(20, 30, 40, seed=10), 2, 0))
    axes = [(axis.name, axis.size, axis.scale) for axis in result.parts.stacks[0].axes]
    assert axes == [("I", 12, None), ("Z", 40, 2), ("Y", 20, 0.5), ("X", 30, 0.5)]
    assert len(trip(tmp_path / "a.h5", lossy=True).values) == 1


def test_hdf5_of_a_run_that_stopped_early(h5, trip, tmp_path, caplog):
    with h5() as file:
        dataset = file.create_dataset("raw", (10**6, 32, 32), "u2", chunks=(1, 16, 32))
        dataset[:2], dataset[2, :16] = counts(2, 32, 32), 7
        expected = dataset[:3]
    assert np.array_equal(trip(tmp_path / "a.h5").values[0], expected)
    assert "are left out" in caplog.text and "count as zeros" in caplog.text


def test_hdf5_is_restored_and_read_without_h5py(tmp_path, monkeypatch):
    with pytest.importorskip("h5py").File(path := tmp_path / "a.h5", "w") as file:
        file["raw"] = counts(3, 40, 50)
    stream = lfgnn.encode(lfgnn.read(path), effort="live")
    path.write_bytes((whole := path.read_bytes())[:-9])
    with pytest.raises(lfgnn.InputError, match=r"cut off.*truncated"):
        describe(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(NotRawError, match=r"lfgnn\[hdf5\]"):
        describe(path)
    lfgnn.restore(stream, tmp_path / "back.h5")
    assert (tmp_path / "back.h5").read_bytes() == whole
    assert np.array_equal(lfgnn.decode(stream).samples, counts(3, 40, 50))


def test_a_crash_of_the_hdf5_library_is_an_error(tmp_path, monkeypatch):
    pytest.importorskip("h5py")
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    (tmp_path / "dies.py").write_text("import os; os._exit(139)")
    monkeypatch.setattr(hdf5, "_LISTER", tmp_path / "dies.py")
    with pytest.raises(lfgnn.InputError, match="crashed"):
        describe(tmp_path / "a.h5")
