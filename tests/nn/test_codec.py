"""The torch module against the compiled codec."""

import pytest
import torch

from lfgnn.codec.model import shipped_model
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.training.pictures import block_batch, filled_blocks

CODECS = ["dglt", "intra_dglt", "intra_lglt", "tuned", "layered"]


@pytest.mark.parametrize(("camera", "qp"), [("hex", 16), ("hex", None), ("square", 9)])
@pytest.mark.parametrize("name", CODECS)
def test_fixed_point_equals_the_codec(build, examples_of, name, camera, qp):
    codec = build(name)
    use_fixed_point(codec)
    examples, tables = examples_of(codec, camera, qp), codec.snapshot()
    real = block_batch(examples, tables)
    samples, indices, _ = codec.closed_loop(block_batch(examples, tables, coded=False))
    levels = torch.floor(samples * 2.0 ** (14 - real.depth[:, None])) - 8192
    assert (indices == real.indices).all()
    assert (levels == real.levels)[real.turns >= 0].all()
    assert real.indices.abs().sum() > real.turns.ge(0).sum() / 4


@pytest.mark.parametrize("name", CODECS)
def test_the_shipped_tables_are_the_export_of_the_shipped_weights(build, name):
    tables, shipped = build(name, noise=0).tables(), shipped_model(name).tables
    assert tables.keys() == shipped.keys()
    assert all((tables[key] == shipped[key]).all() for key in tables)


@pytest.mark.parametrize("name", ["intra_dglt", "intra_lglt"])
def test_the_integer_codec_is_as_good_as_the_float_one(build, examples_of, name):
    codec = build(name, noise=0)
    examples, tables = examples_of(codec, views=None), codec.tables()
    real = block_batch(examples, tables)
    samples, indices, _ = codec.closed_loop(block_batch(examples, tables, coded=False))
    used = real.turns >= 0

    def merit(decoded, indices):
        """dB, less 6.02 for each bit of the indices' magnitudes."""
        error = (decoded - real.samples)[used].square().mean()
        return float(-10 * error.log10() - 6.02 * (indices[used].abs() + 0.5).log2().mean())

    integer = (real.levels + 8192) * 2.0 ** (real.depth[:, None] - 14)
    assert merit(integer, real.indices) == pytest.approx(merit(samples, indices), abs=0.05)


def test_every_parameter_gets_a_gradient(build, examples_of):
    codec = build("layered")
    blocks = block_batch(examples_of(codec, qp=28), codec.snapshot())
    outcome = codec(blocks, filled_blocks(blocks)[::3])
    (outcome.relaxed_bits + outcome.bits + outcome.distortion).backward()
    for name, parameter in codec.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.abs().max() > 0, name


def test_no_tensor_is_made_on_the_default_device(build, examples_of):
    """Stands in for a GPU: what lands on `meta` cannot meet the module's own tensors."""
    for name, fixed in (("intra_dglt", False), ("layered", False), ("layered", True)):
        codec = build(name).float()
        use_fixed_point(codec, fixed)
        blocks = block_batch(examples_of(codec), codec.snapshot())
        chosen = filled_blocks(blocks)[-4:]
        with torch.device("meta"):
            for training in (True, False):
                outcome = codec.train(training)(blocks, chosen)
                assert outcome.distortion.device.type == "cpu"
