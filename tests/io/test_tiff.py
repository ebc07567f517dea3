import io
import json
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from lfgnn.errors import InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.parts import read_stored
from lfgnn.io.source import describe
from lfgnn.io.stack import Axis

DNG = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
LAYOUT_TAGS = (273, 279, 324, 325)


def noise(*shape, top=4096, dtype="u2", seed=0):
    return np.random.default_rng([seed, *shape]).integers(0, top, shape).astype(dtype)


def tiff(*series, **options):
    """Each series is its samples, or those and its own options."""
    with tifffile.TiffWriter(file := io.BytesIO(), **options) as writer:
        for each in series:
            samples, own = each if isinstance(each, tuple) else (each, {})
            writer.write(samples, **{"photometric": "minisblack"} | own)
    return file.getvalue()


def with_tag(data, page, name, value):
    with tifffile.TiffFile(file := io.BytesIO(data)) as opened:
        opened.pages[page].tags[name].overwrite(value)
    return file.getvalue()


def images(data):
    """Every directory's tags, less those that place its strips, and its samples."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        tops = [page.aspage() for page in file.pages]
        return [
            (
                {t.code: repr(t.value) for t in page.tags if t.code not in LAYOUT_TAGS},
                page.asarray(),
            )
            for top in tops
            for page in (top, *(top.pages or ()))
        ]


def assert_same_images(ours, theirs):
    for (tags, samples), (old_tags, old) in zip(images(ours), images(theirs), strict=True):
        assert (tags, samples.dtype) == (old_tags, old.dtype)
        assert np.array_equal(samples, old)


def random_series(random, compression, order):
    """Samples with options for tifffile, and the pages that they stand for."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    pages, (height, width) = pick(1, 1, 2, 5), pick((5, 7), (5, 7), (16, 32), (37, 21))
    dtype, options = np.dtype(pick("u1", "u2", "u2", "i1", "i2", "u4", "i4")), {}
    low, high = max(np.iinfo(dtype).min, -300), min(np.iinfo(dtype).max, 4095)
    if dtype.kind == "u" and dtype.itemsize < 4 and not compression and order == "<" and pick(0, 1):
        options["bitspersample"] = pick(3, 4, 7) if dtype.itemsize == 1 else pick(10, 12, 14)
        high = (1 << options["bitspersample"]) - 1
    samples = truth = random.integers(low, high + 1, (pages, height, width)).astype(dtype)
    options |= pick({}, {"rowsperstrip": pick(1, 3)}, {"tile": (16, pick(16, 32))})
    style = pick("pages", "pages", "truncate", "planes", "pixels", "rgb", "rgb planes", "volume")
    if style == "truncate" and not options and not compression:
        options["truncate"] = True
    elif style in ("planes", "pixels") and pages > 1:
        options["planarconfig"] = "separate" if style == "planes" else "contig"
        samples = truth if style == "planes" else np.moveaxis(truth, 0, 2)
    elif style.startswith("rgb"):
        apart = style == "rgb planes"
        options |= {"photometric": "rgb", "planarconfig": "separate" if apart else "contig"}
        samples = np.stack([truth] * 3, 1 if apart else 3)
    elif style == "volume" and pages > 1:
        options["volumetric"] = True
        options |= {"tile": (pick(1, 2), 16, 16)} if "tile" in options else {}
    if compression:
        options |= {"compression": pick(compression, compression, None)}
        options |= {"predictor": pick(True, False)} if options["compression"] else {}
    options |= pick({}, {"extratags": [(65000, "s", 0, "x" * int(random.integers(99)), False)]})
    return (samples, options), truth


