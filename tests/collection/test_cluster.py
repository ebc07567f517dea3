import os
import signal
import socket
import threading
import time
from pathlib import Path

import pytest

from lfgnn.collection import runner
from lfgnn.collection.manifest import MANIFEST

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")


def test_every_output_is_whole_though_a_worker_is_killed_midway(cli, shot, write_shot):
    sources = [write_shot(Path(f"photos/{number}.LFR"), number) for number in range(16)]
    Path("photos/bad.LFR").write_bytes(b"bad")
    out, finished_at_kill = Path("out").absolute(), []

    def kill_midway(pid):
        deadline = time.monotonic() + 300
        while not any(out.glob("[0-9]*.lfg")) and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(pid, signal.SIGKILL)
        finished_at_kill.append(len(list(out.glob("[0-9]*.lfg"))))

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = f"cluster={cluster.scheduler_address}"
        killer = threading.Thread(target=kill_midway, args=(cluster.workers[0].pid,))
        killer.start()
        done = cli("encode", "photos", "output=out", "effort=fast", address, "json=true", status=1)
        killer.join()
        cli("decode", "out", "output=back", address)
    assert 1 <= finished_at_kill[0] < 16
    assert [r["input"] for r in done.records if r["status"] == "failed"] == ["photos/bad.LFR"]
    assert len(list(out.iterdir())) == 17
    assert len((out / MANIFEST).read_text().splitlines()) == 16
    assert all(Path("back", path.name).read_bytes() == path.read_bytes() for path in sources)


def test_an_absent_scheduler_is_named(cli, shot, monkeypatch):
    monkeypatch.setattr(runner, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:  # Bound and not listening, so it refuses.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        done = cli("encode", shot, f"cluster={address}", status=1)
    assert f"no Dask scheduler answers at {address}" in done.err
