"""Under NUMBA_BOUNDSCHECK, every vector access that leaves its array by one element fails."""

import numba
import numpy as np
import pytest

from lfgnn.support.jit import inner
from lfgnn.support.kernels.intrinsics import transpose
from lfgnn.support.simd import gather, load, ramp, row, set_row, splat, store, total

RECORD = np.zeros(1, [("table", np.int32, (3, 4)), ("after", np.int32, 8)])
WORDS = np.zeros(256, np.uint16)[64:192]


@pytest.fixture(autouse=True)
def checking():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_BOUNDSCHECK", "1")
        numba.core.config.reload_config()
        yield
    numba.core.config.reload_config()


def loads(at, words, records):
    return total(load(words, at, 8))


def stores(at, words, records):
    store(words, at, splat(np.uint16(0), 8))


def gathers(at, words, records):
    return total(gather(words, ramp(4) * 2 + at))


def reads_a_row(at, words, records):
    return total(row(records[0].table, at))


def sets_a_row(at, words, records):
    set_row(records[0].table, at, ramp(4))


def transposes_from(at, words, records):
    transpose(words, at, 7, words, 0, 16)


def transposes_to(at, words, records):
    transpose(words, 0, 8, words, at, 15)


@pytest.mark.parametrize(
    ("access", "last"),
    [
        (loads, 120),
        (stores, 120),
        (gathers, 121),
        (reads_a_row, 2),
        (sets_a_row, 2),
        (transposes_from, 15),
        (transposes_to, 7),
    ],
)
def test_an_overrun_is_caught(access, last):
    callee = inner(access)
    call = numba.njit(lambda at, words, records: callee(at, words, records))
    call(0, WORDS, RECORD)
    call(last, WORDS, RECORD)
    for outside in (-1, last + 1):
        with pytest.raises(IndexError):
            call(outside, WORDS, RECORD)
