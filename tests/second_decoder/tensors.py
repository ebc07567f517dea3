"""Tensors and modes."""

from math import isqrt
from typing import NamedTuple

from .arithmetic import clip, rounded

K = 256, 181, 0, -181, -256, -181, 0, 181


class Shape(NamedTuple):
    low: int
    high: int
    cos: int
    sin: int

    @property
    def mode(self):
        if 2 * (self.high + 1) < 3 * (self.low + 1):
            return 8
        return max(range(8), key=lambda j: self.cos * K[j] + self.sin * K[(j - 2) % 8])


def gradient(offsets):
    """From the (dx, dy, difference of levels) of the block's other green sites."""
    offsets = sorted(offsets, key=lambda o: o[0] ** 2 + o[1] ** 2)
    near = [o for o in offsets if abs(o[0]) >= abs(o[1])][:2]
    near += [o for o in offsets if abs(o[0]) < abs(o[1])][:2]
    a, b, c = (sum(o[i] * o[j] for o in near) for i, j in ((0, 0), (0, 1), (1, 1)))
    d = a * c - b * b
    if d == 0:
        a, b, c, d = 1, 0, 1, max(a + c, 1)
    gx = sum((4096 * (c * dx - b * dy) + d) // (2 * d) * rise for dx, dy, rise in near)
    gy = sum((4096 * (a * dy - b * dx) + d) // (2 * d) * rise for dx, dy, rise in near)
    return clip(rounded(gx, 9), 8192), clip(rounded(gy, 9), 8192)


def green_tensor(block):
    greens = [(*block.position(site), site.level) for site in block.nodes[0]]
    gradients = [
        gradient([(u - x, v - y, other - level) for u, v, other in greens if (u, v) != (x, y)])
        for x, y, level in greens
    ]
    return [sum(g[i] * g[j] for g in gradients) // len(greens) for i, j in ((0, 0), (0, 1), (1, 1))]


def shape_of(xx, xy, yy):
    m, k = (xx + yy) >> 1, (yy - xx) >> 1
    rho = isqrt(k * k + xy * xy)
    cos, sin = (4096 * k // rho, -4096 * xy // rho) if rho else (4096, 0)
    return Shape(max(m - rho, 0), m + rho, cos, sin)


def block_shape(tables, block, colour):
    if "kernel" not in tables:
        return shape_of(0, 0, 0)
    if tables["own_tensor"] and colour and block.nodes[0]:
        return shape_of(*block.tensor)
    weighted = []
    for number, reference in enumerate(block.references):
        if reference.nodes[0]:
            _, _, cos, sin = shape_of(*reference.tensor)
            t = (sin, cos, -sin, -cos)[number]
            weight = int(tables["alignment"][clip((t + 4224) >> 8, 0, 32)])
            weighted.append((weight, reference.tensor))
    total = max(sum(w for w, _ in weighted), 1)
    return shape_of(*(sum(w * tensor[i] for w, tensor in weighted) // total for i in range(3)))
