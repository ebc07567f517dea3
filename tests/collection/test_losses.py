"""Runs that could lose a file, or say more than they checked."""

import errno
import os
from pathlib import Path

import pytest
import tifffile

from lfgnn.collection import plan, runner
from lfgnn.collection.manifest import MANIFEST

LIVE = ("effort=live", "threads=1")
COPY = ("others=copy", *LIVE)


@pytest.fixture(autouse=True)
def frame(shot, write_shot):
    return write_shot(Path("data/a.LFR"))


def write(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(name)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def refusal(code):
    def refuse(*arguments, **keys):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.mark.parametrize("command", ["encode", "decode"])
@pytest.mark.parametrize("output", [".", "alias"])
def test_copies_never_land_among_their_sources(cli, command, output):
    write("data/n.txt", "data/data/n.txt", "data/data/new.txt")
    Path("alias").symlink_to(".")
    before = contents("data")
    done = cli(command, "data", f"output={output}", "others=copy", "overwrite=true", status=1)
    assert contents("data") == before and done.err.count("among the sources") == 2
    assert Path("n.txt").read_text() == "data/n.txt"


def test_no_stream_replaces_a_frame_another_input_or_a_stream_of_other_files(cli, write_shot):
    cli("encode", "data", *LIVE)
    cli("encode", "data", *LIVE, "overwrite=true")
    write_shot(Path("data/data/a.LFR"), 1)
    write_shot(Path("more/b.LFR"))
    write_shot(Path("more/b.LFR.lfg.LFR"), 2).rename("more/b.LFR.lfg")
    before = contents("data"), Path("more/b.LFR.lfg").read_bytes(), Path("shot.LFR").read_bytes()
    for words in (
        ("data", "output=."),
        ("more",),
        ("data/a.LFR", "white=shot.LFR", "output=shot.LFR"),
    ):
        assert "is an input too" in cli("encode", *words, *LIVE, "overwrite=true", status=1).err
    assert before == (
        contents("data"),
        Path("more/b.LFR.lfg").read_bytes(),
        Path("shot.LFR").read_bytes(),
    )


def test_decoding_replaces_no_stream(cli):
    for name in ("o/x.lfg", "o/x.lfg.lfg"):
        cli("encode", "shot.LFR", f"output={name}", *LIVE)
    assert "is an input too" in cli("decode", "o", "overwrite=true", status=1).err
    cli("verify", "o/x.lfg")


def test_a_source_under_the_output_is_named_and_not_replaced(cli, write_shot):
    words = ("encode", "data", "output=data/o", *COPY, "overwrite=true")
    write("data/n.txt")
    for _ in range(2):
        assert cli(*words).out.endswith("1 copied, 1 done\n")
    write("data/m.txt", "data/o/m.txt", "data/o/mine.txt")
    write_shot(Path("data/o/b.LFR"))
    done = cli(*words, status=1)
    assert done.err.count("lies under output=") == 2
    assert Path("data/o/m.txt").read_text() == "data/o/m.txt"
    assert "o/a.LFR.lfg: lies" in cli("decode", "data", "output=data/o", status=1).err


def test_names_that_differ_by_case_collide_only_where_the_disk_ignores_it(
    cli, monkeypatch, write_shot
):
    write("data/README", "data/readme")
    cli("encode", "data", "output=o", *COPY)
    assert Path("o/README").read_text() == "data/README"
    monkeypatch.setattr(plan, "ignores_case", lambda folder: True)
    cli("encode", "data", "output=streams", *LIVE)
    write_shot(Path("data/A.LFR"))
    for words in (("encode", "data", *LIVE), ("decode", "o", "others=copy")):
        assert "ignores case" in cli(*words, "output=stick", status=2).err
    assert not Path("stick").exists()


@pytest.mark.parametrize("others", ["skip", "copy"])
def test_an_unreadable_folder_fails_alone(cli, monkeypatch, others):
    """Permissions do not bind root, so the refusals are staged."""
    write("data/locked/n.txt")
    for name, hidden in {"scandir": "locked", "stat": "locked/", "lstat": "locked/"}.items():
        real = getattr(os, name)

        def staged(path, real=real, hidden=hidden, **keys):
            return (refusal(errno.EACCES) if hidden in str(path) else real)(path, **keys)

        monkeypatch.setattr(os, name, staged)
    done = cli("encode", "data", "output=o", f"others={others}", *LIVE, status=1)
    assert "locked/*: permission denied" in done.err and done.out.endswith("1 done, 1 failed\n")


def test_the_longest_names_come_back(cli, frame):
    frame.rename(Path("data", "é" * 125 + "a.LFR"))
    write("data/" + "n" * 255, "data/" + "s" * 251 + ".lfg", "data/x.lfgnn-name/y")
    for state in ("done", "kept"):
        assert cli("encode", "data", "output=o", *COPY).out.endswith(f"{state}\n")
    cli("decode", "o", "output=back", "others=copy")
    assert contents("back") == contents("data") and len(list(Path("back").iterdir())) == 4
    (made,) = cli("encode", *Path("data").glob("*.LFR"), "output=one/", "json=true", *LIVE).records
    cli("decode", made["output"])
    assert Path("one", "é" * 125 + "a.LFR").is_file()


def test_what_is_private_stays_private(cli, frame, write_shot):
    write_shot(Path("data/mine/b.LFR")).parent.chmod(0o700)
    frame.chmod(0o600)
    cli("encode", "data", "output=o", *LIVE)
    cli("decode", "o", "output=back")
    for name in ("o/a.LFR.lfg", "o/mine", "back/a.LFR", "back/mine"):
        assert not Path(name).stat().st_mode & 0o077
    assert Path("o/mine/b.LFR.lfg").stat().st_mode == Path("shot.LFR").stat().st_mode


def test_a_share_without_times_permissions_or_sync_takes_an_archive(cli, monkeypatch):
    write("data/deep/n.txt")
    Path("data/link").symlink_to("deep")
    for name in ("utime", "chmod", "fsync"):
        monkeypatch.setattr(os, name, refusal(errno.EPERM))
    cli("encode", "data", "output=o", *COPY)
    cli("decode", "o", "output=back", "others=copy")
    assert contents("back") == contents("data")


def test_a_file_is_kept_only_with_its_tags_and_sidecars(cli, small_capture, write_shot):
    def tiff(name, text):
        tifffile.imwrite(name, small_capture.frame.samples, compression="zlib", description=text)

    tiff("data/t.tif", "right")
    write_shot(Path("data/b.RAW"), raw=True)
    cli("encode", "data", "output=o", *LIVE)
    cli("decode", "o", "output=back")
    for folder in ("back", "data"):
        assert "3 kept" in cli("decode", "o", f"output={folder}").out
    tiff("back/t.tif", "wrong")
    write("back/b.TXT")
    assert "1 kept, 2 failed" in cli("decode", "o", "output=back", status=1).out


def test_a_kept_stream_says_what_differs(cli):
    cli("encode", "data", "output=o", *LIVE)
    assert "made with" not in cli("encode", "data", "output=o", *LIVE).out
    (kept,) = cli("encode", "data", "output=o", "effort=max", "json=true").records
    assert kept["status"] == "kept" and "made with effort=live" in kept["reason"]


@pytest.mark.parametrize("quality", ["max_error=2", "domain=display", "max_error=0"])
def test_lossy_shows_where_it_is_true(cli, quality):
    lossy = quality != "max_error=0"
    for words in (
        ("encode", "data", "output=o", quality, *LIVE),
        ("encode", "shot.LFR", quality, *LIVE),
        ("verify", "o"),
        ("verify", "shot.LFR.lfg"),
    ):
        assert ("lossy" in cli(*words).out) == lossy, words
    assert ("warning: the stream is lossy" in cli("decode", "o/a.LFR.lfg").err) == lossy


def test_a_single_file_is_verified_or_says_that_it_is_not(cli):
    assert cli("encode", "shot.LFR", "json=true", *LIVE).records[0]["verified"]
    assert "not verified" in cli("encode", "data/a.LFR", "verify=false", *LIVE).out
    assert not list(Path().rglob(MANIFEST))


def test_wildcards_are_expanded_unless_a_file_has_that_name(cli):
    write("x[1]/a.txt", "x[1]/b.txt", "x1/c.txt", "what?", "whats")
    cli("encode", "x[1]/*.txt", "what?", "output=o", *COPY)
    assert {path.name for path in Path("o").iterdir()} == {"a.txt", "b.txt", "what?", MANIFEST}
    assert "*.tif: does not exist" in cli("encode", "*.tif", status=1).err


@pytest.mark.parametrize(
    "limits",
    [
        {"sys/fs/cgroup/job/memory.max": "3145728\n", "sys/fs/cgroup/job/step/memory.max": "max\n"},
        {"sys/fs/cgroup/memory/memory.limit_in_bytes": "3145728\n"},
        {"SLURM_MEM_PER_NODE": "3"},
        {"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "1", "SLURM_CPUS_PER_TASK": "3"},
    ],
)
def test_a_containers_or_slurms_memory_limit_counts(monkeypatch, limits):
    monkeypatch.setattr(runner, "_ROOT", Path())
    for name, text in {"proc/self/cgroup": "4:memory:/docker/1\n0::/job/step\n", **limits}.items():
        write(name)
        Path(name).write_text(text)
        if name.isupper():
            monkeypatch.setenv(name, text)
    assert runner._memory() == 3 << 20
