"""The dataset, the differentiable codec and renderer, and the export from a loop of one's own."""

import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader
from torch_geometric.nn import models
from torch_geometric.utils import is_undirected

import lfgnn
from lfgnn.codec.model import load_model, shipped_model
from lfgnn.nn.arithmetic import use_fixed_point
from lfgnn.nn.exact.lifting import GraphLifting
from lfgnn.nn.reference import ReferenceCodec
from lfgnn.nn.rendering import render
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.archive import ArchiveRecipe
from lfgnn.training.dataset import LightFieldDataset
from lfgnn.training.trainable import TrainableCodec, TrainableNetwork
from tests.training.pretend import DEVICE, pretend_device

pytestmark = pytest.mark.slow

SMALL = Design((60, 72), pitch=5.3, scene="leaves")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def capture():
    return simulate(0, SMALL)


def whole(*captures, **keys):
    return Batch.from_data_list(list(LightFieldDataset(captures, crop=None, **keys)))


def real_bits(capture, codec, **keys):
    """The bits of a stream without its header and its tables."""
    with lfgnn.open(lfgnn.encode(capture.frame, codec, grid=capture.grid, **keys)) as reader:
        group = reader.frame_track.group(0)
        return 8 * sum(len(group.read(chunk)) for chunk in range(group.decoder.chunk_count))


def test_a_graph_has_the_views_of_a_stream(capture):
    (graph,) = LightFieldDataset(capture, crop=None)
    samples = (graph.x[:, 0] * 1023).round()
    assert np.array_equal(samples.view(60, 72), capture.frame.samples)
    with lfgnn.open(lfgnn.encode(capture.frame, "dglt", grid=capture.grid)) as reader:
        view = reader.view(1, -2)
    mine = (graph.direction == torch.tensor([1, -2])).all(1)
    order = np.lexsort(graph.pos[mine].numpy().T[::-1])
    assert np.array_equal(samples[mine][order], view.samples[view.colours >= 0])
    assert np.array_equal(graph.colour[mine][order], view.colours[view.colours >= 0])

    source, target = graph.edge_index
    assert is_undirected(graph.edge_index) and graph.validate() and (source != target).all()
    assert (graph.colour[source] == graph.colour[target]).all()
    for kind, shared in enumerate((graph.direction, graph.pos)):
        assert ((shared[source] == shared[target]).all(1) == (graph.edge_type == kind)).all()
    assert source[graph.edge_type == 0].bincount().min() >= 4


def test_workers_give_the_batches_of_the_main_process(capture):
    np.save("views.npy", np.random.default_rng(0).integers(256, size=(5, 5, 20, 20, 3), dtype="u1"))
    dataset = pickle.loads(pickle.dumps(LightFieldDataset([capture, "."], crop=32, crops=3)))
    here, there = (list(DataLoader(dataset, batch_size=4, num_workers=n)) for n in (0, 2))
    assert [batch.num_graphs for batch in there] == [4, 2]
    for ours, theirs in zip(here, there, strict=True):
        assert torch.equal(ours.x, theirs.x) and torch.equal(ours.edge_index, theirs.edge_index)
        assert all(map(torch.equal, render(ours), render(theirs)))


@pytest.mark.parametrize(
    ("changes", "has_white", "domain"),
    [
        ({}, True, "sensor"),
        ({"bayer": "bggr", "rotation": 1.58}, True, "display"),
        ({"bayer": "none", "tiling": "square", "bits": 12}, False, "sensor"),
    ],
)
def test_rendering_is_that_of_render(write_shot, changes, has_white, domain):
    capture = simulate(1, replace(SMALL, **changes))
    path = write_shot(
        Path("shot.LFR"), white=capture.white if has_white else None, frame=capture.frame
    )
    Path("grid.json").write_text(grid_json(capture.grid))
    batch = whole(path, grid="grid.json", domain=domain, neighbours=0)
    if domain == "display":
        told = {"white": capture.white, "grid": capture.grid, "domain": domain}
        (path := Path("shot.lfg")).write_bytes(lfgnn.encode(capture.frame, "dglt", **told))
    for keys in ({}, {"view": (1, -1), "gamma": False}, {"focus": 0.4}):
        wanted = lfgnn.render(path, depth=16, hot_pixels="keep", grid="grid.json", **keys) / 65535
        (got,) = render(batch, **keys)
        assert got.shape == wanted.shape and np.abs(got.numpy() - wanted).max() < 2e-4


def test_a_crop_renders_as_that_part_of_its_frame():
    capture = simulate(1, replace(SMALL, tiling="square"))
    (view,) = render(whole(capture), view=(0, 1))
    (graph,) = LightFieldDataset(capture, crop=40, crops=1, seed=3)
    part = render(graph, view=(0, 1))[0][2:-2, 2:-2].permute(2, 0, 1)
    windows = view.unfold(0, part.shape[1], 1).unfold(1, part.shape[2], 1)
    assert (windows - part).abs().amax((2, 3, 4)).min() < 1e-4


