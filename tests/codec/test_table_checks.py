import numpy as np
import pytest

from lfgnn.codec.core.table_checks import checked
from lfgnn.errors import StreamError


def test_a_fitting_table_comes_back_as_int64():
    table = checked({"taps": np.array([[0, 255]], np.uint8)}, "taps", (None, 2), 0, 255)
    assert (table + 1).tolist() == [[1, 256]]


@pytest.mark.parametrize(
    "table",
    [None, [1, 2], [[1, 2, 3]], [[1.0, 2.0]], [[-1, 2]], [[1, 256]], [[2**64 - 1] * 2]],
    ids=str,
)
def test_any_other_is_refused_by_name(table):
    tables = {} if table is None else {"taps": np.array(table)}
    with pytest.raises(StreamError, match="`taps` must be n×2 integers from 0 to 255"):
        checked(tables, "taps", (None, 2), 0, 255)
