import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from lfgnn.errors import InputError
from lfgnn.io.formats import NotRawError


def noise(top=256, shape=(9, 13), seed=0):
    return np.random.default_rng(seed).integers(0, top, shape, "u1" if top <= 256 else "u2")


def saved(picture, format, **options):
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def shown(data, mode=None):
    with Image.open(io.BytesIO(data)) as picture:
        return np.array(picture.convert(mode) if mode else picture)


def chunks(data):
    at, found = 8, []
    while at + 12 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        found.append(data[at : at + size + 12] if kind != b"IDAT" else kind)
        at += size + 12
    return found


def with_palette(samples, colours):
    picture = Image.fromarray(samples)
    picture.putpalette(np.asarray(colours, "u1").tobytes())
    return picture


GREEN = np.arange(256)[:, None] * [0, 1, 0]


@pytest.mark.parametrize("mode", ["I;16", "L", "LA", "RGB", "RGBA", "P"])
def test_a_png_keeps_every_chunk(trip, mode):
    samples, text = noise(65536 if mode == "I;16" else 256), PngImagePlugin.PngInfo()
    text.add_text("Comment", "exposure=20 ms")
    text.add(b"prIv", b"private", after_idat=True)
    picture = (
        with_palette(samples, GREEN) if mode == "P" else Image.fromarray(samples).convert(mode)
    )
    data = saved(picture, "PNG", pnginfo=text, dpi=(3907, 3907)) + b"tail"
    result = trip(data)
    assert np.array_equal(result.values[0], [samples])
    assert (result.parts.exact, chunks(result.back)) == (False, chunks(data))
    assert result.back.endswith(b"tail")
    assert np.array_equal(shown(result.back), shown(data))


@pytest.mark.parametrize("depth", [2, 4, 8])
def test_an_interlaced_png_of_any_depth(trip, depth):
    samples, rows = noise(1 << depth), []
    passes = zip((0, 0, 4, 0, 2, 0, 1), (0, 4, 0, 2, 0, 1, 0), "8884422", "8844221", strict=True)
    for top, left, down, across in passes:
        for row in samples[top :: int(down), left :: int(across)]:
            rows += [b"\0", np.packbits(np.unpackbits(row[:, None], 1)[:, -depth:]).tobytes()]
    parts = [
        b"IHDR" + struct.pack(">IIB3xB", 13, 9, depth, 1),
        b"IDAT" + zlib.compress(b"".join(rows)),
    ]
    data = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(part) - 4) + part + struct.pack(">I", zlib.crc32(part))
        for part in [*parts, b"IEND"]
    )
    result = trip(data)
    assert np.array_equal(result.values[0][0], samples * (255 // ((1 << depth) - 1)))
    assert chunks(result.back) == chunks(data)
    assert np.array_equal(shown(result.back), shown(data))


@pytest.mark.parametrize("format", ["PNG", "BMP"])
def test_colour_stays_colour(trip, format):
    photograph = with_palette(noise(), noise(shape=(256, 3)))
    for picture in (photograph, Image.fromarray(noise(shape=(9, 13, 3)))):
        with pytest.raises(NotRawError, match="colour picture"):
            trip(saved(picture, format))


@pytest.mark.parametrize("format", ["PNG", "BMP"])
def test_a_grey_palette_in_any_order_gives_its_greys(trip, format):
    greys = np.random.default_rng(0).permutation(256)[:200].astype("u1")
    data = saved(with_palette(noise(200), np.repeat(greys, 3)), format)
    result = trip(data)
    assert np.array_equal(result.values[0][0], greys[noise(200)])
    assert np.array_equal(shown(result.back), shown(data))
    wanted = noise(seed=1)
    nearest = np.abs(wanted[..., None].astype(int) - greys).min(2)
    assert np.array_equal(np.abs(shown(result.changed(wanted), "L") - wanted.astype(int)), nearest)


@pytest.mark.parametrize(
    ("format", "mode"),
    [("BMP", "L"), ("BMP", "RGB"), ("BMP", "RGBA"), ("PPM", "L"), ("PPM", "RGB"), ("PPM", "I;16")],
)
def test_plain_pictures_come_back_byte_for_byte(trip, format, mode):
    samples = noise(65536 if mode == "I;16" else 256)
    result = trip(saved(Image.fromarray(samples).convert(mode), format) + b"tail")
    assert result.parts.exact
    assert np.array_equal(result.values[0], [samples])
    assert samples[3].tobytes() not in result.kept
    flipped = shown(result.changed(samples[::-1]), None if mode == "I;16" else "L")
    assert np.array_equal(flipped, samples[::-1])


def test_a_bitmap_from_the_top_down(trip):
    data = bytearray(saved(Image.fromarray(noise()), "BMP"))
    struct.pack_into("<i", data, 22, -9)
    assert np.array_equal(trip(bytes(data)).values[0][0], noise()[::-1])


def test_a_pgm_may_hold_many_pictures_and_clips_to_its_own_ceiling(trip):
    pages = noise(1000, (3, 4, 5))
    data = b"".join(b"P5 # note\n5 4\n999\n" + page.astype(">u2").tobytes() for page in pages)
    result = trip(data)
    assert np.array_equal(result.values[0], pages)
    assert result.changed(np.full_like(pages, 1023))[-2:] == (999).to_bytes(2, "big")
    assert trip(data[:-2] + b"\xff\xff").values[0].max() == 65535


def test_a_pgm_in_digits(trip):
    result = trip(b"P2\n# note\n3 2\n300\n1 2 3\n4 5  299\n")
    assert (result.parts.stored, result.values[0].tolist()) == (True, [[[1, 2, 3], [4, 5, 299]]])
    changed = result.changed(np.arange(296, 302, dtype="u2"))
    assert changed == b"P2\n# note\n3 2\n300\n296 297 298\n299 300 300\n"


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_jpeg_needs_no_samples_to_come_back(trip, mode):
    exif = Image.Exif()
    exif[271] = "a maker"
    picture = Image.fromarray(noise(shape=(64, 64))).convert(mode)
    data = saved(picture, "JPEG", exif=exif, comment=b"a note", progressive=True) + b"tail"
    whole, small = trip(data), trip(data, lossy=True)
    assert (whole.parts.exact, whole.parts.stored, whole.kept.endswith(data)) == (True,) * 3
    assert np.array_equal(whole.values[0][0], shown(data, "L"))
    assert len(small.kept) < 150
    for result in (whole, small):
        changed = result.changed(noise(shape=(64, 64), seed=1))
        assert changed.endswith(b"tail")
        with Image.open(io.BytesIO(changed)) as picture:
            assert (picture.getexif()[271], picture.info["comment"]) == ("a maker", b"a note")
            assert np.array_equal(picture, noise(shape=(64, 64), seed=1))


@pytest.mark.parametrize("format", ["PNG", "JPEG", "BMP", "PPM"])
def test_a_cut_off_picture_is_called_so(trip, format):
    data = saved(Image.fromarray(noise()), format)
    for size in [*range(20, len(data), 37), len(data) - 1]:
        with pytest.raises(InputError, match="cut off") as raised:
            trip(data[:size])
        assert raised.type is InputError
