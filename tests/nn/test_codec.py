"""The torch module against the compiled codec."""

from importlib.resources import files

import pytest
import torch

from lfgnn.codec.model import shipped_model
from lfgnn.errors import UsageError
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.nn.context.model import ContextModel, Estimate
from lfgnn.nn.exact.graphs import LearnedGraphs
from lfgnn.nn.exact.searches import Exported
from lfgnn.nn.exact.steering import SteeringKernel
from lfgnn.training.export_check import check_export
from lfgnn.training.loop import load_weights
from lfgnn.training.pictures import block_batch, filled_blocks

CODECS = ["dglt", "intra_dglt", "intra_lglt", "tuned", "layered"]


@pytest.mark.parametrize(("camera", "qp"), [("hex", 16), ("hex", None), ("square", 9)])
@pytest.mark.parametrize("name", [*CODECS, "intra_lglt uniform"])
def test_fixed_point_equals_the_codec(build, examples_of, name, camera, qp):
    codec = build(name.removesuffix(" uniform"))
    codec.quantiser = "uniform" if name.endswith("uniform") else "scaled"
    use_fixed_point(codec)
    examples, tables = examples_of(codec, camera, qp), codec.snapshot()
    real = block_batch(examples, tables)
    samples, indices, _ = codec.closed_loop(block_batch(examples, tables, coded=False))
    levels = torch.floor(samples * 2.0 ** (14 - real.depth[:, None])) - 8192
    assert (indices == real.indices).all()
    assert (levels == real.levels)[real.colours >= 0].all()
    assert real.indices.abs().sum() > real.colours.ge(0).sum() / 4


@pytest.mark.parametrize("name", CODECS)
def test_the_shipped_tables_are_the_export_of_the_shipped_weights(build, name):
    tables, shipped = build(name, noise=0).tables(), shipped_model(name).tables
    assert tables.keys() == shipped.keys()
    assert all((tables[key] == shipped[key]).all() for key in tables)


@pytest.mark.parametrize("name", ["intra_lglt", "tuned"])
def test_so_are_those_of_the_microscope_models(build, name):
    codec, shipped = build(name, noise=0), shipped_model(name, "microscope").tables
    load_weights(files("lfgnn") / "models" / "microscope" / f"{name}.pt", codec)
    codec.predictor.starts = True
    tables = codec.tables()
    assert tables.keys() == shipped.keys()
    assert all((tables[key] == shipped[key]).all() for key in tables)


@pytest.mark.parametrize("name", ["intra_dglt", "intra_lglt"])
def test_the_integer_codec_is_as_good_as_the_float_one(build, examples_of, name):
    codec = build(name, noise=0)
    examples, tables = examples_of(codec, views=None), codec.tables()
    real = block_batch(examples, tables)
    samples, indices, _ = codec.closed_loop(block_batch(examples, tables, coded=False))
    used = real.colours >= 0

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


@pytest.mark.parametrize("name", ["intra_lglt", "layered"])
def test_fixed_point_equals_the_codec_beside_flat_blocks(build, examples_of, name):
    codec = build(name)
    use_fixed_point(codec)
    (example,), tables = examples_of(codec, views=[(2, 1)])[-1:], codec.snapshot()
    example.samples[:, :13] = 77
    real = block_batch([example], tables)
    _, indices, _ = codec.closed_loop(block_batch([example], tables, coded=False))
    assert 0 < real.flat.sum() < 3 * len(filled_blocks(real))
    assert (indices == real.indices).all()


def test_fixed_point_designs_its_own_filters(build, monkeypatch):
    monkeypatch.setattr(Exported, "filters", None)
    check_export(build("tuned"))


class Sharpened(SteeringKernel):
    def forward(self, values, present, targets):
        return 1.01 * super().forward(values, present, targets)


class Heavier(LearnedGraphs):
    def forward(self, mask, mode, positions):
        graph = super().forward(mask, mode, positions)
        graph.edge_weight = graph.edge_weight + 50
        return graph


class Wider(ContextModel):
    def forward(self, evidence):
        means, log_scales = super().forward(evidence)
        return Estimate(means, log_scales + 1)


@pytest.mark.parametrize(
    ("part", "kind"), [("predictor", Sharpened), ("graph", Heavier), ("rate", Wider)]
)
def test_a_forward_that_the_tables_do_not_hold_is_refused(build, part, kind):
    codec = build("tuned")
    getattr(codec, part).__class__ = kind
    with pytest.raises(UsageError, match=rf"^{part} \({kind.__name__}\) computes something"):
        check_export(codec)


def test_the_papers_bits_have_a_gradient_that_lowers_them(build, examples_of):
    codec = build("intra_lglt", noise=0)
    codec.predictor.exponents.data[..., 0] -= 5  # Far too wide.
    blocks = block_batch(examples_of(codec), codec.snapshot())
    before = codec(blocks, filled_blocks(blocks)).bits
    before.backward()
    codec.predictor.exponents.data[..., 0] -= 2 * codec.predictor.exponents.grad[..., 0].sign()
    assert codec(blocks, filled_blocks(blocks)).bits < before
