import ast
import graphlib
import importlib
import sys
from collections import Counter
from pathlib import Path

import pytest

import lfgnn

PACKAGE = Path(lfgnn.__file__).parent
LAYERS = [
    {"errors", "support"},
    {"io"},
    {"optics"},
    {"codec"},
    {"nn"},
    {"training"},
    {"api", "viewer", "collection", "__init__"},
    {"evaluation", "plugins"},
    {"cli", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
LOWEST_USER = {"torch": "nn", "torch_geometric": "nn", "hydra": "cli", "omegaconf": "cli"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = RANK[path.relative_to(PACKAGE).with_suffix("").parts[0]]
        for top, *rest in imports(path):
            layer = (rest or ["__init__"])[0] if top == "lfgnn" else LOWEST_USER.get(top)
            if layer and RANK.get(layer, RANK["api"]) > own:
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join([top, *rest])}")
    assert wrong == []


def test_no_imports_form_a_circle():
    """Imports inside functions and for types count too. The package's own lazy names do not."""
    paths = {
        path.relative_to(PACKAGE.parent).with_suffix("").parts: path
        for path in PACKAGE.rglob("*.py")
    }

    def module(name):
        candidates = (*name, "__init__"), (*name,), (*name[:-1], "__init__"), (*name[:-1],)
        return next((found for found in candidates if found in paths), None)

    graph = {
        name: {module(imported) for imported in imports(path)} - {None, name}
        for name, path in paths.items()
        if name != ("lfgnn", "__init__")
    }
    assert graph["lfgnn", "api"]
    graphlib.TopologicalSorter(graph).prepare()  # Its error names a circle.


def test_no_engine_imports_another_and_what_they_share_imports_none():
    engines, wrong = {"archive", "live", "sectors", "lifting"}, []
    folders = {path.parent.name for path in PACKAGE.glob("codec/*/__init__.py")}
    assert folders == engines | {"core", "fit", "pipeline", "stream"}
    for path in PACKAGE.glob("codec/**/*.py"):
        own = path.relative_to(PACKAGE).parts[1]
        for name in imports(path):
            if name[:2] == ["lfgnn", "codec"] and name[2] in engines - {own}:
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}")
    assert wrong == []


def test_every_public_name_resolves():
    assert all(getattr(lfgnn, name).__name__ == name for name in lfgnn.__all__)


@pytest.mark.parametrize("listing", ["released_modules.txt", "pinned/f1cf27c/modules.txt"])
def test_every_released_module_path_imports(listing):
    for name in (Path(__file__).parent / listing).read_text().split():
        module = importlib.import_module(name)
        assert module.__spec__.name == module.__name__
        assert sys.modules[module.__name__] is module  # One module, under both its names.


def test_no_folder_is_crowded():
    folders = Counter(p.parent for p in PACKAGE.rglob("*.*") if "__pycache__" not in p.parts)
    assert {folder.name: count for folder, count in folders.items() if count > 18} == {}
