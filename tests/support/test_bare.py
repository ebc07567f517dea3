"""Kernels that run from the cache without numba."""

import json
import os
import subprocess
import sys

import llvmlite.binding
import numba
import numpy as np
import pytest

from lfgnn.support.jit import inner, kernel
from lfgnn.support.kernels import bare
from lfgnn.support.simd import load, total

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere numba runs them")

MODULE = """
import json, sys
from typing import NamedTuple
import numpy as np
from lfgnn.support.jit import bare_kernel, inner
from lfgnn.support.simd import load, total

class Line(NamedTuple):
    on: bool
    slope: np.float32
    offsets: np.ndarray
    more: tuple

@inner
def head(numbers):
    return total(load(numbers, 0, 4))

@bare_kernel
def weigh(line, table, out):
    for y in range(table.shape[0]):
        for x in range(table.shape[1]):
            out[y] += line.slope * table[y, x] * (x + 1) * line.on
    return head(line.offsets) + line.more[0] * line.more[1] + line.more[2] + STEP

@bare_kernel
def stride(numbers, step):
    numbers[0] = len(numbers[::step])

@bare_kernel
def pair(number):
    return number, number

STEP = {step}
table, found = np.arange(24, dtype=np.uint16).reshape(4, 6) * 2000, []
line = Line(True, np.float32(0.5), np.arange(-9, 0, dtype=np.int32), (-3, 0.25, np.int8(-7)))
for view in table, table[::-2, 1::2], table.T:
    out = np.zeros(len(view))
    found.append(weigh(line, view, out))
    assert (out == 0.5 * view @ np.arange(1, view.shape[1] + 1)).all()
assert stride(out, 4) is None and out[0] == 2
try:
    stride(out, 0)
except (RuntimeError, ValueError) as error:
    found.append(type(error).__name__)
print(json.dumps([found, "numba" in sys.modules]))
assert len(sys.argv) == 1 or pair(3) == (3, 3)
"""


def test_a_second_process_gets_the_same_results_without_numba(tmp_path):
    def run(step, *words, **settings):
        (tmp_path / "kernels.py").write_text(MODULE.format(step=step))
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | settings
        command = [sys.executable, tmp_path / "kernels.py", *words]
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    results = [-30 - 0.75 - 7] * 3
    assert run(0, "and one that only numba can call") == [[*results, "RuntimeError"], True]
    assert run(0) == [[*results, "RuntimeError"], False]
    assert run(1)[0][0] == results[0] + 1
    assert run(0, NUMBA_BOUNDSCHECK="1") == [[*results, "ValueError"], True]
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
    assert run(0) == [[*results, "ValueError"], True]


def first_four(numbers):
    return np.int64(total(load(numbers, 0, 4)))


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return lambda: bare.BareKernel(inner(first_four), kernel(first_four))


def test_another_compiler_does_not_get_this_ones_code(fresh, tmp_path, monkeypatch):
    ours, numbas = bare._compiler_versions()
    assert ours == llvmlite.__version__ and numba.__version__.encode() in numbas
    for versions in (ours, numbas), ("0.1", numbas), (ours, b"0.1"):
        monkeypatch.setattr(bare, "_compiler_versions", lambda versions=versions: versions)
        assert fresh()(np.arange(9)) == 6
    assert len(list(tmp_path.rglob("*.bare"))) == 3


def test_numba_takes_over_where_the_loader_fails(fresh, monkeypatch):
    monkeypatch.delattr(llvmlite.binding, "ObjectFileRef")
    assert fresh()(np.arange(9)) == 6


def test_an_archive_stream_is_written_and_read_without_numba(tmp_path):
    script = """
import sys, numpy as np, lfgnn
samples = np.random.default_rng(0).poisson(90, (120, 160)).astype(np.uint16)
stream = lfgnn.encode(lfgnn.Frame(samples, 10, "none"), effort="fast")
assert (lfgnn.decode(stream).samples == samples).all()
print("numba" in sys.modules)
"""
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True) for _ in range(2)]
    assert runs[1].stdout == b"False\n", runs[1].stderr
