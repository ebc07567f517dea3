from dataclasses import replace

import numpy as np
import pytest
import torch
from torch_geometric.data import Batch

from lfgnn.codec.archive.fit.examples import predictor_examples
from lfgnn.codec.archive.predictor.fronts import OWN_PLANES, Fronts
from lfgnn.codec.archive.predictor.refining import refine
from lfgnn.codec.archive.predictor.sweep import (
    MEAN,
    RECORD_TAIL,
    SCALE,
    SHAPE,
    Sweeper,
    Tile,
    most_vectors,
)
from lfgnn.codec.archive.rans import RansBuffer
from lfgnn.codec.core.levels import rank_table, root_table
from lfgnn.codec.core.network import Recorder
from lfgnn.codec.fit.gradient import joined, new_work
from lfgnn.codec.fit.soap import descend, new_bases, new_moments
from lfgnn.nn.archive.layers import ArchiveNetwork
from lfgnn.nn.archive.predictor import ArchivePredictor, tile_graph
from lfgnn.nn.archive.refiner import ArchiveRefiner, refiner_graph
from lfgnn.nn.arithmetic import use_fixed_point
from tests.archive_cases import unfitted


def swept(kind, top=0, left=0):
    """A header, and the ranks, records and memory that its kernel leaves."""
    samples, _, header = unfitted(kind)
    ranks = rank_table(header.levels).take(samples)
    records = np.zeros((ranks.size, header.predictor.graph.inputs // 2 + RECORD_TAIL), np.int32)
    recorder = Recorder(np.arange(ranks.size, dtype=np.int32).reshape(ranks.shape), records)
    return header, ranks, records, Sweeper(header).encode(ranks, top, left, recorder)


@pytest.mark.parametrize("kind", ["lossless", "lossy", "wild"])
def test_fixed_point_equals_the_kernel(kind):
    header, ranks, records, _ = swept(kind, 1024, 4000)
    module = ArchivePredictor(header.predictor, len(header.levels), fixed_point=True)
    prediction = module(tile_graph(ranks, header.predictor.graph, 1024, 4000))
    np.testing.assert_array_equal(
        torch.stack(prediction[:3], dim=1).detach(), records[:, [MEAN, SCALE, SHAPE]]
    )


@pytest.mark.parametrize("kind", ["lossy", "wild"])
def test_the_refiner_in_fixed_point_equals_the_kernel(kind):
    header, ranks, _, (_, marks) = swept(kind)
    graph, count = refiner_graph(ranks, marks, header.refiner), len(header.levels)
    refine(header.refiner, ranks, marks, count)
    exact, smooth = (ArchiveRefiner(header.refiner, count, mode)(graph) for mode in (True, False))
    np.testing.assert_array_equal(exact.detach(), ranks.ravel())
    assert (exact != graph.x).float().mean() > 0.3
    assert (exact - smooth).abs().median() < 0.5 + header.refiner.unit / 1000


def test_floats_estimate_the_coder_and_reach_every_parameter():
    header, ranks, _, (coder, _) = swept("lossless")
    module = ArchivePredictor(header.predictor, len(header.levels))
    bits = module(tile_graph(ranks, header.predictor.graph)).bits.sum()
    frequencies = coder.words[: coder.used[0]].reshape(-1, 2, 16)[:, 1]
    assert bits.item() == pytest.approx(np.sum(28 - np.log2(frequencies)), rel=0.01)
    bits.backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in module.parameters())


def test_a_sample_hears_only_earlier_ones_and_batches_do_not_mix():
    header, ranks, _, _ = swept("lossless")
    changed = ranks.copy()
    changed[20, 20] ^= 16
    module = ArchivePredictor(header.predictor, len(header.levels), fixed_point=True)
    graphs = [tile_graph(each, header.predictor.graph) for each in (ranks, changed)]
    before, after = module(Batch.from_data_list(graphs)).mean.view(2, -1)
    times = graphs[0].pos @ torch.tensor([2, 1])
    assert times[before != after].min() == 61


@pytest.mark.parametrize("refining", [False, True])
def test_the_encoders_loss_and_gradient_equal_autograd(refining):
    samples, _, header = unfitted("lossless")
    examples = predictor_examples(samples, header, [header.tiling.box(0)], 1)
    examples.targets.clip(-20, 20, out=examples.targets)
    torch.manual_seed(0)
    network = ArchiveNetwork(header.predictor.graph.inputs, (8, 4, 4), networks=1)
    torch.nn.init.normal_(network.weights[-1], std=0.001)
    chosen = np.arange(0, 1536, 3, dtype=np.int32)
    inputs = torch.tensor(examples.records[chosen, :-RECORD_TAIL].view(np.int16) / 256)
    outputs, targets = network.double()(inputs[None])[0], torch.tensor(examples.targets[chosen])
    squares = 6 * (outputs[:, 0] - targets[:, 0]) ** 2
    loss = squares.sum() if refining else network.bits(outputs, targets).sum() * np.log(2)
    loss.backward()

    weights = joined([matrix[0].detach().numpy() for matrix in network.weights], network.spans)
    work, none = new_work(network.spans, refining, len(chosen)), np.zeros(0, np.float32)
    state, data = (new_bases(work), new_moments(work)), (examples.records, examples.targets)
    nats = descend(work, weights, *state, data, chosen[None], none, none, 0.0)
    assert nats == pytest.approx(loss.item(), rel=0.002)
    for (start, stop, width), matrix in zip(network.spans, network.weights, strict=True):
        ours = work.gradient[stop - inputs.shape[1] :][:width, : stop - start].T
        assert np.linalg.norm(ours - matrix.grad[0].numpy()) < 0.01 * matrix.grad.norm()


def test_use_fixed_point_switches_both_modules_there_and_back():
    header, ranks, records, (_, marks) = swept("lossy")
    count = len(header.levels)
    predictor, refiner = (
        ArchivePredictor(header.predictor, count),
        ArchiveRefiner(header.refiner, count),
    )
    graphs = tile_graph(ranks, header.predictor.graph), refiner_graph(ranks, marks, header.refiner)
    refine(header.refiner, ranks, marks, count)
    for fixed in (True, False):
        use_fixed_point(torch.nn.ModuleList([predictor, refiner]), fixed)
        mean, refined = predictor(graphs[0]).mean, refiner(graphs[1])
        assert np.array_equal(mean.detach(), records[:, MEAN]) == fixed
        assert np.array_equal(refined.detach(), ranks.ravel()) == fixed


def test_gradients_pass_straight_through_fixed_point():
    header, ranks, _, _ = swept("lossless")
    graph, gradients = tile_graph(ranks, header.predictor.graph), []
    for fixed in (False, True):
        module = ArchivePredictor(header.predictor, len(header.levels), fixed)
        module(graph).bits.sum().backward()
        gradients.append(module.network.weights[-1].grad.flatten())
    assert torch.cosine_similarity(*gradients, dim=0) > 0.98


def test_fixed_point_equals_the_kernel_that_hears_reference_planes():
    samples, _, header = unfitted("lossless")
    ranks, count = rank_table(header.levels).take(samples), len(header.levels)
    old = header.predictor.graph
    near, far, planes = old.near.copy(), old.far.copy(), np.zeros(len(old.edges), np.int64)
    near[4:7], far[1:3] = [(0, 0), (1, 2), (0, 0)], [(3, -1), (0, 1)]
    planes[[4, 5, 6, len(near) + 1, len(near) + 2, -1]] = 1, 1, 2, 2, 1, 3
    graph = replace(old, near=near, far=far, planes=planes)
    header = replace(header, predictor=replace(header.predictor, graph=graph))
    roots = root_table(count, header.predictor.black)
    references = np.stack([np.roll(ranks, 2, 1), np.roll(ranks, -2, 0), ranks % 5])

    fronts = Fronts.whole(ranks.shape, graph.edges, len(references))
    for plane, reference in enumerate(references):
        fronts.put(OWN_PLANES + plane, reference, roots)
    records = np.zeros((ranks.size, graph.inputs // 2 + RECORD_TAIL), np.int32)
    recorder = Recorder(np.arange(ranks.size, dtype=np.int32).reshape(ranks.shape), records)
    buffer = RansBuffer.blank(most_vectors(ranks.shape))
    Sweeper(header).run(buffer, Tile(ranks, 0, 0), fronts, recorder=recorder)

    module = ArchivePredictor(header.predictor, count, fixed_point=True)
    prediction = module(tile_graph(ranks, graph, references=roots.take(references)))
    np.testing.assert_array_equal(
        torch.stack(prediction[:3], dim=1).detach(), records[:, [MEAN, SCALE, SHAPE]]
    )
    with pytest.raises(ValueError, match="reference planes"):
        tile_graph(ranks, graph)
