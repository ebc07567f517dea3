"""A cluster's bad days, with a scheduler and workers that the tests start on loopback.

The jobs write notes, so that no worker needs to load a codec.
"""

import importlib
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import lfgnn
from lfgnn.cli import console
from lfgnn.cli.batch import Running, run_batch
from lfgnn.collection import cluster, runner
from lfgnn.collection.plan import Job
from lfgnn.collection.tree import Tree
from lfgnn.errors import InputError

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
SCHEDULER = f"""
import asyncio, distributed
async def serve():
    async with distributed.Scheduler(port=0, **{LOOPBACK}) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""
WORKER = f"""
import asyncio, distributed, sys
async def serve():
    keys = dict(name=sys.argv[2], nthreads=1, **{LOOPBACK})
    async with distributed.Worker(sys.argv[1], **keys) as worker:
        print(worker.address, flush=True)
        await worker.finished()
asyncio.run(serve())
"""
NOTES = """
import time
from pathlib import Path
from lfgnn.collection.outcome import Outcome

def write(job, threads, progress=None):
    "Waits until the test allows one more note."
    while not Path(f"allowed{len(list(Path('out').iterdir())) + 1}").exists():
        time.sleep(0.01)
    job.target.touch()
    return Outcome("done")
"""
PACKAGE = Path(lfgnn.__file__).parent


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts a scheduler or a worker with the lfgnn in `path`. Gives its process and address."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.1)
    monkeypatch.setattr(runner, "_CONNECT_SECONDS", 5)
    Path("out").mkdir()
    Path("notes.py").write_text(NOTES)
    monkeypatch.syspath_prepend(tmp_path)
    started = []

    def start(code, *words, path=PACKAGE.parent):
        env = os.environ | {"PYTHONPATH": str(path)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        started.append(subprocess.Popen([sys.executable, "-c", code, *words], env=env, **pipes))
        return started[-1], started[-1].stdout.readline().strip()

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def said(monkeypatch):
    lines = []
    monkeypatch.setattr(console, "say", lines.append)
    return lines


def write_notes(address, count, meanwhile=lambda: None):
    jobs = [Job(Path(f"{number}.txt"), Path(f"out/{number}.txt"), True) for number in range(count)]
    helper = threading.Thread(target=meanwhile, daemon=True)
    helper.start()
    with console.logging_to_stderr():
        work = importlib.import_module("notes").write
        return run_batch("encode", [Path()], Tree(jobs), work, Running(cluster=address), None)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)


def written():
    return len(list(Path("out").glob("[0-9]*")))


def test_a_worker_with_another_release_is_refused_by_name(start, said):
    """It has our version number, and none of the classes that a job is made of."""
    Path("old/lfgnn").mkdir(parents=True)
    shutil.copy(PACKAGE / "errors.py", "old/lfgnn")
    Path("old/lfgnn/__init__.py").write_text(f"__version__ = {lfgnn.__version__!r}")
    _, address = start(SCHEDULER, path="old")

    def join_late():
        wait_for(lambda: said)
        start(WORKER, address, "attic", path="old")

    refusal = r"the worker attic at tcp://127.* has lfgnn .*; 0 files were written"
    with pytest.raises(InputError, match=refusal):
        write_notes(address, 3, join_late)
    assert "no workers yet" in said[0]
    with pytest.raises(InputError, match=refusal):
        write_notes(address, 3)
    assert written() == 0


def test_a_run_waits_for_workers_and_counts_its_files_when_the_scheduler_is_lost(
    start, said, capfd
):
    scheduler, address = start(SCHEDULER)
    first, _ = start(WORKER, address, "first")

    def allow(*numbers):
        for number in numbers:
            Path(f"allowed{number}").touch()
        wait_for(lambda: written() == numbers[-1])

    def bad_day():
        allow(1, 2)
        first.kill()
        wait_for(lambda: any("no workers left; waiting" in line for line in said))
        start(WORKER, address, "second")
        allow(3, 4, 5)
        scheduler.kill()
        Path("allowed6").touch()  # If a job is under way, it ends with nobody to report to.

    with pytest.raises(InputError, match=f"the scheduler at {address} was lost") as caught:
        write_notes(address, 20, bad_day)
    assert written() in (5, 6) and f"; {written()} files were written" in str(caught.value)
    assert sum("no workers left; waiting" in line for line in said) == 1
    assert not any(line.startswith("error") for line in said)
    assert "Traceback" not in capfd.readouterr().err
