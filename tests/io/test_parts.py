import io
import json
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image

import lfgnn
from lfgnn.errors import InputError
from lfgnn.io.formats import Source, wrap
from lfgnn.io.frame import Frame
from lfgnn.io.images import npy
from lfgnn.io.kept import access, supply
from lfgnn.io.kept.form import pack_rows, unpack_rows
from lfgnn.io.labels import Labels
from lfgnn.io.mosaic import write_mosaic
from lfgnn.io.parts import put_together
from lfgnn.io.source import describe, read_source, restore, take_apart
from lfgnn.io.stack import Stack

GREY = {"photometric": "minisblack"}
REAL = ["stacks/imagej.tif", "stacks/micromanager.tif", "camera/colorchart.dng", "f01/IMG_3.jpg"]
REAL += [f"microscope/{kind}_GUVExperim1.tif" for kind in ("Lightfield", "DarkFrame", "Radiometry")]


def noise(*shape, low=0, high=4096):
    return np.random.default_rng(0).integers(low, high, shape)


def saved(array, **options):
    np.lib.format.write_array(file := io.BytesIO(), array, **options)
    return file.getvalue()


@pytest.mark.parametrize("name", REAL)
def test_real_files_come_back_byte_for_byte(data, trip, name):
    result = trip(data / "real" / name)
    assert (result.parts.exact, describe(data / "real" / name)["restores"]) == (True, "bytes")
    if not name.endswith("jpg"):
        pages = tifffile.imread(data / "real" / name, key=slice(None))
        assert np.array_equal(result.values[0].ravel(), pages.ravel())


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "<i2", ">i4", "<u4", "<i8"])
@pytest.mark.parametrize("shape", [(7, 9), (2, 3, 7, 9), (7, 9, 1), (2, 7, 9, 3)])
def test_arrays_come_back_byte_for_byte(trip, monkeypatch, order, dtype, shape):
    monkeypatch.setattr(npy, "_BAND_BYTES", 100)
    channels = shape[-1] if shape[-1] < 4 else 0
    truth = noise(*shape[: -1 if channels else None], low=-9 * ("i" in dtype), high=100)
    array = np.repeat(truth[..., None], channels, -1) if channels else truth
    result = trip(saved(np.array(array, dtype, order=order), version=(2, 0)) + b"tail")
    assert result.parts.exact
    assert np.array_equal(result.values[0], truth.reshape(-1, 7, 9))


def test_a_cut_off_array_is_called_so(trip):
    with pytest.raises(InputError, match="cut off"):
        trip(saved(noise(3, 7, 9))[:-1])


def test_negative_samples_are_raised_with_the_black_level(trip):
    result = trip(saved(np.array([[-150, 0, 900]], "i2")))
    stack = result.parts.stacks[0]
    assert stack.frame().samples.tolist() == [[0, 150, 1050]]
    assert (stack.word, stack.offset, stack.bits, stack.camera.black) == ("int16", -150, 12, 150)
    clipped = np.load(io.BytesIO(result.changed(np.array([0, 32917, 65535], "u2"))))
    assert clipped.tolist() == [[-150, 32767, 32767]]
    whole_range = np.array([[-32768, 32767]], "i2")
    assert trip(saved(whole_range)).values[0].tolist() == [whole_range.tolist()]


@pytest.mark.parametrize("bits", range(2, 16))
def test_packed_rows_are_a_stream_of_bits(bits):
    samples = noise(3, 11, high=1 << bits).astype("u2")
    stream = (samples[..., None] >> np.arange(bits)[::-1] & 1).reshape(3, -1)
    assert np.array_equal(pack_rows(samples, bits), np.packbits(stream, 1))
    assert np.array_equal(unpack_rows(np.packbits(stream, 1), bits, 11), samples)


@pytest.fixture
def bytes_read(monkeypatch):
    counts = []
    read, read_into = access.RandomFile.read, access.RandomFile.read_into

    def counted_read(self, at, size):
        counts.append(size)
        return read(self, at, size)

    def counted_read_into(self, at, buffer):
        counts.append(memoryview(buffer).nbytes)
        read_into(self, at, buffer)

    monkeypatch.setattr(access.RandomFile, "read", counted_read)
    monkeypatch.setattr(access.RandomFile, "read_into", counted_read_into)
    return counts


