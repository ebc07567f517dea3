"""The predictive engines code a tile in wavefront order.

Sample (y, x) is coded at time `x + 2y`, so offset (dy, dx) is earlier if `dx + 2·dy < 0`. The
samples of one time, a front, are independent of each other, and are coded together.
"""

import itertools
import math

import numpy as np

from lfgnn.optics.geometry.lattice import ONE, Lattice

LAG = 2
"""Each row trails the one above it by this many columns."""
LONGEST_EDGE = 255
Offset = tuple[int, int]


def lenslet_offsets(lattice: Lattice | None) -> list[Offset]:
    """Return the offsets of the three closest earlier lenslets, clockwise from the left."""
    if lattice is None:
        return []
    a, b, c, d = lattice.inverse
    offsets = []
    for row, column in itertools.product((-1, 0, 1), repeat=2):
        right, down = column * lattice.width + row * lattice.shift, row * lattice.height
        offsets.append((round((c * right + d * down) / ONE), round((a * right + b * down) / ONE)))
    closest = sorted(filter(is_earlier, offsets), key=lambda o: (math.hypot(*o), o))[:3]
    if np.abs(closest).max(initial=0) > LONGEST_EDGE - 16:
        return []
    return sorted(closest, key=lambda o: math.atan2(o[1], -o[0]))


def is_earlier(offset: Offset) -> bool:
    """Say whether the sample at `offset` from another is coded before it."""
    return offset[1] + LAG * offset[0] < 0
