"""`effort=max`: the shipped network, its fit to a frame, and the refiner."""

import numpy as np
import pytest
import torch

import lfgnn
from fuzz.samples import hearing_all
from lfgnn.codec.core.dense_layers import Networks, layer_spans
from lfgnn.codec.core.program.corrector import CodedValues
from lfgnn.codec.core.program.machine import run_program
from lfgnn.codec.core.program.steps import read_program, write_program
from lfgnn.codec.engine import BITS_A_SQUARED_STEP
from lfgnn.codec.fit import programs
from lfgnn.codec.fit.gradient import joined, new_work
from lfgnn.codec.fit.soap import descend, new_bases, new_moments
from lfgnn.codec.lifting import refining
from lfgnn.codec.lifting.context.correction import INPUTS
from lfgnn.codec.lifting.fit.trial import probabilities_of
from lfgnn.codec.model import Model, program_of, shipped_model
from lfgnn.codec.stream.packing import pack
from lfgnn.errors import InputError
from lfgnn.optics.geometry.viewmap import gather_view, view_sites
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.network.lifting_adapter import LiftingAdapter
from lfgnn.training.network.likelihood import corrected_cost

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def slide():
    return simulate(3, Design.random_microscope(903, (300, 400)))


def but_for_the_effort(stream):
    """The whole header and every chunk, less the name of the effort."""
    (container,) = lfgnn.open(stream).directory.containers()
    header = {key: value for key, value in container.document.items() if key != "effort"}
    return pack(header), list(map(container.chunk, range(container.chunk_count)))


def tables_of(stream):
    return lfgnn.open(stream).frame_track.group(0).tables


def forward(layers, inputs):
    """The layers in plain numpy, on a program's inputs."""
    values = np.pad(inputs / 256, [(0, 0), (1 - inputs.shape[1] % 2, 1)])
    values[:, -1] = 1
    for layer in layers[:-1]:
        values = np.hstack([values, (values[:, -len(layer) :] @ layer).clip(min=0)])
    return 256 * (values @ layers[-1])[:, :2]


@pytest.mark.parametrize("codec", ["tuned", "layered"])
def test_the_shipped_network_as_layers_is_its_program(codec):
    program = program_of(shipped_model(codec, "max"), INPUTS)
    inputs = np.random.default_rng(0).integers(-200, 200, (64, INPUTS))
    wanted = run_program(program, inputs)
    assert wanted.std() > 20
    np.testing.assert_allclose(forward(programs.layers_of(program), inputs), wanted, atol=3)


@pytest.mark.parametrize(
    ("count", "sizes"), [(21, (64, 256, 16)), (22, (16, 4, 64)), (200, (1, 1, 1))]
)
def test_rounded_layers_as_a_program_are_those_layers(count, sizes):
    """The weights of the last case add up to more than a program may hold."""
    random = np.random.default_rng(0)
    spans = layer_spans(programs.padded(count), (8, 4))
    counts = [
        random.integers(-900, 900, (b - a, n)) // s
        for (a, b, n), s in zip(spans, sizes, strict=True)
    ]
    counts[0][3] = 0
    steps = [np.full((1, 1, c.shape[1]), s) for c, s in zip(counts, sizes, strict=True)]
    network = Networks([c[None] for c in counts], steps)
    program = read_program(write_program(programs.program_of(network, count)), count)
    inputs, layers = random.integers(-500, 500, (64, count)), [w[0] / 4096 for w in network.weights]
    np.testing.assert_allclose(run_program(program, inputs), forward(layers, inputs), atol=5)


def test_the_fits_loss_is_the_one_that_torch_trains_by():
    random, tables = np.random.default_rng(0), {"tail": 80 * np.arange(65)}  # Laplace's.
    width, error = random.choice([0.8, 2.0], 368), random.normal(size=368)
    ends = error[:, None] + np.outer(width, (-0.5, 0.5))
    bins = np.rint(error / width)[:, None] * width[:, None] + np.outer(width, (-0.5, 0.5))
    seen = random.integers(-256, 256, (368, 15))
    values = CodedValues.of(seen, ends, bins, np.zeros(368), np.zeros(368))
    layers, spans = [random.normal(0, 0.15, (16, 3))], layer_spans(16, ())
    results = torch.tensor(forward(layers, seen) / 256, dtype=torch.float32, requires_grad=True)
    tails = torch.tensor(LiftingAdapter(tables, "tuned").tails, dtype=torch.float32)
    bits = corrected_cost(results, *map(torch.from_numpy, values[1:]), tails, 1 / 4).sum()
    (gradients,) = torch.autograd.grad(bits * np.log(2), results)

    work = new_work(spans, False, 368, probabilities_of(tables))
    examples, batch = programs.coarse_examples(values), np.arange(368, dtype=np.int32)
    state = work, joined(layers, spans), new_bases(work), new_moments(work)
    none = np.zeros(0, np.float32)
    descend(*state, (examples.records, examples.targets), batch[None], none, none, 0.0)
    fine = width < 1  # Elsewhere torch prices the error by the corrected scale.
    gaps, sizes = abs(work.deltas[:2].T - gradients.numpy()), gradients.abs().mean(0).numpy()
    assert gaps[fine, 0].mean() < 0.1 * sizes[0] and gaps[:, 1].mean() < 0.1 * sizes[1]
    assert gaps[~fine, 0].mean() < 0.25 * sizes[0]


