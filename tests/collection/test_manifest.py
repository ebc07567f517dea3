"""The manifest, with `sha256sum` as its judge."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lfgnn.cli import console
from lfgnn.cli.main import main
from lfgnn.codec.stream.pages.groups import OpenGroup
from lfgnn.collection import encode
from lfgnn.collection.manifest import MANIFEST, Entry, Manifest

pytestmark = pytest.mark.skipif(not shutil.which("sha256sum"), reason="sha256sum is absent")

ENCODE = ("encode", "data", "output=o", "others=copy", "effort=live", "threads=1")
DECODE = ("decode", "o", "output=back", "others=copy")
ALL = ["a.LFR.lfg", "notes.txt", "trip/b.LFR.lfg"]


@pytest.fixture(autouse=True)
def sources(shot, write_shot):
    write_shot(Path("data/a.LFR"), 1)
    write_shot(Path("data/trip/b.LFR"), 2)
    Path("data/notes.txt").write_text("larva 3")


def checked(folder="o"):
    """What `sha256sum` says of each line."""
    done = subprocess.run(
        ["sha256sum", "--strict", "-c", MANIFEST], cwd=folder, capture_output=True
    )
    assert b"improperly" not in done.stderr
    return dict(os.fsdecode(line).rsplit(": ", 1) for line in done.stdout.split(b"\n")[:-1])


def flip(name, at=-2000):
    data = bytearray(Path(name).read_bytes())
    data[at] ^= 1
    Path(name).write_bytes(data)


HARMS = {
    "a.LFR.lfg": lambda: shutil.copy("o/trip/b.LFR.lfg", "o/a.LFR.lfg"),
    "notes.txt": lambda: flip("o/notes.txt", 0),
    "trip/b.LFR.lfg": lambda: shutil.rmtree("o/trip"),
}


@pytest.mark.parametrize("name", HARMS)
def test_a_swapped_changed_or_missing_file_fails_alone_and_no_later_run_hides_it(cli, name):
    cli(*ENCODE)
    assert checked() == dict.fromkeys(ALL, "OK")
    HARMS[name]()
    shutil.rmtree("data/trip")
    Path("data/later.txt").touch()
    cli(*ENCODE, status=int(name != "trip/b.LFR.lfg"))
    assert [each for each, verdict in checked().items() if verdict != "OK"] == [name]
    for words in (("verify", "o"), DECODE, DECODE[:2]):
        records = cli(*words, "json=true", status=1).records
        assert [r["input"] for r in records if r["status"] == "failed"] == [f"o/{name}"]
        assert len(records) == 4
    assert not Path("back", name.removesuffix(".lfg")).exists()


def test_a_part_of_an_archive_is_held_to_its_manifest(cli, monkeypatch):
    cli(*ENCODE)
    assert "ok" in cli("verify", "o/notes.txt").out
    HARMS["a.LFR.lfg"]()
    cli("verify", "o/trip")
    for command in ("verify", "decode"):
        assert "differs from its hash" in cli(command, "o/a.LFR.lfg", status=1).err
    assert not Path("o/a.LFR").exists()
    cli("decode", "o/a.LFR.lfg", "salvage=true", status=1)
    assert Path("o/a.LFR").read_bytes() == Path("data/trip/b.LFR").read_bytes()
    Path("o/trip/b.LFR.lfg").unlink()
    monkeypatch.chdir("o/trip")
    assert "b.LFR.lfg: is missing" in cli("verify", ".", status=1).err


def test_a_stream_that_can_be_mended_is_restored_and_still_fails(cli):
    cli(*ENCODE)
    flip("o/a.LFR.lfg", 60)
    assert "but gave back/a.LFR" in cli(*DECODE, status=1).err
    assert Path("back/a.LFR").read_bytes() == Path("data/a.LFR").read_bytes()


def test_files_that_are_not_listed_are_named_and_old_archives_get_a_note(cli):
    cli(*ENCODE)
    shutil.copy("o/a.LFR.lfg", "o/more.lfg")
    Path("o/more.txt").touch()
    for words in (("verify", "o"), DECODE):
        rows = [row for row in cli(*words).out.splitlines() if "not listed" in row]
        assert len(rows) == 3 and "more.lfg" in str(rows) and "more.txt" in str(rows)
    Path("o", MANIFEST).unlink()
    for words in (("verify", "o"), DECODE):
        assert "o has no manifest" in cli(*words).err
    flip("o/a.LFR.lfg")
    assert "3 kept" not in cli(*ENCODE).out and checked() == dict.fromkeys(ALL, "OK")
    cli("verify", "o")


def test_a_stream_is_decoded_once_before_it_counts_as_verified(cli, monkeypatch):
    def faulty(self, chunks, out, *more, decode=OpenGroup.decode):
        decode(self, chunks, out, *more)
        out[0, 7, 7] ^= 1

    for _ in ("done", "kept"):
        assert cli(*ENCODE, "verify=false").out.endswith("; 2 not verified\n")
    assert checked() == dict.fromkeys(ALL, "OK")
    with monkeypatch.context() as patch:
        patch.setattr(OpenGroup, "decode", faulty)
        cli(*ENCODE, status=1)
    assert cli(*ENCODE).out.endswith("3 kept\n")
    monkeypatch.setattr(encode, "verify_stream", None)
    assert cli(*ENCODE).out.endswith("3 kept\n")


def test_a_replaced_file_gets_its_new_hash_in_every_manifest_that_lists_it(cli, write_shot):
    cli(*ENCODE)
    for number, words in enumerate(
        [("data/trip/b.LFR", "output=o/trip/"), ("data/trip", "output=o/trip")]
    ):
        write_shot(Path("data/trip/b.LFR"), 5 + number)
        cli("encode", *words, "overwrite=true", "effort=live")
        assert checked() == dict.fromkeys(ALL, "OK")
    assert checked("o/trip") == {"b.LFR.lfg": "OK"}
    assert cli("verify", "o").out.endswith("3 done\n")


def test_a_run_that_stopped_before_it_listed_a_replaced_stream_is_made_good(cli):
    cli(*ENCODE)
    before = Path("o", MANIFEST).read_bytes()
    cli(*ENCODE, "effort=fast", "overwrite=true")
    Path("o", MANIFEST).write_bytes(before)
    assert cli(*ENCODE).out.endswith("1 kept, 2 done\n")
    assert checked() == dict.fromkeys(ALL, "OK")


def test_odd_names_and_an_archive_among_the_sources_come_back(cli):
    cli("encode", "data", "effort=live")
    assert checked("data") == {"a.LFR.lfg": "OK", "trip/b.LFR.lfg": "OK"}
    for name in ("a\\n", "b\nc", "d\r", " e ", "*", "-", "#f", "g\u2028h", os.fsdecode(b"\xff")):
        Path("data", name).write_bytes(os.fsencode(name))
    cli(*ENCODE)
    assert list(checked().values()) == ["OK"] * 15
    assert cli("verify", "o").out.endswith("15 done\n")
    cli(*DECODE)
    subprocess.run(["diff", "-r", "data", "back"], check=True)


@pytest.mark.parametrize("line", ["\0\0\0", f"{'0' * 64}  ../shot.LFR", f"{'0' * 64}  notes.txt"])
def test_a_damaged_line_fails_and_outlasts_later_runs(cli, line):
    cli(*ENCODE)
    with Path("o", MANIFEST).open("a") as manifest:
        manifest.write(line)
    Path("data/later.txt").touch()
    assert "line 4 is damaged" in cli(*ENCODE).err
    done = cli("verify", "o", status=1)
    assert "line 5 is damaged" in done.err and done.out.endswith("4 done, 1 failed\n")


def test_runs_at_the_same_time_lose_none_of_each_others_lines(monkeypatch):
    monkeypatch.setattr(console, "_bar", lambda *arguments: None)  # They share one terminal here.
    for number in range(40):
        Path(f"in{number % 4}").mkdir(exist_ok=True)
        Path(f"in{number % 4}/{number}.txt").write_text(str(number))
    runs = [["encode", f"in{number % 4}", "output=o", "others=copy"] for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert not any(pool.map(main, runs))
    assert list(checked().values()) == ["OK"] * 40 and len(list(Path("o").iterdir())) == 41


def test_of_two_writers_the_one_whose_file_stayed_is_listed():
    path = Path("data/notes.txt").absolute()
    first, second, replaced = Manifest(path.parent), Manifest(path.parent), Entry.of(path)
    path.write_text("larva 8")
    second.put(path, Entry.of(path))
    first.put(path, replaced)
    assert checked("data") == {"notes.txt": "OK"}


def test_a_disk_that_ignores_case_may_change_a_listed_name(cli, monkeypatch):
    cli(*ENCODE)
    Path("o/notes.txt").rename("o/NOTES.TXT")
    cli("verify", "o", status=1)
    lexists = os.path.lexists
    monkeypatch.setattr(
        os.path, "lexists", lambda p: lexists(str(p).replace(MANIFEST.upper(), MANIFEST))
    )
    assert cli("verify", "o").out.endswith("3 done\n")
