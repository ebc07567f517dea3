"""A short seeded run of what `make fuzz` checks."""

import numpy as np
import pytest

import lfgnn
from fuzz import container, images, sources, stream


@pytest.mark.parametrize(
    ("target", "changes"),
    [(container, 60), (images, 8), (sources, 20), (stream, 6)],
    ids=["files", "images", "sources", "lfg"],
)
def test_changed_bytes_give_an_answer_or_our_own_error(target, changes):
    random = np.random.default_rng(0)

    def change(data):
        at = random.integers(len(data) + 1)
        return data[:at] + bytes([random.choice(list(b"019\0\x7f\x80\xff"))]) + data[at + 1 :]

    for seed in target.seeds():
        for _ in range(changes):
            target.check(target.mutate(seed, change, random))


def test_the_stream_fuzzer_starts_from_streams_that_decode():
    readers = [lfgnn.open(stream.put_together(seed)) for seed in stream.seeds()]
    (growing,) = [reader for reader in readers if not reader.directory.closed]
    assert np.asarray(growing.array).shape == (2, 24, 32)
    shapes = {reader.frame().shape for reader in readers if reader is not growing}
    assert shapes == {(24, 32), (64, 64), (96, 128)}
