import hashlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import lfgnn

STREAM = Path("shot.LFR.lfg")
LOADERS = {"npy": np.load, "tif": tifffile.imread, "PNG": lambda path: np.array(Image.open(path))}


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 0x10
    path.write_bytes(data)


def test_the_source_comes_back_under_its_name_and_nothing_else_is_left(cli, shot):
    original = shot.read_bytes()
    (made,) = cli("encode", shot, "json=true").records
    assert (made["codec"], made["bytes"]) == ("archive", STREAM.stat().st_size)
    assert made["bps"] == 8 * made["bytes"] / (192 * 240)
    assert "exists" in cli("decode", STREAM, status=1).err
    shot.unlink()
    assert "byte for byte" in cli("decode", STREAM).out
    assert shot.read_bytes() == original
    assert "ok" in cli("verify", STREAM).out
    source, stream = cli("info", shot, STREAM, "json=true").records
    assert source["restores"] == stream["restores"] == "bytes"
    assert stream["source_sha256"] == hashlib.sha256(original).hexdigest()
    assert "archive, lossless" in cli("info", STREAM).out
    assert sorted(Path().iterdir()) == [shot, STREAM]


@pytest.mark.parametrize("ending", LOADERS)
def test_an_output_named_as_a_picture_gets_the_mosaic(cli, shot, small_capture, ending):
    cli("encode", shot, "effort=fast")
    cli("decode", STREAM, f"output=mosaic.{ending}")
    assert np.array_equal(LOADERS[ending](f"mosaic.{ending}"), small_capture.frame.samples)


def test_a_misnamed_container_is_still_restored(cli, shot):
    cli("encode", shot.rename("shot.png"), "effort=fast")
    cli("decode", "shot.png.lfg", "output=back/")
    assert Path("back/shot.png").read_bytes() == Path("shot.png").read_bytes()


def test_an_output_whose_name_hides_its_format_gets_a_warning(cli, shot, caplog):
    cli("encode", shot.rename("shot.bin"), "effort=fast")
    for name, warned in {"a.jpg": True, "a": True, "a.lfp": False, "a.bin": False}.items():
        done = cli("decode", "shot.bin.lfg", f"output={name}")
        assert (f"{name} has the source's format, lytro" in done.err) == warned
        assert Path(name).read_bytes() == Path("shot.bin").read_bytes()
    lfgnn.restore("shot.bin.lfg", "b.dng")
    assert "b.dng has the source's format" in caplog.text


def test_the_table_marks_what_does_not_come_back_byte_for_byte(cli, shot, small_capture):
    Image.fromarray(small_capture.frame.samples).save("mosaic.png")
    for state in ("done", "kept"):
        _, png, lytro, total = cli("encode", ".", "effort=live", "output=out").out.splitlines()
        assert "not the same bytes" in png and lytro.endswith("shot.LFR")
        assert total.endswith(f"2 {state}; 1 not byte for byte")


def test_info_describes_the_frames_in_a_folder(cli, shot, write_shot):
    write_shot(Path("deep/a.RAW"), raw=True)
    Path("notes.txt").write_text("notes")
    done = cli("info", ".", "json=true")
    assert [record["input"] for record in done.records] == ["deep/a.RAW", "shot.LFR"]
    assert "notes.txt is left out" in done.err and "a.TXT" not in done.err
    Path("empty").mkdir()
    assert "holds no camera file" in cli("info", "empty", status=1).err
    shot.write_bytes(shot.read_bytes()[:1000])
    assert "cut off" in cli("info", ".", status=1).err


def test_a_raw_file_comes_back_with_its_sidecar(cli, shot, write_shot):
    cli("encode", write_shot(Path("a.RAW"), raw=True), "effort=fast")
    cli("decode", "a.RAW.lfg", "output=back/b.RAW")
    for ending in ("RAW", "TXT"):
        assert Path(f"back/b.{ending}").read_bytes() == Path(f"a.{ending}").read_bytes()
    Path("a.RAW").unlink()
    cli("decode", "a.RAW.lfg")  # The same sidecar is no obstacle, but another one is.
    Path("c.TXT").write_text("notes")
    cli("decode", "a.RAW.lfg", "output=c.RAW", status=1)
    assert not Path("c.RAW").exists() and Path("c.TXT").read_text() == "notes"


