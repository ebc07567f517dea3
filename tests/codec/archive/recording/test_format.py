"""The engine against `second_decoder.archive`, which is written from docs/format-archive.md."""

import numpy as np
import pytest

from fuzz.samples import random_program
from lfgnn.codec.core.program.steps import write_program
from lfgnn.codec.model import Model, shipped_model
from tests.recording_cases import encode, every_part, filmed, texture
from tests.second_decoder.archive import recording_tile


@pytest.mark.parametrize("quality", ["lossless", "step", "noise"])
def test_the_documented_decoder_agrees(quality):
    _, coded = every_part(quality)
    first = recording_tile(coded.tables, coded.chunks[0], 0, 0, 20, 24)
    second = recording_tile(coded.tables, coded.chunks[1], 0, 24, 20, 13)
    np.testing.assert_array_equal(np.dstack([first[0], second[0]]), coded.reconstruction)
    assert first[1] | second[1] >= ({0, 1, 2, 3, 4} if quality == "lossless" else {1, 3, 4})
    assert first[2] == {0, 1, 2}


def test_it_agrees_on_a_recording_with_a_program():
    tables = shipped_model("archive").tables | write_program(random_program(43))
    pages = filmed(texture(0, (16, 24)) * np.linspace(0.2, 9, 24), 6)
    coded = encode(pages, model=Model("archive", tables))
    decoded, kinds, _ = recording_tile(coded.tables, coded.chunks[0], 0, 0, 16, 24)
    assert "0/program" in coded.tables and kinds == {1, 3}
    np.testing.assert_array_equal(decoded, pages)
