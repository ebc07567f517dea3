"""The files that the reader in C gives back, against the originals and against lfgnn's own."""

import hashlib
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest
import tifffile

import lfgnn
from fuzz import image_samples
from lfgnn.codec.stream.layout import Container, assemble
from tests.io.conftest import Lytro
from tests.io.test_tiff import DNG, noise, random_series, tiff, with_tag

PINNED = Path(__file__).parents[1] / "pinned"
SAMPLE_HASHES = json.loads((PINNED / "hashes.json").read_text())
FILE_HASHES = json.loads((PINNED / "files" / "hashes.json").read_text())


def sha256(data):
    return hashlib.sha256(data).hexdigest()


@pytest.fixture
def encode(tmp_path):
    """The stream of a file with these bytes."""

    def run(content, name="source", **keys):
        (tmp_path / name).write_bytes(content)
        return lfgnn.encode(lfgnn.read(tmp_path / name), **{"effort": "live"} | keys, threads=1)

    return run


@pytest.fixture
def comes_back(unlfg, encode, tmp_path):
    """A file comes back as it was, and from a lossy stream as lfgnn gives it."""

    def check(content, name="source"):
        assert unlfg.restored(encode(content, name), name) == content
        lossy = encode(content, name, max_error=9)
        lfgnn.restore(lossy, tmp_path / "back", overwrite=True)
        back = (tmp_path / "back").read_bytes()
        assert unlfg.restored(lossy) == back
        return back

    return check


@pytest.mark.parametrize(
    "path", sorted(PINNED.rglob("*.lfg")), ids=lambda path: str(path.relative_to(PINNED))
)
def test_a_pinned_stream(request, path):
    with lfgnn.open(path) as reader:
        header = reader.header
        engines = (
            {group.engine for group in reader.directory.of_page(0).groups}
            if header.coded
            else set()
        )
    is_large = math.prod(header.frame.shape) > 20_000  # The sanitisers would take a minute.
    unlfg = request.getfixturevalue("optimised_unlfg" if is_large else "unlfg")
    if engines & {"lifting", "layered"}:
        assert f"codec={header.codec}," in unlfg("--samples", path, "out", status=1)
        return
    if header.source.exact:
        expected = FILE_HASHES.get(path.stem, bytes(header.source.sha256).hex())
        assert sha256(unlfg.restored(path)) == expected
        assert "intact" in unlfg("--verify", path)
    elif path.stem in FILE_HASHES:
        assert "compressed anew" in unlfg(path, "out", status=1)
    if header.coded:
        expected = SAMPLE_HASHES.get(path.name, bytes(header.frame.sha256).hex())
        assert sha256(unlfg.samples(path)) == expected
    else:
        assert "restore that file" in unlfg("--samples", path, "out", status=1)


@pytest.mark.parametrize("seed", range(40))
def test_a_tiff_of_any_layout(comes_back, seed):
    random, order = np.random.default_rng(seed), "<>"[seed % 4 == 3]
    series = [random_series(random, None, order)[0] for _ in range(1 + seed % 3)]
    comes_back(tiff(*series, byteorder=order, bigtiff=seed % 5 == 0) + random.bytes(seed % 2))


@pytest.mark.parametrize("number", range(len(image_samples.files())))
def test_a_small_file_of_each_kind(unlfg, encode, tmp_path, number):
    content = image_samples.files()[number]
    assert unlfg.restored(encode(content, exact=True)) == content
    lossy = encode(content, max_error=9)
    if b"codings" in (kept := lfgnn.open(lossy).wrapper()) or b'"spans"' not in kept:
        assert "--samples" in unlfg(lossy, "out", status=1)
    else:
        lfgnn.restore(lossy, tmp_path / "back")
        assert unlfg.restored(lossy) == (tmp_path / "back").read_bytes()


def test_padding_and_mirrored_bits(comes_back):
    data = bytearray(tiff((noise(5, 7), {"bitspersample": 12, "extratags": [(267, "H", 1, 2)]})))
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        data[file.pages[0].dataoffsets[0] + 10] |= 0x0B
        place = file.pages[0].tags[267].offset
    comes_back(bytes(data))
    data[place] = 266 % 256  # FillOrder, which tifffile does not write.
    comes_back(bytes(data))


def test_grey_with_an_opaque_alpha(comes_back):
    pixels = np.dstack([noise(5, 7)] * 3 + [np.full((5, 7), 65535, np.uint16)])
    comes_back(tiff((pixels, {"photometric": "rgb"})))


def test_strips_in_any_order(comes_back):
    data = tiff((noise(70, 4, 6), {"rowsperstrip": 2}))
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        first, last = file.pages[0].dataoffsets, file.pages[69].dataoffsets
    comes_back(with_tag(with_tag(data, 0, "StripOffsets", last), 69, "StripOffsets", first[::-1]))


def test_a_lossy_dng_loses_its_digest(comes_back):
    digest = bytes(range(200, 216))
    tags = [*DNG, (50972, "B", 16, digest)]
    assert digest not in comes_back(
        tiff((noise(20, 24), {"photometric": "cfa", "extratags": tags}))
    )


