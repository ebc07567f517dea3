import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from lfgnn.io.frame import colour_tile
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view, scatter_view, view_sites

ILLUM = Grid("hex", 14.29115, 12.380707, -0.00054261, (30.016, 27.318))
grids = st.builds(
    lambda tiling, pitch, rotation, centre: Grid(
        tiling, pitch, pitch * (0.8661 if tiling == "hex" else 1), rotation, centre
    ),
    st.sampled_from(["hex", "square"]),
    st.floats(3, 17),
    st.floats(-1.6, 1.6),
    st.tuples(st.floats(-50, 200), st.floats(-50, 200)),
)


@given(grids, st.tuples(st.integers(1, 90), st.integers(1, 90)))
@example(Grid("square", 8, 8, 0, (3.5, 3.5)), (32, 32))
@example(Grid("hex", 10, 8.66, np.pi / 2, (0.5, 0)), (41, 37))
@example(ILLUM, (300, 4000))
def test_each_sample_lands_on_one_site_and_comes_back(grid, shape):
    lattice = Lattice.from_grid(grid, shape)
    assert lattice.is_sound(shape)
    samples = np.random.default_rng(0).integers(1, 1000, shape, np.uint16)
    restored, found = np.zeros_like(samples), []
    for view in lattice.views:
        sites = view_sites(lattice, shape, "grbg", view)
        found.append(sites.index[sites.index != EMPTY])
        scatter_view(gather_view(samples, sites).samples, sites, restored)
    assert np.array_equal(np.sort(np.concatenate(found)), np.arange(samples.size))
    assert np.array_equal(restored, samples)


def test_a_view_lies_at_its_offset_from_the_lenslet_centres():
    shape = (200, 240)
    lattice = Lattice.from_grid(ILLUM, shape)
    assert (lattice.width, lattice.height, len(lattice.views)) == (16, 14, 224)
    sites = view_sites(lattice, shape, "grbg", (2, -3))
    filled = sites.index != EMPTY
    y, x = np.divmod(sites.index[filled], shape[1])
    assert np.array_equal(sites.colours[filled], colour_tile("grbg")[y % 2, x % 2])
    offset = (np.array([2, -3]) + sites.subpixel[filled] / 64) * [12.380707 / 14, 14.29115 / 16]
    centres = ILLUM.centres(*np.mgrid[-5:25, -5:25]).reshape(-1, 2)
    gaps = np.stack([x - offset[:, 1], y - offset[:, 0]], -1)[:, None] - centres
    assert np.linalg.norm(gaps, axis=-1).min(1).max() < 0.03
