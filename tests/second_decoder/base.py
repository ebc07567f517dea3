"""The base layer's strips."""

import numpy as np

from .blocks import Site
from .picture import Picture, depth_of
from .planes import Planes, colours
from .symbols import Reader


def strip_starts(rows):
    count = -(-rows // 112)
    return [8 * (rows * i // count // 8) for i in range(count)]


class BaseLayer:
    def __init__(self, tables, lattice, chunks):
        self.tables, self.lattice = tables, lattice
        starts = strip_starts(lattice.rows)
        strips = zip(chunks, starts, [*starts[1:], lattice.rows], strict=True)
        self.pictures = np.concatenate([self.strip(*strip) for strip in strips], 1)
        self.planes = self.planes_of(self.pictures, 4 if lattice.bayer == "none" else 2)
        self.disparity = (np.cumsum(tables["disparity"], 1) + 128) % 256 - 128

    def planes_of(self, pictures, greens):
        known = colours(pictures[:greens], pictures[greens:], depth_of(self.tables))
        return Planes(known, self.lattice.hex)

    def strip(self, chunk, top, bottom):
        """[4, rows, columns], with −1 on empty sites."""
        lattice, reader = self.lattice, Reader(chunk)
        (height, width), shape = lattice.shape, (bottom - top, lattice.columns)
        step = -(-self.tables["step"] * self.tables["base_step"] // 256)
        places = {(r, k): lattice.base_samples(top + r, k) for r, k in np.ndindex(shape)}
        pictures = np.full((4, *shape), -1)
        for n in range(4):
            sites = [
                Site(r, k, colour=0)
                for (r, k), four in places.items()
                if 0 <= four[n][0] < height and 0 <= four[n][1] < width
            ]
            if n:
                planes = self.planes_of(pictures[:n], 2)
                for site in sites:
                    site.guides = planes.guides(site, (0, 0), (0, 256), 128)
            picture = Picture(self.tables, step, radius=2**n)
            picture.decode(reader, sites, shape, lattice.hex, guided=n > 0)
            for site in sites:
                pictures[n, site.row, site.column] = site.sample
        return pictures
