"""`quantiser=uniform`, the paper's one step for all coefficients."""

import dataclasses

import numpy as np
import pytest

import lfgnn
from lfgnn.codec.model import Model, shipped_model
from lfgnn.errors import UsageError


@pytest.fixture
def encode(small_capture):
    def run(*arguments, frame=small_capture.frame, **keys):
        return lfgnn.encode(frame, *arguments, grid=small_capture.grid, **keys)

    return run


def version(stream):
    return int.from_bytes(stream[8:10], "little")


def test_one_step_gives_larger_errors_at_the_same_qp(encode, small_capture):
    """A low band's synthesis vectors are longer than 1, so its scaled steps are the finer ones."""
    streams = [encode("dglt", qp=22, quantiser=name) for name in ("scaled", "uniform")]
    truth = small_capture.frame.samples.astype(float)
    errors = [np.square(lfgnn.decode(stream).samples - truth).mean() for stream in streams]
    assert errors[1] > 1.1 * errors[0]


def test_only_the_streams_that_need_it_have_version_3(encode):
    assert version(encode("intra_lglt", qp=16, quantiser="uniform")) == 3
    assert version(encode("intra_lglt", qp=16, quantiser="scaled")) == 2
    assert encode("intra_lglt", quantiser="uniform") == encode("intra_lglt")
    noise = lfgnn.Frame(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8), 8)
    assert version(lfgnn.encode(noise, "dglt", qp=16, quantiser="uniform", effort="fast")) == 2


def test_every_segment_of_a_recording_has_it(encode, small_capture):
    pages = np.stack([small_capture.frame.samples[:48, :48]] * 18)
    frame = dataclasses.replace(small_capture.frame, samples=pages)
    with lfgnn.open(encode("dglt", frame=frame, qp=28, quantiser="uniform")) as reader:
        assert [container.version for container in reader.directory.containers()] == [3, 3]


def test_a_model_that_was_trained_with_it_keeps_it_unless_told(encode):
    tables = {k: table for k, table in shipped_model("dglt").tables.items() if k != "band_steps"}
    for given, meant in ((None, "uniform"), ("scaled", "scaled")):
        own = encode(model=Model("mine", tables), qp=16, quantiser=given)
        shipped = encode("dglt", qp=16, quantiser=meant)
        assert version(own) == version(shipped)
        assert np.array_equal(lfgnn.decode(own).samples, lfgnn.decode(shipped).samples)


@pytest.mark.parametrize("codec", [None, "tuned", "layered"])
def test_the_other_codecs_refuse_the_key(encode, codec):
    with pytest.raises(UsageError, match="has a quantiser of its own"):
        encode(codec, qp=16, quantiser="uniform")


def test_the_command_takes_it_and_info_tells(cli, shot):
    cli("encode", shot, "codec=intra_dglt", "qp=16", "quantiser=uniform", "output=x.lfg")
    assert "quantiser=uniform" in cli("info", "x.lfg").out
    assert "uniform" in cli("encode", shot, "codec=dglt", "quantiser=unifrom", status=2).err