def test_a_view_and_a_region(cli, shot, small_capture):
    cli("encode", shot, "codec=intra_lglt")
    (view,) = cli("decode", STREAM, "view=[1, -2]", "json=true").records
    assert np.array_equal(tifffile.imread(view["output"]), lfgnn.open(STREAM).view(1, -2))
    assert view["bytes_read"] < STREAM.stat().st_size / 3
    cli("decode", STREAM, "region=[3,5,20,30]", "output=part.npy")
    assert np.array_equal(np.load("part.npy"), small_capture.frame.samples[3:23, 5:35])
    assert ".npy" in cli("decode", STREAM, "view=[0,0]", "output=x.lfr", status=2).err


def test_the_display_domain_says_that_it_loses_information(cli, shot):
    done = cli("encode", shot, "domain=display", "codec=intra_lglt")
    assert "loses information" in done.err and "lossless" not in done.out
    assert cli("info", STREAM, "json=true").records[0]["restores"] == "approximation"
    cli("decode", STREAM)
    assert tifffile.imread("shot.LFR.tif").dtype == np.uint8


def test_a_lossy_container_is_a_valid_one(cli, shot, small_capture):
    assert "sensor noise: variance" in cli("encode", shot, "noise=1", "effort=fast").out
    cli("decode", STREAM, "output=lossy.lfr")
    assert "SHA-1" not in cli("encode", "lossy.lfr", "effort=fast").err
    assert np.array_equal(lfgnn.read("lossy.lfr").samples, lfgnn.read(STREAM).samples)


def test_outputs_and_sources_are_kept(cli, shot):
    original = shot.read_bytes()
    STREAM.write_bytes(b"mine")
    assert "overwrite=true" in cli("encode", shot, status=1).err
    assert STREAM.read_bytes() == b"mine"
    cli("encode", shot, "overwrite=true", "effort=fast")
    cli("encode", shot, f"output={shot}", "overwrite=true", status=1)
    cli("decode", STREAM, f"output={STREAM}", "overwrite=true", status=1)
    assert shot.read_bytes() == original
    cli("verify", STREAM)


@pytest.mark.parametrize("command", ["encode", "decode", "verify", "info"])
@pytest.mark.parametrize("content", [None, b"", b"some text", b"\x89LFG\r\n\x1a\n\x01"])
def test_a_missing_or_foreign_file_gets_a_line_that_names_it(cli, shot, command, content):
    if content is not None:
        Path("odd.lfg").write_bytes(content)
    before = sorted(Path().iterdir())
    done = cli(command, "odd.lfg", "json=true", status=1)
    assert done.err.startswith("error: odd.lfg: ") and len(done.err.splitlines()) == 1
    assert done.records[0]["status"] == "failed" and sorted(Path().iterdir()) == before


@pytest.mark.parametrize("at", [0, 9, 60, -40, -1])
def test_damage_outside_the_chunks_is_mended_and_fails_verify(cli, shot, at):
    cli("encode", shot, "effort=fast")
    flip(STREAM, at)
    assert "still decodes exactly" in cli("verify", STREAM, status=1).err
    assert "damaged" in cli("decode", STREAM, "output=back.lfr").err
    assert Path("back.lfr").read_bytes() == shot.read_bytes()


def test_salvage_writes_what_is_left_and_lists_the_rest(cli, shot, small_capture):
    cli("encode", shot, "codec=intra_lglt")
    flip(STREAM, STREAM.stat().st_size * 2 // 3)
    cli("decode", STREAM, "output=back.lfr", status=1)
    assert not Path("back.lfr").exists()
    done = cli("decode", STREAM, "output=back.lfr", "salvage=true", "json=true", status=1)
    (lost,) = done.records[0]["lost"]
    assert lost.startswith("view [") and lost in done.err
    assert 0.98 < np.mean(lfgnn.read("back.lfr").samples == small_capture.frame.samples) < 1


def test_salvage_without_the_metadata_gives_the_mosaic(cli, shot, small_capture):
    cli("encode", shot, "effort=fast")
    with lfgnn.open(STREAM) as reader:
        flip(STREAM, STREAM.read_bytes().index(reader.directory.of_block(0).container.chunk(0)) + 9)
    assert "metadata" in cli("decode", STREAM, "salvage=true", status=1).err
    assert np.array_equal(tifffile.imread("shot.LFR.tif"), small_capture.frame.samples)


def test_a_measured_container_restores_to_its_published_hash(cli, data, tmp_path):
    source = data / "remosaicked" / "test" / "totoro.lfp"
    words = ["encode", source, f"output={tmp_path}", "effort=fast", "verify=true", "json=true"]
    (made,) = cli(*words).records
    assert made["samples_sha256"] in (data / "remosaicked" / "truth.json").read_text()
    cli("decode", made["output"])
    assert (tmp_path / source.name).read_bytes() == source.read_bytes()
