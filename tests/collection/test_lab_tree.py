"""A lab's folder, whose files have no header or are HDF5."""

from pathlib import Path

import numpy as np
import pytest

KEYS = ("shape=[48,64]", "dtype=>u2", "skip=16")


@pytest.fixture
def pages(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tree").mkdir()
    pages = np.random.default_rng(0).poisson(300, (3, 48, 64)).astype(">u2")
    Path("tree/run.raw").write_bytes(bytes(16) + pages.tobytes())
    Path("tree/run.txt").write_text("fish 3\n" * 2000)
    return pages


def test_a_folder_run_codes_them_and_says_why_it_copies(cli, pages):
    with pytest.importorskip("h5py").File("tree/packed.h5", "w") as file:
        file.create_dataset("raw", data=pages, compression="gzip")
    done = cli("encode", "tree", "output=a", "others=copy", "effort=live", "json=true", *KEYS)
    told = {Path(each["input"]).name: (each["status"], each.get("reason")) for each in done.records}
    assert told["run.raw"] == ("done", None) and told["run.txt"] == ("copied", None)
    assert told["packed.h5"][0] == "copied" and "raw is compressed" in told["packed.h5"][1]
    cli("decode", "a", "output=back", "others=copy")
    for path in Path("tree").iterdir():
        assert Path("back", path.name).read_bytes() == path.read_bytes()


def test_without_the_keys_a_raw_file_is_copied_and_they_are_named(cli, pages):
    assert "give shape=" in cli("encode", "tree", "output=a", "others=copy").out


def test_other_commands_take_the_keys(cli, pages):
    (facts,) = cli("info", "tree", "json=true", *KEYS).records
    assert (facts["format"], facts["pages"], facts["height"]) == ("raw", 3, 48)
    cli("decode", "tree/run.raw", "output=run.npy", *KEYS)
    assert np.array_equal(np.load("run.npy"), pages)
    cli("encode", "tree/run.raw", "effort=live", "max_error=2", "verify=true", *KEYS)
    cli("decode", "tree/run.raw.lfg", "output=lossy.raw")
    lossy = np.fromfile("lossy.raw", ">u2", offset=16).astype(int)
    assert np.abs(lossy - pages.ravel()).max() == 2
    assert "need shape=" in cli("info", "tree/run.raw", "dtype=uint8", status=2).err