@pytest.mark.parametrize("word", ["u1", "i1", ">u2", "i2", "u4", ">i8", "u8", "f4", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_an_array_of_several_groups(comes_back, word, order):
    array = noise(5, 3, 5, 6, 7, top=200, dtype="i8") - 100 * (np.dtype(word).kind == "i")
    np.save(file := io.BytesIO(), array.astype(word, order))
    comes_back(file.getvalue())


def test_floats_in_a_tiff_of_pages(unlfg, encode):
    numbers = noise(3, 20, 24, top=99).astype("f4") - 50
    unlfg("--pages", "1:3", encode(tiff(numbers)), "out.tif")
    pages = tifffile.imread(unlfg.folder / "out.tif")
    assert pages.dtype == "i4" and np.array_equal(pages, numbers[1:])


@pytest.mark.parametrize("word", ["f4", "f8"])
@pytest.mark.parametrize("lowest", [-(2**24), -20, 2**24 - 41])
def test_counts_in_floating_point(comes_back, word, lowest):
    np.save(file := io.BytesIO(), (lowest + np.arange(42).reshape(6, 7)).astype(word))
    comes_back(file.getvalue())


def test_kept_bytes_of_several_blocks(comes_back):
    note = np.random.default_rng(0).bytes(1 << 20) + bytes(1 << 20)
    comes_back(tiff((noise(3, 9, 8), {"extratags": [(65000, "B", len(note), note, True)]})))


@pytest.mark.parametrize(("bits", "old"), [(10, False), (12, True)])
def test_a_lytro_container_with_a_white_image(comes_back, bits, old):
    lytro = Lytro()
    frame, white = (lytro.samples(bits, (12, 16), seed) for seed in (0, 1))
    payloads = lytro.payloads(frame, bits, old) | {"modulationData": lytro.packed(white, bits)}
    sections = lytro.sections(payloads, old)
    lossy = comes_back(lytro.container([*sections, sections[0]]))
    assert lytro.name(payloads["image"]).encode() not in lossy


@pytest.mark.parametrize(
    "names",
    [
        ["x.RAW", "x.TXT"],
        ["x.y.raw", "x.y_metadata.json", "x.y_private_metadata.json"],
        ["x_imageRef0.raw", "x_metadataRef1.json", "x_privateMetadataRef2.json"],
        ["data.C.9__MOD_0007.RAW", "data.C.10__MOD_0007.TXT"],
    ],
    ids=lambda names: names[0],
)
def test_a_raw_frame_gets_its_sidecars(unlfg, encode, tmp_path, names):
    lytro, (name, *sidecars) = Lytro(), names
    files = {each: lytro.text(lytro.metadata() | {"name": each}) for each in sidecars}
    for each, text in files.items():
        (tmp_path / each).write_bytes(text)
    unpacked = lytro.samples().astype("<u2").tobytes()
    files[name] = unpacked if "Ref" in name else lytro.packed(lytro.samples()) + b"tail"
    unlfg(stream := encode(files[name], name), name)
    assert unlfg.files() == files
    (unlfg.folder / name).unlink()
    unlfg(stream, name)  # Sidecars that are there already are no obstacle,
    (unlfg.folder / name).unlink()
    (unlfg.folder / sidecars[0]).write_text("mine")
    assert "exists" in unlfg(stream, name, status=1)  # but other files are.


def forged(stream, change):
    """The stream of one segment, after `change` has had its header and its kept bytes."""
    header, chunks = (container := Container(stream)).document, range(1, container.chunk_count)
    kept = change(header, lfgnn.open(stream).wrapper())
    header["source"]["kept"] = len(kept)
    return b"".join(assemble(header, [b"\0" + kept, *map(container.chunk, chunks)]))


def test_a_stream_cannot_steer_where_a_sidecar_goes(unlfg, encode, tmp_path):
    lytro = Lytro()
    (tmp_path / "x.TXT").write_bytes(lytro.white_sidecar())
    stream = encode(lytro.packed(lytro.samples()), "x.RAW")
    for ending in (b"/../x.TXT", b"1__/x.TXT", b".sh", b"_metadataRef/.json"):
        bad = forged(stream, lambda _, kept, new=ending: kept.replace(b".TXT", new, 1))
        assert "invalid in its sidecars" in unlfg(bad, "x.RAW", status=1)


def test_the_file_must_match_its_hash(unlfg, encode):
    stream = forged(encode(tiff(noise(9, 8)) + b"tail"), lambda _, kept: kept[:-1] + b"!")
    assert "does not match the original's hash" in unlfg(stream, "out", status=1)
    assert "does not match the original's hash" in unlfg("--verify", stream, status=1)


@pytest.mark.parametrize(
    ("word", "written"),
    [("u1", "u1"), ("u2", "u2"), ("i1", "i1"), ("i2", "i2"), ("u4", "u4"), ("i8", "i4")],
)
def test_pages_as_a_tiff(unlfg, encode, word, written):
    pages = noise(70, 5, 7, top=200, dtype="i8") - 100 * (np.dtype(word).kind == "i")
    np.save(file := io.BytesIO(), pages.astype(word))
    stream = encode(file.getvalue())
    for text, expected in ((":", pages), ("60:67", pages[60:67]), ("69:", pages[69])):
        unlfg("--pages", text, stream, "pages.tif")
        array = tifffile.imread(io.BytesIO(unlfg.take()["pages.tif"]))
        assert array.dtype == written and np.array_equal(array, expected)
    assert "only the pages 0:70" in unlfg("--pages", "0:71", stream, "pages.tif", status=2)
