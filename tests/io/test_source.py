import io

import numpy as np
import pytest
import tifffile
from PIL import Image

from lfgnn.errors import InputError, UsageError
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Camera, Frame, check_frame
from lfgnn.io.source import Source, describe, read_source, restore

GREY = {"photometric": "minisblack"}


def noise(shape=(37, 53), bits=12):
    return np.random.default_rng(0).integers(0, 1 << bits, shape, "u1" if bits == 8 else "u2")


@pytest.mark.parametrize("shape", [(37, 53), (1, 1), (3, 37, 53), (5, 9, 3), (2, 3, 9, 7)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "metadata": None},
        {"tile": (16, 16), "compression": "zlib", "predictor": True},
        {"compression": "lzw", "bigtiff": True},
        {"imagej": True, "truncate": True},
    ],
    ids=["plain", "big-endian", "tiled", "lzw", "imagej"],
)
def test_tiffs_keep_every_page(tmp_path, restored, shape, options):
    samples = noise(shape)
    samples.flat[0] = 4095
    axes = {"metadata": {"axes": "TZYX"[-len(shape) :]}} if "imagej" in options else {}
    tifffile.imwrite(tmp_path / "in.dat", samples, **GREY, **options, **axes)
    source = read_source(tmp_path / "in.dat")
    assert (source.format, source.frame.bits) == ("tiff", 12)
    assert source.exact == ("compression" not in options)
    assert np.array_equal(source.frame.pages, samples.reshape(-1, *shape[-2:]))
    assert describe(tmp_path / "in.dat")["pages"] == len(source.frame.pages)
    restored(source, tmp_path / "out.tif")
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif").ravel(), samples.ravel())


def test_pages_keep_their_order_and_thumbnails_are_no_frames(tmp_path, restored):
    samples = noise((3, 20, 20))
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for page, compression in zip(samples, [None, "zlib", None], strict=True):
            file.write(page, compression=compression)
        file.write(noise((5, 5, 3), 8), subfiletype=1)
    source = read_source(tmp_path / "in.tif")
    assert np.array_equal(source.frame.samples, samples)
    restored(source, tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        *pages, thumbnail = (page.asarray() for page in file.pages)
    assert np.array_equal(pages, samples)
    assert np.array_equal(thumbnail, noise((5, 5, 3), 8))


def test_a_tiffs_description_and_scale_come_back(tmp_path, restored):
    tags = {"description": "5 µm beads".encode(), "resolution": (2.5, 4), "metadata": None}
    tifffile.imwrite(tmp_path / "in.tif", noise(), **tags)
    restored(read_source(tmp_path / "in.tif"), tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.pages[0].description, file.pages[0].resolution) == ("5 µm beads", (2.5, 4))


def test_an_invalid_tag_does_not_stop_the_restoring(tmp_path, restored):
    tifffile.imwrite(tmp_path / "in.tif", noise())
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as file:
        file.pages[0].tags["ResolutionUnit"].overwrite(0)
    restored(read_source(tmp_path / "in.tif"), tmp_path / "out.tif")
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), noise())


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_cut_off_stack_never_loses_pages_silently(tmp_path, compression):
    whole = io.BytesIO()
    tifffile.imwrite(whole, noise((4, 9, 11)), compression=compression, **GREY)
    for size in range(4, len(whole.getvalue()) - 40, 31):
        (tmp_path / "cut.tif").write_bytes(whole.getvalue()[:size])
        with pytest.raises(InputError, match="cut off"):
            read_source(tmp_path / "cut.tif")


def test_a_dng_behind_its_preview(tmp_path, restored):
    samples = noise()
    main = [(50706, "B", 4, (1, 4, 0, 0)), (50728, "2I", 3, (1, 2, 1, 1, 2, 3))]
    sensor = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50714, "H", 1, 100),
        (50717, "H", 1, 16000),
        (50829, "H", 4, (1, 0, 37, 53)),
    ]
    with tifffile.TiffWriter(tmp_path / "in.dng") as file:
        file.write(noise((8, 8, 3), 8), subfiletype=1, subifds=1, extratags=main, metadata=None)
        file.write(samples, photometric="cfa", extratags=sensor, compression="zlib", metadata=None)
    restored(read_source(tmp_path / "in.dng"), tmp_path / "out.dng")
    for name in ("in.dng", "out.dng"):
        source = read_source(tmp_path / name)
        assert (source.format, source.frame.bayer, source.frame.bits) == ("dng", "gbrg", 14)
        assert source.frame.camera == Camera(100, 16000, (2, 1, 1.5))
        assert np.array_equal(source.frame.samples, samples)


def test_a_real_dng(data, tmp_path, restored):
    source = read_source(data / "real" / "camera" / "colorchart.dng")
    assert (source.frame.bits, source.frame.bayer, source.frame.camera.black) == (14, "rggb", 2056)
    assert np.reshape(source.frame.camera.colour_matrix, (3, 3)).sum(1) == pytest.approx(1)
    restored(source, tmp_path / "out.dng")
    assert np.array_equal(tifffile.imread(tmp_path / "out.dng"), source.frame.samples)
    assert read_source(tmp_path / "out.dng").frame.camera == source.frame.camera


