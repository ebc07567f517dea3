"""Tensors, modes and the kernel against the paper's formulas, written out with numpy."""

import numpy as np
import pytest
import torch

from lfgnn.codec.lifting.layout import OWN, positions
from lfgnn.nn.arithmetic import Arithmetic
from lfgnn.nn.exact.steering import SteeringKernel, Targets
from lfgnn.nn.exact.structure import classify, decompose, estimate_tensor, structure_tensor

REAL = Arithmetic()
PLACES = torch.as_tensor(positions(True).T / 8)[None]


def tensor_of(angle, along, across):
    """The matrix of an edge at `angle`."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return turn @ np.diag([along, across]) @ turn.T


def packed(*matrices):
    return torch.as_tensor(np.array(matrices).reshape(-1, 4)[:, [0, 1, 3]])


def test_a_planes_tensor_is_the_square_of_its_slope():
    mask = torch.as_tensor(np.random.default_rng(0).random((1, 64)) < 0.5)
    plane = PLACES[:, OWN:] @ torch.tensor([3.0, -2.0], dtype=torch.float64)
    tensor = structure_tensor(plane, mask, PLACES[:, OWN:], REAL)
    assert tensor[0].tolist() == pytest.approx([9, -6, 4])


def test_samples_on_a_line_give_the_slope_along_it():
    plane = PLACES[:, OWN:] @ torch.tensor([3.0, -2.0], dtype=torch.float64)
    tensor = structure_tensor(plane, torch.arange(64)[None] < 8, PLACES[:, OWN:], REAL)
    assert tensor[0].tolist() == pytest.approx([9, 0, 0])


def test_modes():
    edges = [tensor_of(j * np.pi / 8 + tilt, 1, 2) for j in range(8) for tilt in (-0.19, 0.19)]
    modes = classify(decompose(packed(*edges, tensor_of(1, 1, 1.49), np.zeros((2, 2))), REAL), REAL)
    assert modes.tolist() == [*np.repeat(range(8), 2), 8, 8]


def test_the_estimate_favours_edges_that_point_at_the_block():
    angles, ways = np.array([0.3, 1.2, 2.0, 2.9]), np.array([1, 0, 3, 2]) * np.pi / 4
    matrices = np.array([tensor_of(angle, 1 + angle, 9) for angle in angles])
    weights = np.exp(-np.arccos(abs(np.cos(angles - ways))) / 0.9) * [1, 1, 0, 1]
    present = torch.tensor([[True, True, False, True]])
    estimate = estimate_tensor(packed(*matrices)[None], present, torch.tensor(0.9), REAL)
    assert np.allclose(estimate, packed(np.average(matrices, 0, weights)))


def test_the_kernel_is_the_papers():
    random, (small, large, n) = np.random.default_rng(0), (4.0, 30.0, 25)
    values, present, sites = random.normal(size=OWN), random.random(OWN) < 0.4, [0, 13, 63]
    ratio, size = (large + 1e-3) / (small + 1e-3), np.sqrt(small * large + 1e-3) / n
    precision, places = size * tensor_of(0.7, 1 / ratio, ratio), PLACES[0].numpy()
    offsets = places[:OWN][present] - places[OWN:][sites, None]
    weights = np.exp(-np.einsum("tri,ij,trj->tr", offsets, precision, offsets) / (2 * 1.6**2))

    shape = decompose(packed(tensor_of(0.7, small, large)), REAL)
    nodes = torch.zeros(3, dtype=torch.long), torch.tensor(sites)
    targets = Targets(*nodes, PLACES, shape, n + 0 * shape.cos, 0)
    inputs = torch.as_tensor(values)[None, :, None], torch.as_tensor(present)[None]
    predicted = SteeringKernel().double()(*inputs, targets).detach()
    assert np.allclose(predicted[:, 0], weights @ values[present] / weights.sum(1), atol=1e-6)
