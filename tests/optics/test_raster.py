import math

import numpy as np
import pytest

from lfgnn.errors import InputError
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.raster import Raster
from lfgnn.optics.rendering.resample import to_pixels


def hex_grid(pitch, rotation=0.001):
    return Grid("hex", pitch, pitch * math.sqrt(3) / 2, rotation, (101.3, 77.9))


@pytest.mark.parametrize(
    ("pitch", "shape", "side", "size"),
    [(14.29, (5368, 7728), 15, (434, 625)), (9.93, (3280, 3280), 9, (382, 382))],
)
def test_lytro_sensors_give_the_usual_views(pitch, shape, side, size):
    raster = Raster(hex_grid(pitch), shape)
    assert (len(raster.directions()), raster.size) == (side, size)


def test_only_corner_views_of_a_hex_grid_are_unlit():
    raster = Raster(hex_grid(14.29), (300, 300))
    unlit = {
        (abs(d), abs(r)) for row in raster.directions() for d, r in row if not raster.is_lit((d, r))
    }
    assert unlit == {(7, 5), (7, 6), (7, 7), (6, 6), (6, 7)}


@pytest.mark.parametrize("turns", range(-1, 3))
def test_pictures_and_views_keep_the_sensors_axes(turns):
    raster = Raster(hex_grid(10.3, turns * math.pi / 2), (200, 320))
    points, spacing = raster.points, raster.grid.row_pitch
    assert points.shape == (*raster.size, 2)
    np.testing.assert_allclose(points[1, 2] - points[0, 0], [2 * spacing, spacing])
    np.testing.assert_allclose(points.mean((0, 1)), [159.5, 99.5], atol=spacing / 2)
    np.testing.assert_allclose(raster.offset((1, 2)), [2 * raster.step, raster.step])


@pytest.mark.parametrize(
    "grid",
    [
        hex_grid(10.3),
        hex_grid(10.3, 1.6),
        Grid("square", 9.4, 9.4, 0.02, (3.0, 4.0)),
        Grid("square", 9.4, 12.0, 0.0, (3.0, 4.0)),
    ],
)
def test_resampling_puts_each_pixel_where_the_raster_says(grid):
    raster = Raster(grid, (200, 320))
    places = to_pixels(raster.centres[:, :, None].astype(np.float32), raster)[0]
    np.testing.assert_allclose(places[4:-4, 4:-4], raster.points[4:-4, 4:-4], atol=1e-3)


def test_a_frame_smaller_than_a_lenslet_is_refused():
    with pytest.raises(InputError, match="no whole lenslet"):
        _ = Raster(hex_grid(14.29), (8, 8)).centres