def test_the_gradient_of_a_picture_is_its_slope(capture):
    batch = whole(capture, neighbours=0)
    x = (0.2 + 0.3 * batch.x.double()).requires_grad_()
    direction = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))

    def loss(x):
        return render(batch, x, focus=0.3)[0].square().sum()

    (gradient,) = torch.autograd.grad(loss(x), x)
    slope = (loss(x + 1e-8 * direction) - loss(x - 1e-8 * direction)).item() / 2e-8
    assert float((gradient * direction).sum()) == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize(
    ("name", "qp", "spacing"), [("intra_lglt", 22, 1), ("tuned", 28, 4), ("layered", 16, 1)]
)
def test_in_fixed_point_it_decodes_what_the_stream_does(capture, name, qp, spacing):
    frame = replace(capture.frame, samples=capture.frame.samples // spacing * spacing)
    codec = TrainableCodec(name).double().eval()
    use_fixed_point(codec)
    other = simulate(2, replace(SMALL, shape=(30, 36), tiling="square"))
    with torch.no_grad():
        decoded = codec(whole(other, replace(capture, frame=frame), neighbours=0), qp)
    wanted = lfgnn.decode(lfgnn.encode(frame, name, qp=qp, grid=capture.grid)).samples
    assert np.array_equal((decoded.x[30 * 36 :] * 1023).round().view(60, 72), wanted)


@pytest.mark.parametrize("name", ["intra_lglt", "tuned"])
def test_a_loss_on_the_views_reaches_the_weights_and_the_samples(capture, name):
    codec, batch = TrainableCodec(name), whole(capture, neighbours=0)
    (true,) = render(batch)
    batch.x.requires_grad_()
    decoded, steps = codec(batch, 28), codec.module.transform.log_steps
    error = (render(batch, decoded.x)[0] - true).square().mean()
    wanted = [steps, codec.module.graph.log_links, batch.x]
    of_error = torch.autograd.grad(error, wanted, retain_graph=True)
    of_bits = torch.autograd.grad(decoded.bits, wanted)
    assert all(each.isfinite().all() and each.any() for each in of_error + of_bits)
    assert of_error[0][:, 0].sum() > 0 > of_bits[0][:, 0].sum()  # A coarser low band.
    assert decoded.bits.item() == pytest.approx(real_bits(capture, name, qp=28), rel=0.15)


def test_it_runs_on_a_device(capture):
    batch = whole(capture, neighbours=0)
    with pretend_device():
        codec, batch = TrainableCodec("tuned", learn_filters=False).to(DEVICE), batch.to(DEVICE)
        decoded = codec(batch, 22)
        (decoded.bits + render(batch, decoded.x, focus=0.5)[0].sum()).backward()
        assert codec.module.transform.log_steps.grad.cpu().any()


def test_an_export_codes_as_its_module_and_loads_again(capture):
    codec, keys = TrainableCodec("intra_lglt"), {"qp": 16, "grid": capture.grid}
    shipped = lfgnn.encode(capture.frame, "intra_lglt", **keys)
    with torch.no_grad():
        codec.module.transform.log_steps[0] += 0.5
    assert lfgnn.export(codec, "run") == Path("run/model.pt")
    stream = lfgnn.encode(capture.frame, model=codec.module, **keys)
    assert stream == lfgnn.encode(capture.frame, model="run", **keys) != shipped
    again = TrainableCodec("run").state_dict()
    assert all(torch.equal(again[name], value) for name, value in codec.state_dict().items())


def test_the_reference_codec_takes_the_graphs_and_exports_too(capture):
    codec, (graph,) = ReferenceCodec(), LightFieldDataset(capture, crop=32, crops=1)
    output = codec(graph.frame, 28, graph.grid)
    render(graph, output.reconstruction / 1023)[0].sum().backward()
    assert any(
        parameter.grad is not None and parameter.grad.any() for parameter in codec.parameters()
    )
    assert ReferenceCodec.load(lfgnn.export(codec, "run")).settings == codec.settings


def test_the_module_of_the_archive_recipe_exports():
    model = load_model(lfgnn.export(ArchiveRecipe().module, "model.pt"))
    assert model.codec == "archive" and model.equals(shipped_model("archive"))


def test_a_network_changes_the_real_bits_as_it_says(capture):
    torch.manual_seed(0)
    network = TrainableNetwork(partial(models.MLP, num_layers=1), "tuned", values=5000)
    batch, (correction,) = whole(capture, neighbours=0), network.module.values()
    before = network(batch).bits.item()
    torch.nn.init.constant_(correction.head.bias[1:], 1.5)  # The scales are far too wide.
    decoded = network(batch)
    assert torch.equal(decoded.x, batch.x)
    assert torch.autograd.grad(decoded.bits, correction.head.bias)[0][1] > 0
    assert before == real_bits(capture, "tuned") < decoded.bits.item() / 1.05
    for model in (network, network.module):
        assert real_bits(capture, "tuned", model=model) == pytest.approx(
            decoded.bits.item(), rel=0.01
        )


def test_what_the_codec_would_not_follow_is_not_written():
    class Scaled(GraphLifting):
        def forward(self, x, filters):
            return 1.1 * super().forward(x, filters)

    codec = TrainableCodec("dglt")
    Path("notes.pt").write_text("mine")
    with pytest.raises(lfgnn.UsageError, match="is no model, so it is kept"):
        lfgnn.export(codec, "notes.pt")
    with pytest.raises(lfgnn.UsageError, match="codec=archive cannot run"):
        lfgnn.export(codec, "model.pt", codec="archive")
    codec.module.transform = Scaled()
    with pytest.raises(lfgnn.UsageError, match=r"transform \(Scaled\) computes something"):
        lfgnn.export(codec, "model.pt")
    with pytest.raises(lfgnn.UsageError, match="inside a TrainableNetwork"):
        lfgnn.export(torch.nn.Linear(2, 2), "model.pt")
    with pytest.raises(lfgnn.UsageError, match="use TrainableNetwork"):
        TrainableCodec("archive")
    assert not Path("model.pt").exists()
