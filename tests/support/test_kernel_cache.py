"""The kernel cache: what its key follows, where it holds, and what it does without numba's help."""

import importlib.util
import sys
from pathlib import Path

import numba
import pytest

import lfgnn.support
from lfgnn.support.kernels import imported, kernel_cache, kernel_sources

KERNEL = "from lfgnn.support.jit import kernel\n\n@kernel\ndef add(x):\n    return x + {}\n"


def forget():
    for cached in (kernel_sources.digest, kernel_sources._read, kernel_sources._file):
        cached.cache_clear()
    kernel_cache._internals.cache_clear()
    imported._sources.clear()
    imported._changed.clear()


@pytest.fixture(autouse=True)
def fresh(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(imported, "_sources", {})
    monkeypatch.setattr(imported, "_changed", set())
    forget()
    yield
    forget()


def follows(statement, changed, root, monkeypatch):
    """Whether a change to one file changes the key of a module that holds `statement`."""
    monkeypatch.setattr(kernel_sources, "_ROOT", root)
    files = {
        "pkg/__init__.py": "from lfgnn.pkg.exported import LIMIT\n",
        "pkg/top.py": statement + "\n",
        "pkg/a.py": "from lfgnn.pkg.far import STEP\n",
        **dict.fromkeys(("pkg/b.py", "pkg/far.py", "pkg/exported.py", "support/simd.py"), ""),
    }
    keys = []
    for edit in ("", "STEP = 2\n"):
        for name, text in files.items():
            (root / "lfgnn" / name).parent.mkdir(parents=True, exist_ok=True)
            (root / "lfgnn" / name).write_text(text + edit * (name == changed))
        forget()
        keys.append(kernel_sources.digest("lfgnn.pkg.top", root / "lfgnn/pkg/top.py"))
    return keys[0] != keys[1]


@pytest.mark.parametrize(
    ("statement", "changed"),
    [
        ("", "pkg/top.py"),
        ("from lfgnn.pkg.b import x", "pkg/b.py"),
        ("from lfgnn.pkg import a, b", "pkg/b.py"),
        ("from lfgnn.pkg import a as c, \\\n    b", "pkg/b.py"),
        ("from lfgnn.pkg import (\n    a,  # (first)\n    b,\n)", "pkg/b.py"),
        ("from lfgnn.pkg import a", "pkg/far.py"),
        ("from lfgnn.pkg import LIMIT", "pkg/__init__.py"),
        ("from lfgnn.pkg import LIMIT", "pkg/exported.py"),
        ("import numpy, lfgnn.pkg.b as b", "pkg/b.py"),
        ("from . import b", "pkg/b.py"),
        ("from ..support.simd import x", "support/simd.py"),
        ("def f(\n): ...\ntry:\n    from lfgnn.pkg import b\nfinally:\n    pass", "pkg/b.py"),
        ("from lfgnn.codec import simd", "support/simd.py"),
        ("from lfgnn.codec.simd import x", "support/simd.py"),
    ],
)
def test_the_key_follows_every_kind_of_import(statement, changed, tmp_path, monkeypatch):
    assert follows(statement, changed, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    "statement",
    [
        "from lfgnn.pkg import a",
        "if TYPE_CHECKING:\n    from lfgnn.pkg import b",
        "def later(\n    x,\n):\n    from lfgnn.pkg import b",
    ],
)
def test_the_key_ignores_what_no_kernel_can_see(statement, tmp_path, monkeypatch):
    assert not follows(statement, "pkg/b.py", tmp_path, monkeypatch)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(checkout, step=1, value=1, pulled=None):
        """Load a kernel afresh and call it. Gives its result, and whether it was in the cache."""
        path = tmp_path / checkout / "adding.py"
        if not path.exists():
            path.parent.mkdir()
            path.write_text(KERNEL.format(step))
        spec = importlib.util.spec_from_file_location("adding", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "adding", module)
        spec.loader.exec_module(module)
        if pulled:
            path.write_text(KERNEL.format(pulled))
        return module.add(value), bool(module.add.stats.cache_hits)

    return run


def test_checkouts_of_the_same_source_share_their_machine_code(run):
    assert run("one") == (2, False)
    assert run("two") == (2, True)
    assert run("two", value=0.5) == (1.5, False)
    assert run("other", step=5) == (6, False)
    assert run("one") == (2, True)


def test_a_file_that_changes_after_its_import_does_not_poison_the_cache(run):
    assert run("one", pulled=50) == (2, False)
    forget()  # As a new process would.
    assert run("one") == (51, False)


def test_a_module_that_is_loaded_again_after_a_change_is_compiled_again(run):
    assert run("one", pulled=50) == (2, False)
    assert run("one") == (51, False)
    forget()
    assert run("two") == (2, True)


def test_our_own_modules_are_remembered_as_they_were_imported(tmp_path, monkeypatch):
    (path := tmp_path / "pulled.py").write_text("STEP = 1")
    monkeypatch.setattr(lfgnn.support, "__path__", [*lfgnn.support.__path__, str(tmp_path)])
    importlib.import_module("lfgnn.support.pulled")
    del sys.modules["lfgnn.support.pulled"]
    path.write_text("STEP = 2")
    assert imported.source(path) == b"STEP = 1"


def test_a_damaged_cache_costs_one_compilation(run, tmp_path):
    run("one")
    (file,) = (tmp_path / "cache").rglob("*.code")
    damaged = bytearray(file.read_bytes())
    damaged[len(damaged) // 4] ^= 1
    file.write_bytes(damaged)
    assert [run("one"), run("one")] == [(2, False), (2, True)]


def test_kernels_run_where_the_cache_cannot_be_written(run, tmp_path):
    (tmp_path / "cache").write_text("a file is in the folder's way")
    assert [run("one"), run("one")] == [(2, False), (2, False)]


@pytest.mark.parametrize("gone", ["numba.core.gone:dumps", "numba.core.compiler:gone"])
def test_the_public_cache_serves_where_a_private_name_is_gone(run, gone, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_INTERNAL_NAMES", (*kernel_cache._INTERNAL_NAMES[1:], gone))
    assert [run("one"), run("one")] == [(2, False), (2, True)]
    assert {file.suffix for file in (tmp_path / "cache").rglob("*.n*")} == {".nbi", ".nbc"}
    assert Path(numba.config.CACHE_DIR).parent != tmp_path / "cache"  # Other users keep theirs.
