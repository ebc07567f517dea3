import ast
import importlib
import sys
from collections import Counter
from pathlib import Path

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


def test_every_public_name_resolves():
    assert all(getattr(lfgnn, name).__name__ == name for name in lfgnn.__all__)


def test_every_released_module_path_imports():
    for name in (Path(__file__).parent / "released_modules.txt").read_text().split():
        module = importlib.import_module(name)
        assert module.__spec__.name == module.__name__
        assert sys.modules[module.__name__] is module  # One module, under both its names.


def test_no_folder_is_crowded():
    folders = Counter(p.parent for p in PACKAGE.rglob("*.*") if "__pycache__" not in p.parts)
    assert {folder.name: count for folder, count in folders.items() if count > 18} == {}
