import numpy as np
import pytest

import lfgnn
from tests.live_cases import recording

da = pytest.importorskip("dask.array")


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_a_recording_is_a_dask_array(scheduler, tmp_path):
    data = recording(140, (24, 32))
    with lfgnn.create(tmp_path / "a.lfg", effort="live") as writer:
        for page in data:
            writer.append(page)
    with lfgnn.open(tmp_path / "a.lfg") as reader:
        before = reader.bytes_read
        array = da.from_array(reader.array, chunks=reader.array.chunks)
        assert array.chunks[0] == (64, 64, 12) and reader.bytes_read - before < reader.size / 10
        means = array[3:].mean(axis=0).compute(scheduler=scheduler, num_workers=2)
        assert np.array_equal(da.from_array(reader.array)[70, 5:].compute(), data[70, 5:])
    assert np.allclose(means, data[3:].mean(axis=0))