def test_the_depth_is_found_on_any_page_or_told(tmp_path, bytes_read):
    samples = np.zeros((40, 64, 64), "u2")
    samples[37, 5, 5] = 1024
    tifffile.imwrite(tmp_path / "in.tif", samples, **GREY)
    assert describe(tmp_path / "in.tif")["pages"] == 40
    assert sum(bytes_read) < 2 * samples[0].nbytes
    with take_apart(tmp_path / "in.tif", Labels(bits=10)) as parts:
        assert sum(bytes_read) < 5 * samples[0].nbytes
        assert parts.stacks[0].read(0, 37).shape == (37, 64, 64)
        with pytest.raises(InputError, match="1024 on page 37, which bits=10"):
            parts.stacks[0].read(30, 40)
    bytes_read.clear()
    with take_apart(tmp_path / "in.tif", skim=True) as parts:
        assert (parts.stacks[0].bits, sum(bytes_read) < 3 * samples[0].nbytes) == (16, True)
    assert read_source(tmp_path / "in.tif").frame.bits == 12


def test_a_file_over_4_gib_takes_little_memory(tmp_path):
    path, shape = tmp_path / "in.tif", (2060, 1024, 1024)
    tifffile.imwrite(path, shape=shape, dtype="u2", bigtiff=True, **GREY)  # A sparse file.
    last = tifffile.memmap(path)
    last[-1, -1, -1] = 77
    del last
    tracemalloc.start()
    with take_apart(path, Labels(bits=12)) as parts:
        assert parts.stacks[0].read(2059, 2060)[0, -1, -1] == 77
        size, blank = [0], np.zeros((8, *shape[1:]), "u2")
        stack = replace(parts.stacks[0], read=lambda start, stop: blank[: stop - start])

        class Counter:
            def write(self, data):
                size[0] += len(data)

        put_together(replace(parts, stacks=[stack]), Counter())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size[0] == path.stat().st_size > 1 << 32
    assert peak < 48 << 20


@pytest.mark.parametrize("held", [supply.HELD_BYTES, 0])
def test_pages_out_of_order_are_asked_for_once_and_in_groups(tmp_path, monkeypatch, held):
    monkeypatch.setattr(supply, "HELD_BYTES", held)
    samples, order = noise(200, 4, 5).astype("u2"), np.random.default_rng(0).permutation(200)
    tifffile.imwrite(path := tmp_path / "in.tif", samples, metadata=None, **GREY)
    with tifffile.TiffFile(path, mode="r+") as file:
        start = file.pages[0].dataoffsets[0]
        for page, place in zip(file.pages, order.tolist(), strict=True):
            page.tags["StripOffsets"].overwrite(start + 40 * place)
    asked = []
    with take_apart(path) as parts:
        stack = parts.stacks[0]
        assert np.array_equal(stack.frame().samples, samples[order])
        spy = replace(stack, read=lambda a, b: asked.append((a, b)) or stack.read(a, b))
        put_together(replace(parts, stacks=[spy]), out := io.BytesIO())
    assert out.getvalue() == path.read_bytes()
    assert sorted(asked) == [(0, 64), (64, 128), (128, 192), (192, 200)]


def test_kept_bytes_can_be_read_from_any_place(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noise(3, 20, 20).astype("u2"), tile=(16, 16), **GREY)
    with take_apart(tmp_path / "in.tif") as parts:
        whole = parts.kept.read()
        for at in range(0, len(whole), 97):
            parts.kept.raw.seek(at)
            piece = parts.kept.raw.read(50)
            assert piece
            assert piece == whole[at : at + len(piece)]


def test_a_file_that_shrinks_while_it_is_read_is_an_error(tmp_path):
    np.save(path := tmp_path / "in.npy", noise(3, 7, 9))
    with take_apart(path) as parts:
        path.write_bytes(b"")
        with pytest.raises(InputError, match="became shorter"):
            parts.stacks[0].frame()


def by_the_specification(kept, pages):
    """A file of untiled spans of whole words, made as docs/format-sources.md says."""
    (length,) = struct.unpack_from("<I", kept, 4)
    notes, body = json.loads(kept[8 : 8 + length]), io.BytesIO(kept[8 + length :])
    steps = list(struct.iter_unpack("<qHHIII", body.read(24 * notes["spans"])))
    made, row = b"", [0] * 6
    for step in steps:
        row = [
            (a + b) % (1 << n) for a, b, n in zip(row, step, (64, 16, 16, 32, 32, 32), strict=True)
        ]
        at, stack, number, page, top, left = row
        form, offset = (
            notes["stacks"][stack]["forms"][number],
            notes["stacks"][stack].get("offset", 0),
        )
        samples = pages[stack][page, top:, left:][: form["rows"], : form["columns"]]
        made += (
            body.read(at - len(made))
            + (samples.astype(int) + offset).astype(form["word"]).tobytes()
        )
    return made + body.read()


