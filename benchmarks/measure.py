"""Times whole processes. This one stays small, as a child's peak memory starts at its parent's."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    """One process: its wall and CPU seconds, its peak memory in GiB, and what it printed."""

    seconds: float
    cpu: float
    gib: float
    out: str
    err: str

    @property
    def record(self) -> Any:
        """Its last line of JSON."""
        return json.loads(self.out.splitlines()[-1])


def run(*words: object, env: dict[str, str] | None = None) -> Run:
    """Run `python WORDS…` to its end."""
    command = [sys.executable, *map(str, words)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=out, stderr=err, env=os.environ | (env or {}))
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        gib = usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
        done = Run(seconds, usage.ru_utime + usage.ru_stime, gib, out.read(), err.read())
    if process.returncode:
        raise SystemExit(f"failed: {' '.join(command)}\n{done.err}")
    return done


def spread(values: Sequence[float]) -> str:
    """The median, and the range where there are several values."""
    middle = f"{statistics.median(values):.3g}"
    return middle if len(values) == 1 else f"{middle} ({min(values):.3g}–{max(values):.3g})"


def machine(threads: int) -> str:
    """What the figures were measured on."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    return f"{threads} threads; {processor}, {os.cpu_count()} cores"


def table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Markdown."""
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)