@pytest.mark.parametrize("seed", range(120))
def test_a_tiff_of_any_layout_comes_back(trip, seed):
    random = np.random.default_rng(seed)
    compression = [None, None, None, None, "zlib", "lzw", "zstd", "packbits"][seed % 8]
    order = "<>"[seed // 8 % 2]
    made = [random_series(random, compression, order) for _ in range(1 + seed % 3)]
    series, truths = zip(*made, strict=True)
    data = tiff(*series, byteorder=order, bigtiff=seed // 16 % 2 == 1)
    result = trip(data + random.bytes(seed % 5))
    assert result.parts.exact == (not any(own.get("compression") for _, own in series))
    assert_same_images(result.back, data)
    pages = sorted(page.tolist() for stack in result.values for page in stack)
    assert pages == sorted(page.tolist() for truth in truths for page in truth)
    with pytest.raises(InputError, match="cut off") as raised:
        trip(data[: random.integers(8, len(data) // 2)])
    assert raised.type is InputError


@pytest.mark.parametrize(
    ("compression", "level"), [("zstd", 1), ("zstd", 9), ("zstd", 19), ("zlib", 12), ("lzma", 1)]
)
def test_a_stack_of_single_strips_comes_back_no_larger(trip, compression, level):
    random = np.random.default_rng(0)
    shot_noise = random.poisson(np.linspace(100, 900, 200), (3, 150, 200))
    own = {"compression": compression, "compressionargs": {"level": level}, "rowsperstrip": 150}
    for pages in (shot_noise, shot_noise * (shot_noise % 29 == 0)):
        data = tiff((pages.astype("u2"), own))
        assert len(trip(data).back) <= 1.01 * len(data)


@pytest.mark.parametrize(
    ("own", "options"),
    [
        ({"truncate": True}, {"imagej": True}),
        ({}, {"imagej": True}),
        ({"truncate": True}, {}),
        ({}, {"ome": True}),
        ({"compression": "zlib"}, {"bigtiff": True}),
    ],
)
def test_no_cut_loses_a_frame_in_silence(trip, caplog, own, options):
    samples = noise(4, 5, 6)
    data, refused = tiff((samples, own), **options), 0
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        directories = [page.offset for page in file.pages]
    for size in range(4, len(data), 13):
        caplog.clear()
        try:
            values = trip(data[:size]).values[0]
        except InputError as error:
            assert "cut off" in str(error)
            assert not isinstance(error, NotRawError)
            refused += 1
            continue
        if size in directories[1:]:  # A writer that crashed leaves just such a file.
            assert np.array_equal(values, samples[: len(values)]) and "never written" in caplog.text
        else:
            assert np.array_equal(values, samples)  # Only padding is lost.
            assert not any(data[size:]) or size > len(data) - 40
    assert refused >= len(data) // 13 - 5


def pointing_to(data, page, place):
    """The file with the directory of `page` pointing to `place` as the next."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        last = file.pages[page].aspage()
    struct.pack_into("<I", data := bytearray(data), last.offset + 2 + 12 * len(last.tags), place)
    return bytes(data)


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {}])
def test_a_file_that_names_more_frames_than_it_has_is_taken_with_a_warning(trip, caplog, options):
    pages = noise(5, 6, 7)
    result = trip(pointing_to(tiff(pages, **options), 2, 0))
    assert result.parts.exact and np.array_equal(result.values[0], pages[:3])
    assert "names 5 frames, and it has 3" in caplog.text


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("text", ["ImageJ=1.49i\nimages=3500\n", '{"shape": [3500, 6, 7]}'])
def test_a_frame_that_keeps_the_count_of_its_stack_is_whole(trip, caplog, compression, text):
    frame = noise(6, 7)
    data = tiff((frame, {"description": text, "metadata": None, "compression": compression}))
    assert np.array_equal(trip(data).values[0], [frame])
    assert "names 3,500 frames, and it has 1" in caplog.text
    for cut in [data[:-1], *[data + frame.tobytes()[:50]] * (not compression)]:
        with pytest.raises(InputError, match="cut off"):
            trip(cut)


def test_real_frames_that_were_split_from_a_stack(trip, data):
    path = data / "real/recordings/split/1.tif"
    result = trip(path)
    assert result.parts.exact and np.array_equal(result.values[0], [tifffile.imread(path, key=0)])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("zeros", [0, 5000])
def test_an_acquisition_whose_writer_crashed_keeps_its_pages(trip, caplog, compression, zeros):
    pages = noise(3, 6, 7)
    data = tiff(*((page, {"metadata": None, "compression": compression}) for page in pages))
    data = pointing_to(data, 2, len(data)) + bytes(zeros)
    result = trip(data)
    assert result.parts.exact and np.array_equal(result.values[0], pages)
    assert "page 3 points to a next one" in caplog.text
    other = noise(3, 6, 7, top=65536)
    assert np.array_equal(tifffile.imread(io.BytesIO(trip(data, lossy=True).changed(other))), other)
    with pytest.raises(InputError, match="cut off"):
        trip(pointing_to(data, 2, len(data) + 100))


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("empty", [[1], [0, 1, 2, 3], [4, 5, 6, 7, 8], range(12)], ids=str)
def test_empty_tiles_are_zeros_and_stay_empty(trip, caplog, compression, empty):
    wanted, own = noise(3, 32, 32), {"tile": (16, 16), "compression": compression}
    data = tiff(*((page, own) for page in wanted))
    for page, tile in (divmod(number, 4) for number in empty):
        wanted[page].reshape(2, 16, 2, 16)[tile // 2, :, tile % 2] = 0
        for name in ("TileOffsets", "TileByteCounts"):  # So tifffile marks a tile that was None.
            values = tifffile.TiffFile(io.BytesIO(data)).pages[page].tags[name].value
            data = with_tag(data, page, name, (*values[:tile], 0, *values[tile + 1 :]))
    result = trip(data)
    assert result.parts.exact and np.array_equal(result.values[0], wanted)
    assert f"{len(empty)} of its strips or tiles are empty" in caplog.text
    (stack,) = read_stored(io.BytesIO(data), "tiff")
    assert all(np.array_equal(stack.page(n).samples, wanted[n]) for n in range(3))
    back = trip(data, lossy=True).changed(wanted // 2)
    assert np.array_equal(tifffile.imread(io.BytesIO(back), key=range(3)), wanted // 2)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (3, 1), (1, 4)])
def test_interleaved_rows_and_columns_are_woven_back(trip, compression, rows, columns):
    mosaic = noise(10, 14)
    apart = np.block([[mosaic[r::rows, c::columns] for c in range(columns)] for r in range(rows)])
    tags = [*DNG, (50975, "H", 1, rows), (52547, "H", 1, columns)]
    own = {"photometric": "cfa", "extratags": tags, "compression": compression, "metadata": None}
    result = trip(tiff((apart, own)))
    assert np.array_equal(result.values[0], [mosaic])
    assert np.array_equal(tifffile.imread(io.BytesIO(result.back)), apart)
    with pytest.raises(InputError, match="SubTileBlockSize"):
        trip(tiff((apart, own | {"extratags": [*DNG, (50974, "H", 2, (2, 2))]})))


@pytest.mark.parametrize(("steps", "varies"), [((8, 8), False), ((2, 14), True)])
def test_the_deltas_of_a_black_level_are_added_to_it(trip, caplog, steps, varies):
    across = [number for step in steps * 2 for number in (step, 2)]
    tags = [(50714, "H", 1, 60), (50715, "2i", 4, across), (50716, "2i", 2, (-1, 1, -1, 1))]
    own = {"photometric": "cfa", "extratags": [*DNG, *tags], "metadata": None}
    assert trip(tiff((noise(2, 4), own))).parts.stacks[0].camera.black == 60 + 4 - 1
    assert ("vary by 6 levels" in caplog.text) == varies


def test_frames_without_directories_end_at_the_next_series(trip, caplog):
    first, second = noise(3, 6, 7), noise(4, 6, 7)
    data = tiff((first, {"truncate": True}), (second, {"truncate": True}))
    for each in (data, data.replace(b"[3, 6, 7]", b"[5, 6, 7]")):
        assert np.array_equal(trip(each).values[0], [*first, *second])
        assert ("names 5 frames, and it has 3" in caplog.text) == (each is not data)
    with pytest.raises(InputError, match=r"cut off.*names 4 frames, and it has 3"):
        trip(data[: -second[0].nbytes])


def test_a_description_that_is_copied_to_every_page_starts_one_series(trip):
    pages, own = noise(3, 6, 7), {"description": '{"shape": [3, 6, 7]}', "metadata": None}
    assert np.array_equal(trip(tiff(*((page, own) for page in pages))).values[0], pages)


def test_the_other_files_of_an_ome_series_are_not_missed(trip, caplog):
    xml = '<OME UUID="a"><Image><Pixels SizeT="4">{}</Pixels></Image></OME>'.format(
        '<TiffData PlaneCount="2"><UUID>a</UUID></TiffData>'
        '<TiffData FirstT="2" PlaneCount="9"><UUID>b</UUID></TiffData>'
    )
    data = tiff((noise(2, 6, 7), {"description": xml, "metadata": None}))
    assert trip(data).parts.stacks[0].pages == 2 and not caplog.text
    trip(data.replace(b'UUID="a"', b'UUID="b"'))
    assert "names 9 frames" in caplog.text


def test_metamorph_stacks_have_one_directory(trip):
    pages, planes = noise(3, 6, 7), (33629, "2I", 3, (1,) * 6, True)
    data = tiff((pages[0], {"metadata": None, "extratags": [planes]})) + pages[1:].tobytes()
    assert np.array_equal(trip(data).values[0], pages)
    with pytest.raises(InputError, match="names 3 frames, and it has 2"):
        trip(data[:-1])


def test_micro_managers_index_must_be_there(trip):
    data = bytearray(b"II*\0" + struct.pack("<III", 32, 54773648, 200).ljust(28, b"\0"))
    tags = {256: 4, 257: 2, 258: 8, 273: 120, 279: 8}
    data += b"\5\0" + b"".join(struct.pack("<HHII", code, 4, 1, v) for code, v in tags.items())
    data = bytes(data.ljust(200, b"\0") + struct.pack("<II", 3453623, 1) + bytes(20))
    assert trip(data).values[0].shape == (1, 2, 4)
    with pytest.raises(InputError, match="Micro-Manager's tables"):
        trip(data[:-1])


def test_frames_in_sub_directories_count_and_other_sizes_make_further_stacks(trip, caplog):
    main, below, small = noise(2, 9, 8), noise(2, 9, 8, seed=1), noise(4, 5, top=99, dtype="u1")
    preview = (noise(4, 4, 3, top=256, dtype="u1"), {"photometric": "rgb", "subfiletype": 1})
    result = trip(tiff(small, (main, {"subifds": 1}), below, preview, noise(9, 8) / 3))
    assert np.array_equal(result.values[0], [main[0], below[0], main[1], below[1]])
    assert np.array_equal(result.values[1], [small])
    assert len(result.values) == 2
    assert "kept as bytes, and not as frames: it has floating-point" in caplog.text
    assert main[0, 0].tobytes() not in result.kept


def test_a_colour_page_among_grey_ones_is_kept_as_bytes(trip, caplog):
    colour = (noise(9, 8, 3), {"photometric": "rgb", "compression": "zlib"})
    result = trip(tiff(colour, noise(5, 5)))
    assert (result.parts.exact, len(result.values)) == (True, 1)
    assert "kept as bytes" in caplog.text
    for planar, shape in (("contig", (9, 8, 3)), ("separate", (3, 9, 8))):
        with pytest.raises(NotRawError, match="colour"):
            trip(tiff((noise(*shape), {"photometric": "rgb", "planarconfig": planar})))


def test_colour_after_a_black_first_page_is_seen(trip):
    samples = noise(2, 9, 8, 3) * np.array([0, 1], "u2")[:, None, None, None]
    with pytest.raises(NotRawError, match="colour"):
        trip(tiff((samples, {"photometric": "rgb"})))


def test_a_palette_is_only_a_way_to_show_the_samples(trip):
    samples, colours = noise(9, 8, top=256, dtype="u1"), noise(3, 256, top=65536)
    result = trip(tiff((samples, {"photometric": "palette", "colormap": colours})))
    assert np.array_equal(result.values[0], [samples])


def test_strips_may_be_shared_overlap_or_lie_in_any_order(trip):
    data = tiff((noise(3, 4, 5), {"rowsperstrip": 2, "metadata": None}))
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        start = file.pages[0].dataoffsets[0]
    for page, offsets in enumerate([(100, 0), (0, 0), (7, 44)]):
        data = with_tag(data, page, "StripOffsets", [start + offset for offset in offsets])
    assert np.array_equal(trip(data).values[0], [samples for _, samples in images(data)])


def test_padding_that_is_not_zero_comes_back(trip):
    samples = noise(17, 19)
    for own in ({"tile": (16, 16)}, {"bitspersample": 13}, {"tile": (16, 16), "bitspersample": 13}):
        data = tiff((samples, own), byteorder=">")
        with tifffile.TiffFile(io.BytesIO(data)) as file:
            start = file.pages[0].dataoffsets[0]
        data = data[:start] + np.random.default_rng(0).bytes(len(data) - start)
        result = trip(data)
        assert np.array_equal(result.values[0][0], images(data)[0][1])
        assert np.array_equal(images(result.changed(samples))[0][1], samples)


def test_bits_in_the_opposite_order(trip):
    samples, order = noise(6, 7), (267, "H", 1, 2, True)  # tifffile does not write tag 266.
    data = tiff((samples, {"extratags": [order]})).replace(b"\x0b\1\3\0\1\0", b"\x0a\1\3\0\1\0")
    assert np.array_equal(trip(data).values[0][0], images(data)[0][1])
    assert not np.array_equal(images(data)[0][1], samples)


def test_pages_in_a_circle_are_damage(trip):
    data = bytearray(tiff((noise(2, 4, 5), {"metadata": None})))
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        last = file.pages[1].aspage()
    struct.pack_into("<I", data, last.offset + 2 + 12 * len(last.tags), 8)
    with pytest.raises(InputError, match="damaged"):
        trip(bytes(data))


def test_bytes_of_no_page_are_kept_and_mentioned(trip, caplog):
    trip(tiff(noise(4, 5)) + bytes(2 << 20))
    assert "belong to no page" in caplog.text


def test_axes_come_from_the_metadata(trip):
    volumes = noise(3, 2, 6, 7)
    notes = {"axes": "TZYX", "unit": "um", "spacing": 2.5, "finterval": 0.1}
    imagej = tiff((volumes, {"metadata": notes, "resolution": (4, 4)}), imagej=True)
    across = [Axis("Y", 6, 0.25, "um"), Axis("X", 7, 0.25, "um")]
    assert trip(imagej).parts.stacks[0].axes == (
        Axis("T", 3, 0.1, "s"),
        Axis("Z", 2, 2.5, "um"),
        *across,
    )
    ome = tiff((volumes, {"metadata": {"axes": "CTYX", "PhysicalSizeX": 0.5}}), ome=True)
    named = (Axis("C", 3), Axis("T", 2), Axis("Y", 6), Axis("X", 7, 0.5, "µm"))
    assert trip(ome).parts.stacks[0].axes == named
    shaped = tiff((volumes, {"metadata": {"axes": "ZCYX"}}))
    assert [axis.name for axis in trip(shaped).parts.stacks[0].axes] == list("ZCYX")
    scaled = tiff((volumes[0, 0], {"resolution": (5000, 5000), "resolutionunit": "centimeter"}))
    assert trip(scaled).parts.stacks[0].axes == (Axis("Y", 6, 2, "µm"), Axis("X", 7, 2, "µm"))
    assert trip(tiff(volumes[0])).parts.stacks[0].axes == ()


@pytest.mark.parametrize("compression", ["tiff_lzw", "tiff_adobe_deflate", "packbits"])
def test_libtiff_reads_what_is_compressed_again(trip, tmp_path, compression):
    samples, exif = noise(40, 50, top=64), Image.Exif()
    exif[315] = "a lab"
    Image.fromarray(samples).save(tmp_path / "in.tif", compression=compression, exif=exif)
    result = trip(tmp_path / "in.tif")
    assert (result.parts.exact, describe(tmp_path / "in.tif")["restores"]) == (False, "samples")
    assert len(result.kept) < 1000
    for data, truth in ((result.back, samples), (result.changed(noise(40, 50)), noise(40, 50))):
        with Image.open(io.BytesIO(data)) as picture:
            assert np.array_equal(picture, truth)
            assert (picture.info["compression"], picture.getexif()[315]) == (compression, "a lab")


def test_what_a_private_tag_points_to_stays_in_its_place(trip):
    pointer = (65000, "I", 1, 0, True)
    data = tiff((noise(2, 30, 40, top=4), {"compression": "zlib", "extratags": [pointer]}))
    data = with_tag(data, 0, 65000, len(data)) + b"secret"
    back = trip(data).changed(noise(2, 30, 40))  # These take more room than the old ones.
    assert back[len(data) - 6 : len(data)] == b"secret"
    assert np.array_equal(tifffile.imread(io.BytesIO(back)), noise(2, 30, 40))


def test_byte_counts_that_outgrow_their_type_get_a_wider_one(trip):
    data = tiff((np.zeros((200, 400), "u2"), {"compression": "zlib", "rowsperstrip": 100}))
    with tifffile.TiffFile(file := io.BytesIO(data)) as opened:
        counts = opened.pages[0].tags["StripByteCounts"]
        counts.overwrite(counts.value, dtype=3)
    wild = noise(200, 400, top=65536)
    assert np.array_equal(tifffile.imread(io.BytesIO(trip(file.getvalue()).changed(wild))), wild)


def test_a_byte_count_that_reaches_into_tags_loses_none(trip):
    data = tiff((noise(2, 6, 7), {"compression": "lzw"}))
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        data = with_tag(data, 0, "StripByteCounts", file.pages[0].databytecounts[0] + 60)
    assert trip(data).parts.stored


def test_a_lossy_compression_is_never_done_again(trip):
    data = tiff((noise(16, 24, top=256, dtype="u1"), {"compression": "jpeg"}))
    other = noise(16, 24, top=256, dtype="u1", seed=1)
    whole, small = trip(data), trip(data, lossy=True)
    assert (whole.parts.stored, whole.parts.exact, small.parts.stored) == (True, True, False)
    for result in (whole, small):
        assert np.array_equal(tifffile.imread(io.BytesIO(result.changed(other))), other)


@pytest.mark.parametrize("components", [1, 2])
def test_a_dng_in_lossless_jpeg(trip, components):
    samples = noise(32, 32)
    tiles = samples.reshape(2, 16, 2, 16).swapaxes(1, 2).reshape(4, 16, -1, components)
    coded = (imagecodecs.jpeg8_encode(t.copy(), lossless=True, bitspersample=16) for t in tiles)
    own = {"shape": (32, 32), "dtype": "u2", "tile": (16, 16), "compression": "zlib"}
    data = tiff((map(bytes, coded), own | {"photometric": "cfa", "extratags": DNG}))
    result = trip(data := with_tag(data, 0, "Compression", 7))
    assert (result.parts.format, result.parts.stored) == ("dng", False)
    assert np.array_equal(result.values[0], [samples])
    assert_same_images(result.back, data)


@pytest.mark.parametrize("own", [{"bitspersample": 12}, {"compression": "zlib"}])
def test_changed_samples_lose_their_digest_and_nothing_else(trip, own):
    digests = [(50972, "B", 16, b"0123456789abcdef"), (51111, "B", 16, b"fedcba9876543210")]
    tags = [*DNG, *digests, (34855, "H", 1, 400), (51200, "s", 0, "after them")]
    data = tiff((noise(6, 8), own | {"photometric": "cfa", "extratags": tags}))
    result = trip(data)
    assert_same_images(result.back, data)
    changed = result.changed(np.full((6, 8), 5000, "u2"))
    ((tags, samples),), ((old_tags, _),) = images(changed), images(data)
    assert tags == {code: value for code, value in old_tags.items() if code not in (50972, 51111)}
    assert (samples == (4095 if "bitspersample" in own else 5000)).all()
    assert b"0123456789" not in changed


def test_changed_samples_lose_omes_digests(trip):
    xml = f"<OME><Plane TheT='0'><HashSHA1>{'ab' * 20}</HashSHA1></Plane></OME>"
    result = trip(tiff((noise(4, 5), {"description": xml, "metadata": None})))
    with tifffile.TiffFile(io.BytesIO(result.changed(noise(4, 5)))) as file:
        assert "".join(file.pages[0].description.split()) == "<OME><PlaneTheT='0'></Plane></OME>"


def test_each_pages_own_tags_come_back(trip):
    def page(number):
        record = (51123, "s", 0, json.dumps({"ElapsedTime-ms": 250 * number}), False)
        own = {"datetime": f"2024:03:05 10:00:0{number}", "extratags": [record], "metadata": None}
        return noise(6, 7, seed=number), own | {"compression": "lzw"}

    data = tiff(*map(page, range(3)))
    assert_same_images(trip(data).back, data)


@pytest.mark.parametrize(
    ("tag", "value", "cause"),
    [("Compression", 12345, "compression 12345"), ("ImageWidth", 0, "no samples")],
)
def test_an_unreadable_image_is_kept_beside_others_and_fails_alone(trip, tag, value, cause):
    page = (noise(6, 7), {"metadata": None})
    assert trip(with_tag(tiff(page, page), 1, tag, value)).parts.stacks[0].pages == 1
    with pytest.raises(InputError, match=cause) as raised:
        trip(with_tag(tiff(page), 0, tag, value))
    assert raised.type is InputError


def test_ome_planes_in_one_file_each_are_whole(trip, caplog):
    each = "".join(f'<TiffData FirstT="{n}"><UUID>{n}</UUID></TiffData>' for n in range(3))
    xml = '<OME UUID="0"><Image><Pixels SizeT="3">{}</Pixels></Image></OME>'
    assert trip(tiff((noise(6, 7), {"description": xml.format(each), "metadata": None})))
    assert not caplog.text
    trip(tiff((noise(6, 7), {"description": xml.format("<TiffData/>"), "metadata": None})))
    assert "names 3 frames, and it has 1" in caplog.text


def test_samples_deeper_than_the_tags_say_are_damage(trip):
    data = tiff((noise(6, 8), {"compression": "zlib", "predictor": True}))
    with pytest.raises(InputError, match="exceed the 12 bits"):
        trip(with_tag(data, 0, "BitsPerSample", 12))


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits"])
def test_libtiffs_pages_fit_where_they_were(trip, compression):
    first, *others = (Image.fromarray(page) for page in noise(4, 150, 203, top=1024) << 6)
    options = {"save_all": True, "append_images": others, "compression": compression}
    first.save(file := io.BytesIO(), "TIFF", **options)
    assert len(trip(file.getvalue()).back) == len(file.getvalue())
