import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from lfgnn.cli.main import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of measured frames, which is no part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LFGNN_DATA", default))
    if not folder.is_dir():
        pytest.skip("the measured frames are absent; LFGNN_DATA names their folder")
    return folder


@dataclass
class Printed:
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command in this process and checks its exit status. Unforeseen errors are raised."""
    monkeypatch.setenv("LFGNN_DEBUG", "1")

    def run(*words, status=0):
        capsys.readouterr()
        got = main([str(word) for word in words])
        printed = Printed(*capsys.readouterr())
        assert got == status, printed.err
        return printed

    return run
