import errno
import os

import pytest

from lfgnn.errors import InputError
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
    with whole_file(target, False) as partial:
        partial.write_bytes(b"")
    partial.write_bytes(b"half")
    write_bytes(target, b"whole", True)
    assert names(tmp_path) == [target.name]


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
