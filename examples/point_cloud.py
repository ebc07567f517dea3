"""Learn a graph on a point cloud from signals with gaps, and transform new signals by lifting."""

import torch
from scipy.spatial import KDTree
from torch_geometric.utils import to_undirected

from lfgnn.nn.paper import GMRF, Lifting

STEPS = 100
POINTS, NEIGHBOURS = 500, 8

torch.manual_seed(0)
points = torch.nn.functional.normalize(torch.randn(POINTS, 3), dim=1)  # They lie on a sphere.
nearest = torch.as_tensor(KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:])
sources = torch.arange(POINTS).repeat_interleave(NEIGHBOURS)
edge_index = to_undirected(torch.stack([sources, nearest.flatten()]))


def signals(count: int) -> torch.Tensor:
    """Return `[count, POINTS]` waves. They change quickly along z, and jump where x is 0."""
    waves = torch.sin(points * torch.tensor([1, 1, 8]) @ torch.randn(3, count) + torch.randn(count))
    return (waves + (points[:, :1] > 0) * torch.randn(count) + 0.02 * torch.randn_like(waves)).T


train, test = signals(1000), signals(200).T
observed = torch.rand_like(train) > 0.2
model = GMRF(edge_index, POINTS)
optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
for _ in range(STEPS):
    optimizer.zero_grad()
    model(train, observed).backward()
    optimizer.step()

squares = (points[edge_index[0]] - points[edge_index[1]]).square().sum(1)
graphs = {
    "distances": (torch.exp(-squares / squares.mean()), None),
    "learned": (model.edge_weight.detach(), model.self_loops.detach()),
}
for name, (edge_weight, self_loops) in graphs.items():
    lifting = Lifting(edge_index, edge_weight, POINTS, self_loops=self_loops, levels=3, taps=4)
    coefficients = lifting(test)  # [POINTS, 200], row for row in the order of the points
    assert torch.allclose(lifting.inverse(coefficients), test, atol=1e-4)
    # Lifting has a determinant of 1, so this is what it saves a Gaussian coder at any fine step.
    saved = test.std(1).log2().mean() - coefficients.std(1).log2().mean()
    print(f"{name}: {int((lifting.band == 0).sum())} in the low band, {saved:.2f} bits saved")
