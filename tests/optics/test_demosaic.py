import warnings

import numpy as np
import pytest

from lfgnn.optics.rendering.demosaic import malvar


@pytest.mark.parametrize("bayer", ["rggb", "bggr", "grbg", "gbrg"])
@pytest.mark.parametrize("shape", [(140, 36), (67, 23)])
def test_equals_colour_demosaicing_away_from_the_borders(bayer, shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from colour_demosaicing import demosaicing_CFA_Bayer_Malvar2004 as theirs

    mosaic = np.random.default_rng(0).integers(0, 1024, shape).astype(np.uint16)
    expected = theirs(mosaic, bayer.upper())
    np.testing.assert_array_equal(malvar(mosaic, bayer)[2:-2, 2:-2], expected[2:-2, 2:-2])


def test_a_flat_colour_stays_flat_up_to_the_borders():
    mosaic = np.tile([[20, 50], [90, 20]], (4, 5))[:7, :9]
    np.testing.assert_array_equal(malvar(mosaic, "grbg"), np.tile([50, 20, 90], (7, 9, 1)))
