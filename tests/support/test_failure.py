import sys

import pytest

from lfgnn.support.failure import explain


@pytest.mark.parametrize(("command", "package"), [("train", "torch"), ("eval .", "matplotlib")])
def test_a_command_says_what_the_small_install_lacks(cli, monkeypatch, tmp_path, command, package):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, package, None)
    said = cli(*command.split(), status=1).err
    assert f"needs {package}" in said and "pip install" in said
    assert not any(tmp_path.iterdir())


def test_a_missing_package_is_found_behind_another_error():
    error = RuntimeError("Error locating target")
    error.__cause__ = ModuleNotFoundError(name="torch_geometric")
    assert "needs torch-geometric" in explain(error)
