"""A second decoder of the lifting engine, from docs/format-lifting.md and nothing of the first."""

from itertools import accumulate
from math import isqrt

from .arithmetic import rounded
from .base import BaseLayer, strip_starts
from .blocks import Site
from .picture import Picture
from .refiner import refine
from .symbols import Reader
from .views import Lattice


class Page:
    def __init__(self, track, tables, chunks):
        self.tables, self.lattice, self.base = tables, Lattice(track), None
        self.views = self.lattice.views()
        if "base_step" in tables:
            strips = len(strip_starts(self.lattice.rows))
            self.base, chunks = BaseLayer(tables, self.lattice, chunks[:strips]), chunks[strips:]
        self.chunks = dict(zip(self.views, chunks, strict=True))

    def decode_view(self, down, right):
        """The view's samples, by their (y, x) on the sensor."""
        lattice, decoded, sites = self.lattice, {}, {}
        length = max(isqrt((down**2 + right**2) << 16), 1)
        dy, dx = (down << 16) // length, (right << 16) // length
        for (row, column), (y, x, colour, subpixel) in lattice.view(down, right).items():
            if self.base and abs(down) <= 4 and abs(right) <= 4:
                four = lattice.base_samples(row, column)
                if (y, x) in four:
                    decoded[y, x] = self.base.pictures[four.index((y, x)), row, column]
                    continue
            site = sites[y, x] = Site(
                row, column, colour, subpixel=(subpixel[0] * dy + subpixel[1] * dx) >> 8
            )
            site.tangential = (subpixel[0] * dx - subpixel[1] * dy) >> 8
            if self.base:
                gain = int(self.tables["gains"][self.views.index((down, right))])
                moved = self.displacement(site, 64 * down + subpixel[0], 64 * right + subpixel[1])
                site.guides = self.base.planes.guides(site, moved, (dy, dx), gain)

        far = (256 * down // lattice.height) ** 2 + (256 * right // lattice.width) ** 2
        picture = Picture(self.tables, self.tables["step"], radius=32 + isqrt(far))
        shape = lattice.rows, lattice.columns
        reader = Reader(self.chunks[down, right])
        picture.decode(reader, sites.values(), shape, lattice.hex, guided=bool(self.base))
        if "refiner" in self.tables and picture.fraction:
            refine(picture, sites.values())
        decoded |= {at: site.sample for at, site in sites.items()}
        if "gaps" not in self.tables:
            return decoded
        values = [total - 1 for total in accumulate(gap + 1 for gap in self.tables["gaps"])]
        return {at: values[rank] for at, rank in decoded.items()}

    def displacement(self, site, down, right):
        coarseness = self.tables["coarseness"]
        delta = int(self.base.disparity[site.row >> coarseness, site.column >> coarseness])
        return (
            rounded(delta * down * (2**17 // self.lattice.height), 20),
            rounded(delta * right * (2**17 // self.lattice.width), 20),
        )
