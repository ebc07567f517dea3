import json
import os
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from hypothesis import settings

from lfgnn.cli.main import main
from lfgnn.support.parallel import limited

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

FIRST = ("pinned/", "io/", "optics/", "test_docs", "training/", "cli/", "nn/", "second_", "viewer/")


def pytest_collection_modifyitems(items):
    """Long files start early, so that the workers end together.

    While the pins compile every decoder, the other worker has files that need none of those.
    """

    def rank(item):
        name = item.nodeid.removeprefix("tests/")
        return next((at for at, start in enumerate(FIRST) if name.startswith(start)), len(FIRST))

    items.sort(key=rank)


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
        # torch's threads spin while they wait, which stalls the other workers' tests.
        is_told = any(str(word).startswith("threads=") for word in words)
        with limited(1 if words[:1] in [("train",), ("eval",)] and not is_told else None):
            got = main([str(word) for word in words])
        printed = Printed(*capsys.readouterr())
        assert got == status, printed.err
        return printed

    return run


@pytest.fixture(scope="session")
def small_capture():
    """A simulated capture that is just large enough to calibrate."""
    from lfgnn.optics.simulation.simulator import Design, simulate

    return simulate(0, Design(shape=(192, 240), pitch=10.3))


@pytest.fixture(scope="session")
def write_shot(small_capture):
    """Writes the small capture as a Lytro file. Each `number` gives other samples."""
    from lfgnn.codec.pipeline.restoring import write_files
    from lfgnn.io.lytro.writer import lytro_source
    from lfgnn.io.source import restore

    def write(path, number=0, white=None, raw=False, frame=small_capture.frame):
        samples = frame.samples.copy()
        samples[0, 0] ^= number
        source = lytro_source(replace(frame, samples=samples), white, raw)
        write_files(restore(source, path), overwrite=True)
        return path

    return write


@pytest.fixture
def shot(tmp_path, monkeypatch, write_shot):
    """`shot.LFR` in a fresh current folder."""
    monkeypatch.chdir(tmp_path)
    return write_shot(Path("shot.LFR"))