@pytest.mark.parametrize(("kind", "bits"), [("png", 8), ("png", 16), ("jpeg", 8)])
def test_pictures_come_back_with_the_same_samples(tmp_path, restored, kind, bits):
    Image.fromarray(noise(bits=bits)).save(tmp_path / "in", kind)
    with Image.open(tmp_path / "in") as picture:
        samples = np.array(picture)
    source = read_source(tmp_path / "in", "bggr")
    assert (source.format, source.frame.bits, source.frame.bayer) == (kind, bits, "bggr")
    assert np.array_equal(source.frame.samples, samples)
    with Image.open(io.BytesIO(restored(source, tmp_path / f"out.{kind}"))) as picture:
        assert picture.format == kind.upper()
        assert np.array_equal(picture, samples)


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "i2", "i8"])
@pytest.mark.parametrize("shape", [(7, 9), (2, 7, 9), (7, 9, 1)])
def test_arrays_keep_their_type(tmp_path, restored, dtype, shape):
    array = np.asfortranarray(noise(shape, 8).astype(dtype))
    np.save(tmp_path / "in.npy", array)
    source = read_source(tmp_path / "in.npy")
    check_frame(source.frame)
    assert source.frame.shape == (7, 9)
    restored(source, tmp_path / "out.npy")
    back = np.load(tmp_path / "out.npy")
    assert back.dtype == array.dtype
    assert np.array_equal(back, array)


@pytest.mark.parametrize(
    ("name", "array", "cause"),
    [
        *[(f"rgb.{e}", noise((9, 9, 3), 8), "demosaicked") for e in ("png", "jpg", "tif", "npy")],
        *[(f"float.{e}", noise() / 3, "floating-point") for e in ("tif", "npy")],
        ("line.npy", np.arange(5), "shape"),
    ],
)
def test_what_is_no_mosaic_is_called_so(tmp_path, name, array, cause):
    if name.endswith("npy"):
        np.save(tmp_path / name, array)
    else:
        Image.fromarray(array).save(tmp_path / name)
    for look in (read_source, describe):
        with pytest.raises(NotRawError, match=cause):
            look(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "error", "cause"),
    [
        ("gone.lfr", None, InputError, "does not exist"),
        ("empty.lfr", b"", InputError, "is empty"),
        ("text.LFR", b"hello", InputError, "damaged or misnamed"),
        ("cut.png", b"\x89PNG\r\n\x1a\n\0\0", InputError, "cut off or damaged"),
        ("cut.npy", b"\x93NUMPY\1", InputError, "cut off or damaged"),
        ("notes.md", b"hello", NotRawError, "not a camera file"),
        ("._shot.lfr", b"\0\5\x16\7", NotRawError, "not a camera file"),
        ("MOD_0001.TXT", b"\xef\xbb\xbf{}", NotRawError, "sidecar"),
    ],
)
def test_damage_is_an_error_and_a_foreign_file_a_skip(tmp_path, name, content, error, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause) as raised:
        read_source(tmp_path / name)
    assert raised.type is error


def test_samples_out_of_range_are_refused(tmp_path):
    np.save(tmp_path / "in.npy", np.array([[-1, 65535]]))
    with pytest.raises(InputError, match="from -1 to 65535"):
        read_source(tmp_path / "in.npy")


def test_a_claimed_size_is_checked_before_reading(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noise(), metadata=None)
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(60_000)
    with pytest.raises(InputError, match="over the limit"):
        read_source(tmp_path / "in.tif")


def test_bayer_is_for_files_that_do_not_say(shot, small_capture, caplog):
    assert read_source(shot, "rggb").frame.bayer == "grbg"
    assert "bayer=rggb is ignored" in caplog.text
    with pytest.raises(UsageError, match="rggb"):
        read_source(shot, "rgb")
    np.save("grey.npy", noise((200, 200)))
    assert read_source("grey.npy").frame.bayer == "none"
    assert "colour mosaic" not in caplog.text
    np.save("colour.npy", small_capture.white.samples)
    read_source("colour.npy")
    assert "looks like a colour mosaic" in caplog.text


@pytest.mark.parametrize(("darkest", "black"), [(12, 10), (0, 0)])
def test_a_plain_f01_mosaic_gets_its_usual_black_level(tmp_path, darkest, black):
    np.save(tmp_path / "in.npy", np.full((3280, 3280), darkest, np.uint8))
    camera = read_source(tmp_path / "in.npy", "bggr").frame.camera
    assert (camera.black, len(camera.colour_matrix)) == (black, 9)


def test_a_mosaic_name_gets_the_samples(shot, restored):
    source = read_source(shot)
    readers = {"npy": np.load, "TIF": tifffile.imread, "png": lambda p: np.array(Image.open(p))}
    for ending, read in readers.items():
        restored(source, shot.with_suffix(f".{ending}"))
        assert np.array_equal(read(shot.with_suffix(f".{ending}")), source.frame.samples)


def test_what_a_format_cannot_hold_is_refused():
    with pytest.raises(InputError, match="2 pages"):
        restore(Source(Frame(noise((2, 4, 4)), 12), "npy"), "out.png")
    with pytest.raises(InputError, match="display-domain"):
        restore(Source(Frame(noise(bits=8), 8, domain="display"), "lytro"), "out.lfr")


@pytest.mark.parametrize(
    "frame",
    [
        Frame(noise(), 10),
        Frame(noise(bits=8), 12),
        Frame(noise().astype(float), 12),
        Frame(noise((0, 4)), 12),
        Frame(noise(), 12, "rgb"),
    ],
)
def test_a_frame_that_breaks_its_promises_is_refused(frame):
    with pytest.raises(InputError):
        check_frame(frame)


def test_invalid_camera_fields_count_as_absent():
    fields = {"black": -4, "saturation": "x", "gains": [1, 0, 1], "lenslets": [0] * 5, "model": []}
    assert Camera.from_dict(fields) == Camera()
