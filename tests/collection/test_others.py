"""`others=copy`: a tree comes back whole, with all that is no light field."""

import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from lfgnn.collection.manifest import MANIFEST
from lfgnn.collection.names import archived_name, restored_name

ENCODE = ("encode", "tree", "output=archive", "others=copy", "exact=true", "effort=fast")
DECODE = ("decode", "archive", "output=back", "others=copy")


@pytest.fixture
def tree(shot, write_shot):
    texts = ["notes.txt", ".hidden/.config", "lone.TXT", "._a.LFR", "trip/é & [x].md", "empty.tif"]
    texts += ["a.LFR.lfg.copy", "NOTES.LFG", "trip/b.RAW.lfg/inside.txt"]
    for name in texts:
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_text("" if "empty" in name else name)
    write_shot(Path("tree/a.LFR"), 1)
    write_shot(Path("tree/trip/b.RAW"), 2, raw=True)
    Image.fromarray(np.arange(192, dtype=np.uint8).reshape(8, 8, 3)).save("tree/cat.png")
    np.save("tree/analysis.npy", np.linspace(0, 1, 12).reshape(3, 4))
    np.save("tree/labels.npy", np.arange(12).reshape(3, 4) * 10**6)
    stream = (Path(__file__).parents[1] / "pinned/archive-raw.lfg").read_bytes()
    for name in ("a.LFR.lfg", "renamed.bin"):
        Path("tree", name).write_bytes(stream)
    Path("tree/nothing/in/here").mkdir(parents=True)
    links = {"best.LFR": "a.LFR", "latest": "trip/", "gone.lfg": "nowhere", "loop": "."}
    for name, target in links.items():
        Path("tree", name).symlink_to(target)
    Path("tree/notes.txt").chmod(0o400)
    Path("tree/a.LFR").chmod(0o600)
    for number, path in enumerate([*Path("tree").rglob("*"), Path("tree")]):
        os.utime(path, ns=(0, 10**18 + 10**9 * number), follow_symlinks=False)
    shutil.copystat("tree/trip/b.RAW", "tree/trip/b.TXT")  # A sidecar shares its frame's time.
    return Path("tree")


def everything(top):
    """What `diff -r` compares, and each entry's permissions and time too."""
    found = {}
    for path in [top, *top.rglob("*")]:
        facts = path.lstat()
        content = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()  # noqa: PTH115
        found[str(path.relative_to(top))] = stat.filemode(facts.st_mode), facts.st_mtime_ns, content
    return found


def statuses(done):
    return {record["input"].partition("/")[2]: record["status"] for record in done.records}


def test_a_tree_comes_back_whole_and_both_runs_resume(cli, tree):
    before = everything(tree)
    first = statuses(cli(*ENCODE, "json=true"))
    assert {name for name in first if first[name] != "copied"} == {"a.LFR", "trip/b.RAW"}
    assert Path("archive/a.LFR.lfg.copy").read_bytes() == (tree / "a.LFR.lfg").read_bytes()
    cli("verify", "archive")
    cli(*DECODE)
    assert everything(Path("back")) == before == everything(tree)

    Path("archive/lone.TXT").unlink()
    Path("back/latest").unlink()
    for words, redone in ((ENCODE, "lone.TXT"), (DECODE, "latest")):
        again = statuses(cli(*words, "json=true"))
        assert {name for name in again if again[name] != "kept"} == {redone}
    assert everything(Path("back")) == before


def test_a_cluster_carries_them_too(cli, tree):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        for words in (ENCODE, DECODE):
            cli(*words, f"cluster={cluster.scheduler_address}")
    assert everything(Path("back")) == everything(tree)


def test_a_copy_that_differs_is_replaced_only_when_asked(cli, shot):
    Path("tree").mkdir()
    Path("tree/notes.txt").write_text("first")
    Path("tree/link").symlink_to("notes.txt")
    cli(*ENCODE)
    Path("tree/notes.txt").write_text("other")
    Path("tree/link").unlink()
    Path("tree/link").symlink_to("../shot.LFR")
    done = cli(*ENCODE, status=1)
    assert done.err.count("exists and differs") == 2 and "leads out of the folder" in done.err
    assert Path("archive/link").read_text() == "first"
    cli(*ENCODE, "overwrite=true")
    archived = everything(Path("archive"))
    assert archived.pop(MANIFEST) and archived == everything(Path("tree"))


def test_nothing_is_left_out_in_silence(cli, shot, write_shot):
    write_shot(Path("tree/a.LFR"))
    Path("tree/cut.LFR").write_bytes(shot.read_bytes()[:9000])
    os.mkfifo("tree/pipe")
    done = cli(*ENCODE, "json=true", status=1)
    assert statuses(done) == {"a.LFR": "done", "cut.LFR": "failed", "pipe": "skipped"}
    assert Path("archive/cut.LFR").read_bytes() == Path("tree/cut.LFR").read_bytes()
    assert "others=copy carries them" in cli(*ENCODE, "others=skip", status=1).err
    write_shot(Path("tree/cut.LFR"))
    assert "archive/cut.LFR, an earlier copy" in cli(*ENCODE).err


def test_a_sound_frame_is_not_copied_when_its_encoding_fails(cli, shot, write_shot):
    write_shot(Path("tree/a.LFR"))
    Path("grid.json").write_text("no JSON")
    cli(*ENCODE, "grid=grid.json", status=1)
    assert list(Path("archive").iterdir()) == []


def test_a_link_never_leads_a_restored_file_elsewhere(cli, shot):
    Path("archive/x.lfg").mkdir(parents=True)
    Path("archive/x.lfg/note").touch()
    Path("archive/x.lfg.copy").symlink_to(Path.cwd())
    assert "would both become" in cli(*DECODE, status=2).err
    Path("archive/x.lfg.copy").unlink()
    Path("back").mkdir()
    Path("back/x.lfg").symlink_to(Path.cwd())
    assert "is a link" in cli(*DECODE, status=1).err
    assert not Path("note").exists()


def test_copies_need_another_folder(cli, tree):
    for output in ("null", "tree"):
        assert "another folder" in cli(*ENCODE, f"output={output}", status=2).err


@given(st.lists(st.sampled_from(["a", ".lfg", ".LFG", ".copy", ".COPY", "\n"]), min_size=1))
def test_a_copy_is_never_named_like_a_stream_and_gets_its_name_back(parts):
    name = "".join(parts)
    assert not archived_name(name).lower().endswith(".lfg")
    assert restored_name(archived_name(name)) == name
