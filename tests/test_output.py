import errno
import fcntl
import os
import time

import pytest

from lfgnn.errors import InputError
from lfgnn.support.locks import try_lock
from lfgnn.support.output import whole_file, whole_folder, write_bytes


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "out.npy"
    target.write_bytes(b"old")
    with pytest.raises(OSError, match=r"out\.npy"), whole_file(target, overwrite=True) as partial:
        assert partial.suffix == ".npy"
        partial.write_bytes(b"ne")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert (names(tmp_path), target.read_bytes()) == (["out.npy"], b"old")


def test_an_output_that_appears_meanwhile_is_kept(tmp_path):
    target = tmp_path / "out"
    with pytest.raises(InputError, match="overwrite=true"), whole_file(target, False) as partial:
        partial.write_bytes(b"ours")
        target.write_bytes(b"theirs")
    assert target.read_bytes() == b"theirs"


def test_a_source_is_never_replaced_under_any_name(tmp_path):
    source, link = tmp_path / "source", tmp_path / "link"
    source.write_bytes(b"precious")
    link.symlink_to(source)
    for target, given in ((source, link), (link, source)):
        with pytest.raises(InputError, match="is an input too"):
            write_bytes(target, b"", True, [given])


def test_what_a_killed_run_left_is_cleared(tmp_path):
    target = tmp_path / ("long" * 62 + "[a].lfg")
    with whole_file(target, False):
        left = list(tmp_path.iterdir())
    for path in left:
        path.write_bytes(b"half")
    write_bytes(target, b"whole", True)
    assert names(tmp_path) == [target.name]


def refusing(code, times=10**6, otherwise=None):
    refusals = iter(range(times))

    def call(*arguments, **keys):
        if next(refusals, None) is not None:
            raise OSError(code, os.strerror(code))
        return otherwise(*arguments, **keys)

    return call


@pytest.mark.parametrize("has_locks", [True, False])
def test_two_writers_leave_each_other_alone(tmp_path, monkeypatch, has_locks):
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOLCK))
    target = tmp_path / "out"
    with whole_file(target, True) as first:
        first.write_bytes(b"first")
        write_bytes(target, b"second", True)
        assert (first.read_bytes(), target.read_bytes()) == (b"first", b"second")
    assert (names(tmp_path), target.read_bytes()) == (["out"], b"first")


def test_a_lock_file_that_was_deleted_meanwhile_is_no_lock(tmp_path, monkeypatch):
    def overtaken(descriptor, how, flock=fcntl.flock):
        (tmp_path / "lock").unlink()
        (tmp_path / "lock").touch()
        flock(descriptor, how)

    monkeypatch.setattr(fcntl, "flock", overtaken)
    with try_lock(tmp_path / "lock") as held:
        assert not held


def test_an_output_does_not_list_its_folder(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("listdir", "scandir"):
            patch.setattr(os, name, None)
        write_bytes(tmp_path / "out", b"", False)
    assert names(tmp_path) == ["out"]


def test_new_names_are_synced_after_their_content(tmp_path, monkeypatch):
    target, synced = tmp_path / "new/out", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, target.exists()))
    )
    write_bytes(target, b"data", False)
    inodes = [path.stat().st_ino for path in (tmp_path, target, target.parent)]
    assert synced == list(zip(inodes, [False, False, True], strict=True))


def test_a_refused_sync_is_no_failure_but_a_failed_one_is(tmp_path, monkeypatch):
    for code in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
        monkeypatch.setattr(os, "fsync", refusing(code))
        write_bytes(tmp_path / "out", b"good", True)
    for code in (errno.EIO, errno.ENOSPC):
        monkeypatch.setattr(os, "fsync", refusing(code))
        with pytest.raises(OSError, match=os.strerror(code)):
            write_bytes(tmp_path / "out", b"lost", True)
    assert (tmp_path / "out").read_bytes() == b"good"


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    monkeypatch.setattr(os, "replace", refusing(errno.EACCES, 3, os.replace))
    write_bytes(tmp_path / "out", b"data", False)
    monkeypatch.setattr(os, "replace", refusing(errno.EACCES))
    with pytest.raises(PermissionError, match="other"):
        write_bytes(tmp_path / "other", b"data", False)
    assert names(tmp_path) == ["out"]


@pytest.mark.parametrize(("mode", "hidden"), [(0o400, 0o077), (0o640, 0o007), (0o444, 0)])
def test_an_output_is_as_private_as_its_source_from_the_start(tmp_path, mode, hidden):
    source = tmp_path / "source"
    source.touch()
    wanted = source.stat().st_mode & ~hidden
    source.chmod(mode)
    with whole_file(tmp_path / "out", False, [source]) as partial:
        assert partial.stat().st_mode == wanted
    with whole_folder(tmp_path, False, [source]) as partial:
        (partial / "view").touch()
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "view").stat().st_mode == wanted


def test_a_folder_is_filled_whole_or_not_at_all(tmp_path):
    def fill(*files, overwrite=False):
        with whole_folder(tmp_path / "views", overwrite) as partial:
            for name in files:
                (partial / name).write_text("/".join(files))

    fill("a", "b")
    with pytest.raises(InputError, match="exists"):
        fill("c", "b")
    assert names(tmp_path) == ["views", "views/a", "views/b"]
    fill("c", "b", overwrite=True)
    assert [(tmp_path / "views" / name).read_text() for name in "abc"] == ["a/b", "c/b", "c/b"]
