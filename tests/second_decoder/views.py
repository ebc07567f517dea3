"""Views: which sample lies on which site."""

from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    y: int
    x: int
    colour: int
    subpixel: tuple


class Lattice:
    def __init__(self, track):
        fields = track["lattice"]
        self.width, self.height, self.shift = fields["width"], fields["height"], fields["shift"]
        self.rows, self.columns = fields["rows"], fields["columns"]
        self.hex = int(self.shift != 0)
        self.shape, self.bayer = track["shape"][-2:], track["bayer"]
        a, b, c, d = map(int, fields["matrix"])
        self.tx, self.ty = map(int, fields["offset"])
        self.inverse = [(k << 64) // (a * d - b * c) for k in (d, -b, -c, a)]
        self.samples = {}
        for y, x in np.ndindex(*self.shape):
            u, v = a * x + b * y + self.tx, c * x + d * y + self.ty
            subpixel = (v >> 26) % 64 - 32, (u >> 26) % 64 - 32
            assert (u >> 32, v >> 32) not in self.samples
            self.samples[u >> 32, v >> 32] = Sample(y, x, self.colour(y, x), subpixel)

    def colour(self, y, x):
        return 0 if self.bayer == "none" else "grb".index(self.bayer[2 * (y % 2) + x % 2])

    def lenslets(self):
        return np.ndindex(self.rows, self.columns)

    def centre(self, row, column):
        return column * self.width + row % 2 * self.shift, row * self.height

    def views(self):
        """Every (down, right), in the order of the chunks."""
        a, b, c, d = self.inverse

        def distance(view):
            down, right = view
            return (a * right + b * down) ** 2 + (c * right + d * down) ** 2, view

        found = []
        for p, q in np.ndindex(self.height, self.width):
            up, r = p - self.height, (q - self.shift) % self.width
            candidates = (p, q), (p, q - self.width), (up, r), (up, r - self.width)
            found.append(min(candidates, key=distance))
        return sorted(found)

    def view(self, down, right):
        """The view's samples by (row, column)."""
        centres = {lenslet: self.centre(*lenslet) for lenslet in self.lenslets()}
        sites = {lenslet: (u + right, v + down) for lenslet, (u, v) in centres.items()}
        return {at: self.samples[site] for at, site in sites.items() if site in self.samples}

    def base_samples(self, row, column):
        """The (y, x) of a lenslet's four base samples, on the sensor or not."""

        def mul(k, w):
            return k * (w >> 32) + (k * (w % 2**32 >> 16) >> 16)

        a, b, c, d = self.inverse
        u, v = self.centre(row, column)
        u, v = (u << 32) + 2**31 - self.tx, (v << 32) + 2**31 - self.ty
        x, y = (mul(a, u) + mul(b, v)) >> 32, (mul(c, u) + mul(d, v)) >> 32
        square = [(y + i, x + j) for i, j in np.ndindex(2, 2)]
        return sorted(square, key=lambda at: (self.colour(*at), at[0] % 2, at[1] % 2))
