import hashlib
import json
import re
from dataclasses import replace

import imageio.v2 as imageio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfgnn.errors import InputError
from lfgnn.io.formats import FileBytes, NotRawError, wrap
from lfgnn.io.lytro import container
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import describe, read_source, restore


@pytest.mark.parametrize(("bits", "old"), [(10, False), (10, True), (12, True)])
def test_both_layouts_are_read_whatever_the_name(lytro, tmp_path, bits, old):
    samples = lytro.samples(bits)
    path = tmp_path / "a & b.JPG"
    path.write_bytes(lytro.container(lytro.sections(lytro.payloads(samples, bits, old, 12), old)))
    frame = read_source(path).frame
    assert np.array_equal(frame.samples, samples)
    assert (frame.bits, frame.bayer, frame.camera.black) == (bits, "grbg", 64)
    assert (frame.camera.serial, frame.camera.gains) == ("12", (1.5, 1, 1.25))
    assert frame.camera.colour_matrix == (2, -1, 0, 0, 1, 0, 0, -1, 2)
    assert describe(path).items() >= {"width": 8, "height": 6, "restores": "bytes"}.items()


@given(st.randoms(), st.binary(max_size=40), st.sampled_from([b"\0", b"\xaa", b""]))
def test_odd_containers_come_back_byte_for_byte(lytro, random, trailing, pad):
    samples = lytro.samples(shape=(40, 60))
    sections = lytro.sections(lytro.payloads(samples), pad=pad)
    sections += [*random.sample(sections, 2), lytro.section(b"unknown", b"X"), lytro.section(b"")]
    random.shuffle(sections)
    data = lytro.container(sections) + trailing
    source = container.take_apart(data)[1]
    assert np.array_equal(source.frame.samples, samples)
    assert container.write(source, lossy=False) == data
    assert lytro.packed(samples)[:100] not in source.wrapper


def test_only_the_size_is_needed(lytro):
    samples = lytro.samples(12)
    metadata = lytro.text({"image": {"width": 8, "height": 6, "color": 7}, "devices": []})
    sections = lytro.sections({"image": lytro.packed(samples, 12), "metadata": metadata})
    frame = container.take_apart(lytro.container(sections))[1].frame
    assert np.array_equal(frame.samples, samples)
    assert (frame.bits, frame.bayer, frame.camera.gains) == (12, "none", None)


def test_an_embedded_white_image_is_a_frame(lytro):
    white = lytro.samples(seed=1)
    payloads = lytro.payloads(lytro.samples()) | {"modulationData": lytro.packed(white)}
    data = lytro.container(lytro.sections(payloads))
    source = container.take_apart(data)[1]
    assert np.array_equal(source.white.samples, white)
    assert lytro.packed(white) not in source.wrapper
    assert container.write(source, lossy=False) == data


def test_a_wrong_hash_is_reported_and_kept(lytro, caplog):
    data = bytearray(lytro.container(lytro.sections(lytro.payloads(lytro.samples()))))
    data[120] ^= 1
    assert container.write(container.take_apart(data)[1], lossy=False) == data
    assert "does not match its SHA-1" in caplog.text


def test_changed_samples_give_the_container_that_a_camera_would_write(lytro):
    before, after = (
        lytro.container(lytro.sections(lytro.payloads(lytro.samples(seed=seed)))) for seed in (0, 1)
    )
    source = container.take_apart(before)[1]
    changed = replace(source, frame=replace(source.frame, samples=lytro.samples(seed=1)))
    assert container.write(changed, lossy=True) == after


def test_imageio_opens_a_lossy_f01_file(lytro, tmp_path, restored):
    payloads = lytro.payloads(lytro.samples(12), 12, old=True)
    payloads["image"] = bytes(3280 * 3280 * 3 // 2)
    payloads["metadata"] = lytro.text(lytro.metadata((3280, 3280), 12, old=True))
    *data, contents = lytro.sections(payloads, old=True)
    source = container.take_apart(lytro.container([contents, *data]))[1]
    source.frame.samples[5, 7] = 4095
    restored(source, tmp_path / "lossy.lfp", lossy=True)
    assert np.argwhere(imageio.imread(tmp_path / "lossy.lfp", "lytro-lfp")).tolist() == [[5, 7]]


def test_every_cut_through_a_needed_section_is_an_error_and_no_skip(lytro):
    data = lytro.container(lytro.sections(lytro.payloads(lytro.samples()))).rstrip(b"\0")
    for size in range(8, len(data), 7):
        with pytest.raises(InputError, match="cut off") as raised:
            container.take_apart(data[:size])
        assert not isinstance(raised.value, NotRawError)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        ({"width": 12}, "not 12×6 samples"),
        ({"width": 10**9, "height": 10**9}, "over the limit"),
        ({"width": -8}, "image.width"),
        ({"height": None}, "image.height"),
        ({"pixelPacking": {"bitsPerPixel": 11}}, "11 bits"),
    ],
)
def test_invalid_metadata_is_named(lytro, image, cause):
    metadata = lytro.metadata()
    metadata["image"] |= image
    payloads = lytro.payloads(lytro.samples()) | {"metadata": lytro.text(metadata)}
    with pytest.raises(InputError, match=cause):
        container.take_apart(lytro.container(lytro.sections(payloads)))


def test_the_section_count_is_limited(lytro):
    with pytest.raises(InputError, match="sections, over the limit"):
        container.take_apart(lytro.container([lytro.section(b"")] * 65537))


@pytest.mark.parametrize(
    "wrapper",
    [b"", b"{", wrap({"mosaics": [1]}, [b"", b""]), wrap({"mosaics": [0]}), b'{"sizes":[9]}\n'],
)
def test_an_invalid_wrapper_is_refused(small_capture, wrapper):
    with pytest.raises(InputError):
        restore(replace(lytro_source(small_capture.frame), wrapper=wrapper), "out.lfr")


def test_a_new_container_keeps_the_camera(small_capture):
    frame = lytro_source(small_capture.frame).frame
    wanted = small_capture.frame.camera
    assert frame.camera.lenslets == pytest.approx(wanted.lenslets)
    assert replace(frame.camera, lenslets=wanted.lenslets) == wanted
    assert np.array_equal(frame.samples, small_capture.frame.samples)


def test_measured_files_have_their_samples_and_come_back(data, tmp_path, restored):
    folder = data / "remosaicked"
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        path = folder / re.sub(r"(MOD_\d+)", r"\1.RAW", name)
        source = read_source(path)
        assert hashlib.sha256(source.frame.samples).hexdigest() == truth["samples_sha256"]
        assert source.frame.camera.serial == truth["serial"]
        assert source.frame.camera.lenslets[0] == pytest.approx(truth["pitch"], abs=1e-4)
        assert restored(source, tmp_path / "out") == path.read_bytes()


@pytest.mark.parametrize("name", ["IMG_0001-stk.lfp", "IMG_0002-dm.lfp"])
def test_processed_files_are_called_so(data, name):
    with pytest.raises(NotRawError, match="processed Lytro file"):
        read_source(data / "real" / "containers" / name)


def test_a_file_that_shrinks_while_it_is_read_is_an_error(lytro, tmp_path):
    """Through a memory map, this would kill the process. A header lies across two windows."""
    sections = lytro.sections(lytro.payloads(lytro.samples(shape=(128, 128))))
    (path := tmp_path / "a.lfr").write_bytes(lytro.container([bytes(16_381), *sections]))
    data = FileBytes(path)
    assert container.take_apart(data)[0].shape == (128, 128)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="became shorter"):
        container.take_apart(data)