def test_it_is_smaller_and_still_lossless(slide):
    usual, most = (
        lfgnn.encode(slide.frame, "tuned", grid=slide.grid, effort=e) for e in ("default", "max")
    )
    assert len(most) < 0.98 * len(usual) and "refiner" not in tables_of(most)
    np.testing.assert_array_equal(lfgnn.decode(most).samples, slide.frame.samples)


@pytest.mark.parametrize("codec", ["tuned", "layered"])
def test_it_gains_at_any_thread_count_and_a_view_still_decodes_alone(codec):
    shot, step = simulate(1, Design((420, 520), pitch=8.6, scene="leaves")), 4 * 2**3.5
    keys = {"codec": codec, "qp": 25, "grid": shot.grid}
    usual, most = (lfgnn.encode(shot.frame, **keys, effort=e) for e in ("default", "max"))
    assert lfgnn.encode(shot.frame, **keys, effort="max", threads=1) == most

    def cost(stream):
        errors = (lfgnn.decode(stream).samples - shot.frame.samples.astype(float)) / step
        return 8 * len(stream) + BITS_A_SQUARED_STEP * np.square(errors).sum()

    assert cost(most) < 0.99 * cost(usual) and "refiner" in tables_of(most)
    with lfgnn.open(most) as reader:
        sensor = reader.frame_track.decoder(0)._views.sensor
        sites = view_sites(sensor.lattice, sensor.shape, sensor.bayer, (1, -2))
        whole = gather_view(lfgnn.decode(most).samples, sites)
        np.testing.assert_array_equal(reader.view(1, -2).samples, whole.samples)
        assert reader.bytes_read < 0.6 * len(most)


def test_a_target_is_met(slide):
    stream = lfgnn.encode(slide.frame, "tuned", grid=slide.grid, effort="max", bps=2)
    assert 8 * len(stream) / slide.frame.samples.size == pytest.approx(2, rel=0.02)
    assert "program" in tables_of(stream)


@pytest.mark.parametrize("shape", [(24, 32), (70, 90)])
@pytest.mark.parametrize("scene", ["flat", "leaves"])
def test_a_frame_that_cannot_pay_for_programs_gets_none(shape, scene):
    shot = simulate(0, Design(shape, pitch=4.3, scene="leaves"))
    shot.frame.samples[:] *= scene != "flat"
    stream = lfgnn.encode(shot.frame, "layered", qp=34, grid=shot.grid, effort="max")
    assert not tables_of(stream).keys() & {"program", "refiner"}


def test_a_models_own_program_stays_and_the_papers_codecs_do_not_change(slide):
    own = write_program(hearing_all(INPUTS, 12))
    model, keys = Model("tuned", shipped_model("tuned").tables | own), {"grid": slide.grid}
    stream = lfgnn.encode(slide.frame, model=model, effort="max", **keys)
    np.testing.assert_array_equal(tables_of(stream)["program"], own["program"])
    paper = [lfgnn.encode(slide.frame, "intra_lglt", effort=e, **keys) for e in ("default", "max")]
    assert but_for_the_effort(paper[0]) == but_for_the_effort(paper[1])


@pytest.mark.parametrize(("codec", "more"), [("tuned", 1), ("intra_lglt", 0)])
def test_a_refiner_that_does_not_fit_the_codec_is_refused(codec, more, slide):
    refiner = write_program(hearing_all(refining.INPUTS + more), refining.TABLE)
    model = Model(codec, shipped_model(codec).tables | refiner)
    with pytest.raises(InputError, match="`refiner`"):
        lfgnn.encode(slide.frame, model=model, grid=slide.grid)


def test_sectors_get_a_program_only_where_it_pays():
    shot = simulate(904, Design.random_microscope(904, (512, 640)))
    keys = {"codec": "layered", "grid": shot.grid}
    usual, most = (lfgnn.encode(shot.frame, **keys, effort=e) for e in ("default", "max"))
    assert "program" in tables_of(most) and len(most) < len(usual)
    np.testing.assert_array_equal(lfgnn.decode(most).samples, shot.frame.samples)
    keys["qp"] = 46
    usual, most = (lfgnn.encode(shot.frame, **keys, effort=e) for e in ("default", "max"))
    assert but_for_the_effort(most) == but_for_the_effort(usual)
