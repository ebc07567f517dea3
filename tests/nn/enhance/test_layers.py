"""The graph, the features, and each fast path against the message passing."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch_geometric.nn import RGCNConv
from torch_geometric.nn.models import GAT, GCN, GraphSAGE

from lfgnn.nn.enhance import enhancer as tiling
from lfgnn.nn.enhance.decoded import Decoded
from lfgnn.nn.enhance.enhancer import Enhancer
from lfgnn.nn.enhance.features import FEATURES, tile_features
from lfgnn.nn.enhance.graph import WINDOW, RegularGraph, lenslet_offsets
from lfgnn.nn.enhance.layers import RegularLayer, RelationalConv
from lfgnn.nn.enhance.network import CrossViewNetwork
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.rendering.shading import Shading

CPU = torch.device("cpu")
HEX, SQUARE = Grid("hex", 6.3, 5.46, 0.01, (3.2, 4.1)), Grid("square", 7.4, 7.4, -0.02, (1.0, 2.0))


def noisy(bayer="grbg", grid=HEX, shape=(45, 61)):
    random = np.random.default_rng(0)
    shading = Shading(grid, shape, random.integers(100, 255, (1, 1, 7, 7), np.uint8))
    samples = random.integers(20000, 21000, shape, np.uint16)
    known = {"bits": 16, "bayer": bayer, "black": 100, "shading": shading}
    return Decoded(samples=samples, step=400, family="paper", grid=grid, **known)


def untrained(network=CrossViewNetwork, **keys):
    torch.manual_seed(0)
    enhancer = Enhancer(lambda **channels: network(**channels, **keys))
    torch.nn.init.normal_(enhancer.head.weight)
    enhancer.network.precision = torch.float32
    return enhancer


@pytest.mark.parametrize("offsets", [WINDOW, ((0, 5), (-3, 2), (9, 0))])
def test_a_relational_convolution_equals_torch_geometrics(offsets):
    graph, x = RegularGraph((5, 7), offsets, CPU), torch.randn(35, 3)
    ours = RelationalConv(3, 4, len(offsets))
    theirs = RGCNConv(3, 4, len(offsets), aggr="add", root_weight=False)
    theirs.weight.data = ours.linear.weight.data.T.reshape(len(offsets), 3, 4)
    theirs.bias.data = ours.linear.bias.data
    wanted = theirs(x, graph.edge_index, graph.edge_type)
    for ours.fast in (True, False):
        torch.testing.assert_close(ours(x, graph), wanted)


@pytest.mark.parametrize("decoded", [noisy(), noisy("none", SQUARE)], ids=["bayer", "mono"])
def test_the_networks_fast_path_equals_its_message_passing(decoded, monkeypatch):
    enhancer, results, passed = untrained(width=8, layers=2), [], []
    for layer in enhancer.modules():
        if isinstance(layer, RegularLayer):
            layer.register_message_forward_hook(lambda *_: passed.append(1))
    for fast in (True, False):
        monkeypatch.setattr(RegularLayer, "fast", fast)
        correction = enhancer(decoded, range(12), range(1, 17))
        gradients = torch.autograd.grad(correction.square().sum(), list(enhancer.parameters()))
        results.append([correction, *gradients])
        assert len(passed) == (0 if fast else 4)
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("grid", [HEX, SQUARE, replace(HEX, rotation=np.pi / 2 + 0.01)])
@pytest.mark.parametrize("mono", [False, True])
def test_lenslet_edges_lead_to_the_same_place_behind_other_lenslets(grid, mono):
    offsets = np.array(lenslet_offsets(grid, mono))
    ends = grid.centre + offsets[:, ::-1]
    assert len({*map(tuple, grid.nearest(ends).round(3)), grid.centre}) == 7
    assert np.abs(grid.nearest(ends) - ends).max() <= (0.5 if mono else 1)
    assert mono or not (offsets % 2).any()
    assert (offsets[:3] == -offsets[3:]).all()


@pytest.mark.parametrize("bayer", ["rggb", "bggr", "grbg", "gbrg"])
def test_features_know_each_colour_and_see_no_detail_in_a_flat_picture(bayer):
    levels = np.array([{"r": 900, "g": 5000, "b": 300}[letter] for letter in bayer], np.uint16)
    decoded = replace(noisy(bayer), samples=np.tile(levels.reshape(2, 2), (10, 10)), shading=None)
    top, left = decoded.first_red
    tile = range(top - 4, top + 8), range(left, left + 24)  # It passes the frame's edges.
    x, contrast = tile_features(decoded, *tile, torch.zeros(()))
    column = dict(zip(FEATURES, x.T, strict=True))
    assert column["detail"].abs().max() < 1e-4
    torch.testing.assert_close(contrast, torch.ones(12, 24))
    level = 400 * (2 * column["level"] + 2).expm1() + 100
    torch.testing.assert_close(level, 5000 - 4100 * column["red"] - 4700 * column["blue"])


@pytest.mark.parametrize(
    ("network", "keys"),
    [
        (CrossViewNetwork, {"width": 8, "layers": 2}),
        (GraphSAGE, {"hidden_channels": 4, "num_layers": 2}),
        (GAT, {"hidden_channels": 4, "num_layers": 1, "edge_dim": 6}),
        (GCN, {"hidden_channels": 4, "num_layers": 1, "normalize": False}),
    ],
)
def test_tiles_leave_no_seams(network, keys, monkeypatch):
    enhancer, decoded = untrained(network, **keys), noisy()
    whole = enhancer.enhance(decoded, threads=1).astype(int)
    assert np.abs(whole - decoded.samples).mean() > 20
    for name in ("_TILE", "_TILE_WITH_EDGES"):
        monkeypatch.setattr(tiling, name, 23)
    assert np.abs(enhancer.enhance(decoded, threads=2) - whole).max() <= 1
    part = enhancer.enhance(decoded, (range(7, 12), range(30, 61)))
    assert np.abs(part - whole[7:12, 30:]).max() <= 1


def test_no_sample_beyond_the_reach_counts():
    enhancer, decoded = untrained(width=8, layers=2), noisy(shape=(80, 80))
    window, reach = (range(39, 41), range(40, 42)), enhancer.reach(decoded)
    near = np.s_[39 - reach : 41 + reach, 40 - reach : 42 + reach]
    (samples := np.zeros_like(decoded.samples))[near] = decoded.samples[near]
    assert not samples.all()
    cut = enhancer.enhance(replace(decoded, samples=samples), window)
    np.testing.assert_array_equal(cut, enhancer.enhance(decoded, window))


def test_a_frame_smaller_than_the_network_is_enhanced():
    assert untrained(width=8, layers=1).enhance(noisy(shape=(1, 3))).shape == (1, 3)


def test_small_corrections_fade_and_the_rest_land_on_levels_in_use():
    decoded = replace(noisy(), step=160, spacing=16)
    corrections = torch.tensor([0.052, -0.6, 50, torch.nan])
    assert tiling._cautious(corrections, decoded).tolist() == [0, -96, 320, 0]
    assert tiling._cautious(corrections, replace(decoded, fitted=True)).tolist() == [0, -48, 144, 0]
