from pathlib import Path

import pytest

from lfgnn.support.folders import walk
from lfgnn.support.output import PARTIAL


@pytest.fixture
def names(tmp_path):
    for name in ("top/b/one", "top/a", "top/.c", "top/out/old", f"top/{PARTIAL}1", "far/two"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    top = tmp_path / "top"
    (top / "empty").mkdir()
    for name, target in {"far": "../far", "loop": ".", "self": "self"}.items():
        (top / name).symlink_to(target)
    return lambda **keys: " ".join(
        str(path.relative_to(top)) for path in walk(top, without=top / "b/../out", **keys)
    )


def test_links_are_given_as_files(names):
    assert names() == ".c a b/one far loop self"


def test_links_are_followed_once(names):
    assert names(follow_links=True) == ".c a b/one far/two self"


def test_a_folder_comes_after_what_it_holds(names):
    assert names(folders=True) == ".c a b/one b empty far loop self"


def test_a_folder_that_cannot_be_listed_is_not_passed_over():
    assert list(walk(Path("absent"))) == [Path("absent/*")]
