"""Runs every program in examples/, in an empty folder. A constant named STEPS is lowered to 2."""

import ast
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
each_example = pytest.mark.parametrize(
    "example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)


@each_example
def test_it_runs_and_reports(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = re.sub(r"(?m)^STEPS = \d+", "STEPS = 2", example.read_text(encoding="utf-8"))
    Path(example.name).write_text(code, encoding="utf-8")
    runpy.run_path(example.name, run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed)


@each_example
def test_it_is_short_and_uses_only_documented_names(example):
    code = example.read_text(encoding="utf-8")
    assert len(code.splitlines()) < 60
    names = set(re.findall(r"\blfgnn\.(\w+)\(", code))
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lfgnn"):
            names |= {node.module, *(alias.name for alias in node.names)}
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    quoted = " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL))
    assert [name for name in names if not re.search(rf"\b{re.escape(name)}\b", quoted)] == []
