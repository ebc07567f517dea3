import contextlib

import numpy as np
import pytest

from fuzz.samples import random_program
from lfgnn.codec.core.program.machine import run_program
from lfgnn.codec.core.program.steps import Kind, Program, Step, read_program, write_program
from lfgnn.errors import StreamError
from tests.second_decoder.program import Program as SecondProgram

INPUTS = np.random.default_rng(0).integers(-32767, 32768, (17, 5)) >> np.arange(17)[:, None]


def agrees(table):
    results = run_program(read_program({"program": table}, 5), INPUTS)
    second = SecondProgram(table)
    return results.tolist() == [list(second(row)) for row in INPUTS]


@pytest.mark.parametrize("seed", range(8))
def test_the_kernel_follows_the_format_page(seed):
    assert agrees(write_program(random_program(5, seed))["program"])


def test_a_changed_table_is_refused_or_still_runs_as_the_page_says():
    random, table = np.random.default_rng(0), write_program(random_program(5, 0))["program"]
    accepted = 0
    for _ in range(400):
        changed = table.copy()
        changed[random.integers(200)] += random.choice([-1, 1, -300, 70000, -(1 << 30)])
        with contextlib.suppress(StreamError):
            accepted += 1
            assert agrees(changed)
            continue
        accepted -= 1
    assert 20 < accepted < 300


def sums(operands, weights):
    numbers = np.array([[[*weights, 0]] * 2])
    return Step(Kind.SUMS, np.array(operands), 0, numbers, np.zeros(len(operands), int))


@pytest.mark.parametrize(
    "steps",
    [
        [sums([[6]], [1])],
        [sums([[-1]], [1])],
        [sums([[1, 2, 3]], [30000, -30000, 30000])],
        [sums([[1]], [40000])],
        [sums([[1]] * 40000, [1])],
        [sums([[1] * 200] * 3000, [1] * 200)],
        [Step(Kind.GREATEST, np.array([[1, 2]]))],
        [Step(Kind.PRODUCT, np.array([[1], [2]]))],
        [sums([[1]], [1])] * 1025,
    ],
    ids=[
        "own register",
        "no register",
        "overflow",
        "weight",
        "registers",
        "cost",
        "one result",
        "odd",
        "steps",
    ],
)
def test_an_unsafe_or_costly_program_is_refused(steps):
    assert read_program(write_program(Program(5, [sums([[5]], [1])])), 5)
    with pytest.raises(StreamError, match="program"):
        read_program(write_program(Program(5, steps)), 5)