def test_the_specification_gives_the_file(trip):
    with tifffile.TiffWriter(file := io.BytesIO(), byteorder=">") as writer:
        for shape in ((2, 5, 6), (4, 7), (5, 6)):
            writer.write(noise(*shape, low=-20).astype("i2") - 30, **GREY)
    result = trip(file.getvalue())
    pages = [stack.frame().pages for stack in result.parts.stacks]
    assert by_the_specification(result.kept, pages) == file.getvalue()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"rows":7', b'"rows":8', "off its page"),
        (b'"spans":2', b'"spans":9', "ends too soon"),
        (b'"<u2"', b'"<u8"', "overlap"),
        (b'"<u2"', b'"<f2"', "invalid"),
        (b'"size":380', b'"size":999', "length"),
        (b"[2,7,9]", b"[2,9,7]", "another size"),
        (b"KEPT", b"KELP", "no notes"),
    ],
)
def test_forged_kept_bytes_are_refused_before_anything_is_written(trip, old, new, cause):
    result, out = trip(saved(noise(2, 7, 9).astype("<u2"))), io.BytesIO()
    assert old in result.kept
    with pytest.raises(InputError, match=f"record of the source file is damaged.*{cause}"):
        put_together(replace(result.parts, kept=io.BytesIO(result.kept.replace(old, new))), out)
    assert not out.getvalue()


def test_a_full_disk_is_not_taken_for_damage(trip):
    class Full:
        def write(self, data):
            raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        put_together(trip(saved(noise(7, 9))).parts, Full())


@pytest.mark.parametrize("shape", [(7, 9), (70, 7, 9), (2, 7, 1), (5, 7, 3)])
def test_a_mosaic_has_the_sources_type_of_number(shape):
    truth = noise(*shape, low=-50)
    stack = Stack.of(Frame((truth + 50).astype("u2"), 14, word="int32", offset=-50))
    for format, read in (("npy", np.load), ("tiff", tifffile.imread)):
        write_mosaic(stack, out := io.BytesIO(), format)
        back = read(io.BytesIO(out.getvalue()))
        assert (back.dtype, back.shape) == (np.int32, shape)
        assert np.array_equal(back, truth)
    with pytest.raises(InputError, match=r"negative|pages"):
        write_mosaic(stack, io.BytesIO(), "png")


def test_the_wrappers_of_version_1_restore_as_they_did():
    frame = Frame(noise(5, 7, high=256).astype("u1"), 8)

    def restored(format, notes):
        files = restore(Source(frame, format, wrap(notes) if notes else b""), "out")
        return io.BytesIO(b"".join(*files.values()))

    array = np.load(restored("npy", {"dtype": ">i4", "shape": [5, 7, 1]}))
    assert (array.dtype.str, array.shape) == (">i4", (5, 7, 1))
    notes = {"description": "beads", "resolution": [2, 4, 3], "tags": [[271, 2, "a maker"]]}
    with tifffile.TiffFile(restored("tiff", notes)) as file:
        page = file.pages[0]
        assert (page.description, page.resolution, page.tags[271].value) == (
            "beads",
            (2, 4),
            "a maker",
        )
        assert np.array_equal(page.asarray(), frame.samples)
    for format in ("png", "jpeg"):
        assert np.array_equal(Image.open(restored(format, {})), frame.samples)


def test_two_sizes_and_signed_samples_go_through_a_stream(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "in.tif") as writer:
        writer.write(noise(3, 40, 50, low=-20, high=30).astype("i2"), truncate=True, **GREY)
        writer.write(noise(30, 20, high=9).astype("u4"), tile=(16, 16), **GREY)
    stream = lfgnn.encode(lfgnn.read(path), effort="live")
    lfgnn.restore(stream, tmp_path / "back.tif")
    assert (tmp_path / "back.tif").read_bytes() == path.read_bytes()
    assert len(stream) < path.stat().st_size
