import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lfgnn.codec.stream.pages.groups import OpenGroup
from lfgnn.collection.manifest import MANIFEST

FAST = ("effort=fast", "json=true")
LFGNN = (sys.executable, "-m", "lfgnn")


@pytest.fixture
def photos(shot, write_shot):
    write_shot(Path("photos/a.LFR"), 1)
    write_shot(Path("photos/trip/a.LFR"), 2)
    write_shot(Path("photos/trip/b.RAW"), 3, raw=True)
    return Path("photos")


def files(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != MANIFEST)
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def statuses(done):
    return {Path(r["input"]).as_posix().split("/", 1)[1]: r["status"] for r in done.records}


def test_a_tree_is_mirrored_and_comes_back(cli, photos):
    done = cli("encode", photos, "output=out", *FAST)
    assert files("out").keys() == {"a.LFR.lfg", "trip/a.LFR.lfg", "trip/b.RAW.lfg"}
    assert [record["verified"] for record in done.records] == [True] * 3
    assert cli("verify", "out").out.splitlines()[-1].endswith("3 done")
    cli("decode", "out", "output=back")
    assert files("back") == files(photos)
    assert set(statuses(cli("decode", "out", "output=back", "json=true")).values()) == {"kept"}


def test_bad_files_are_named_others_are_skipped_and_the_rest_finish(cli, photos):
    (photos / "cut.LFR").write_bytes((photos / "a.LFR").read_bytes()[:9000])
    (photos / "notes.txt").write_text("notes")
    (photos / "loop").symlink_to(photos.absolute())
    Image.new("RGB", (8, 8), "orange").save(photos / "cat.png")
    done = cli("encode", photos, "output=out", "effort=fast", status=1)
    rows = {line.split("photos/")[1].split(":")[0]: line for line in done.out.splitlines()[1:-1]}
    assert rows["cut.LFR"].startswith("failed") and "cut off" in rows["cut.LFR"]
    assert all(rows[name].startswith("skipped") for name in ("notes.txt", "cat.png", "loop"))
    assert done.out.endswith("3 skipped, 3 done, 1 failed\n") and len(files("out")) == 3


def test_a_lossy_run_leaves_its_white_image_lossless(cli, photos, write_shot, small_capture):
    write_shot(white := Path("photos/MOD_0001.RAW"), raw=True, frame=small_capture.white)
    keys = "max_error=3", "effort=live", "white=photos", "output=out", "json=true"
    restores = {Path(r["input"]): r["restores"] for r in cli("encode", "photos", *keys).records}
    assert restores.pop(white) == "bytes" and set(restores.values()) == {"approximation"}


def test_a_warning_names_its_file(cli, photos):
    np.save(photos / "noise.npy", np.random.default_rng(0).integers(0, 256, (40, 40), np.uint8))
    assert "warning: photos/noise.npy: no lenslet grid" in cli("encode", photos, *FAST).err


def test_one_output_for_two_sources_is_caught_before_any_work(cli, photos):
    words = ["shot.LFR", "photos/a.LFR", "photos/trip/a.LFR", "output=out"]
    assert "would both become out/a.LFR.lfg" in cli("encode", *words, status=2).err
    assert not Path("out").exists()


def test_a_folder_with_no_light_field_is_no_success(cli, tmp_path):
    assert "nothing to encode" in cli("encode", tmp_path, status=1).err


@pytest.mark.parametrize("output", ["null", "photos/streams"])
def test_a_second_run_keeps_whole_outputs_and_redoes_broken_ones(cli, photos, output):
    words = ["encode", photos, f"output={output}", *FAST]
    made = sorted(Path(record["output"]) for record in cli(*words).records)
    before, inode = files(photos), made[0].stat().st_ino
    made[1].write_bytes(made[1].read_bytes()[:-5000])
    made[2].write_bytes(b"")
    again = statuses(cli(*words))
    assert again == {"a.LFR": "kept", "trip/a.LFR": "done", "trip/b.RAW": "done"}
    assert files(photos) == before and made[0].stat().st_ino == inode


def test_outputs_of_other_sources_or_settings_are_neither_trusted_nor_replaced(
    cli, photos, write_shot
):
    cli("encode", photos, "output=out", "qp=20", *FAST)
    write_shot(photos / "a.LFR", 9)
    Path("out/trip/a.LFR.lfg").write_text("my notes")
    before = files("out")
    with (photos / "trip" / "b.TXT").open("a") as sidecar:
        sidecar.write("\n")
    assert "another sidecar" in cli("encode", photos, "output=out", "qp=20", *FAST, status=1).err
    write_shot(photos / "trip" / "b.RAW", 3, raw=True)
    errors = cli("encode", photos, "output=out", *FAST, status=1).err
    assert all(why in errors for why in ("another file", "no readable stream", "other settings"))
    assert files("out") == before


def test_a_stream_that_does_not_decode_to_its_source_is_not_written(cli, photos, monkeypatch):
    def faulty(self, chunks, out, *more, decode=OpenGroup.decode):
        decode(self, chunks, out, *more)
        out[0, 7, 7] ^= 1

    monkeypatch.setattr(OpenGroup, "decode", faulty)
    cli("encode", photos, "output=out", *FAST, status=1)
    assert files("out") == {}
    cli("encode", photos, "output=out", "verify=false", *FAST)


def test_after_a_kill_the_same_command_finishes_the_job(cli, photos, write_shot):
    for number in range(4, 16):
        write_shot(photos / f"{number}.LFR", number)
    words = ["encode", str(photos), "output=out", "threads=1", *FAST]
    with subprocess.Popen([*LFGNN, *words], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(Path("out").glob("[0-9]*.lfg")):
            time.sleep(0.005)
        process.kill()
    finished = len(list(Path("out").glob("[0-9]*.lfg")))
    again = list(statuses(cli(*words)).values())
    assert 1 <= finished <= again.count("kept") < 15 == len(files("out"))
    assert len(Path("out", MANIFEST).read_text().splitlines()) == 15
    cli("decode", "out", "output=back")
    assert files("back") == files(photos)


def test_a_full_disk_leaves_no_broken_output(cli, photos):
    cli("encode", "shot.LFR", *FAST)  # So that the limit below meets no compile cache.
    done = subprocess.run(
        [*LFGNN, "encode", photos, "output=out", "verify=false", *FAST],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
    )
    assert done.returncode == 1 and "out/a.LFR.lfg: file too large" in done.stderr
    assert files("out") == {}
