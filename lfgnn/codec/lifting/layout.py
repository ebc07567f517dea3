"""The sizes and the geometry of blocks, which the kernels and the torch modules share.

A block has 8×8 sites in raster order. Its *surround* is 321 slots: the sites of its four reference
blocks, its own sites, and a last slot that stands for any site not yet decoded.
"""

import numpy as np

from lfgnn.io.frame import BLUE, GREEN, RED

SIDE = 8
SITES = SIDE * SIDE
REFERENCES = ((-1, -1), (0, -1), (-1, 1), (-1, 0))
"""The (down, right) of the reference blocks: top-left, left, top-right, top."""
LEFT, TOP = 1, 3
OWN = len(REFERENCES) * SITES
"""The first slot of the block's own sites."""
UNKNOWN = OWN + SITES

CODING_ORDER = (GREEN, RED, BLUE)
"""The colours in the order of their coding. A colour's place here is its *colour index*."""
MODES, DC = 9, 8
"""Mode j < 8 has an edge at angle j·π/8."""
_COSINES = np.array([256, 181, 0, -181, -256, -181, 0, 181])
DIRECTIONS = np.stack([_COSINES, np.roll(_COSINES, 2)], 1)
"""256 times the cosine and the sine of twice each mode's angle: `[8, 2]`."""
TAPS = 4
MOST_LEVELS = 4
BANDS = MOST_LEVELS + 1
"""Band 0 is the low band, and the high bands follow from coarse to fine."""

LEVEL_BITS = 14
"""Prediction works on *levels*: samples scaled to 14 bits, less half their range."""
MIDDLE = 1 << (LEVEL_BITS - 1)
GUIDES = 8
BASE, DETAIL, LUMA, SLOPE, UNWARPED, GREEN_RESIDUAL, LAST_RESIDUAL, SHADING = range(GUIDES)
"""Five guides come from the base layer, two from earlier colours, and one from the shading."""
RIM_TANGENTIAL, RIM_CURVE = DETAIL, UNWARPED
"""At the lenslet's rim, two more terms of shading take these guides' places."""
FEATURES = 40
OUTPUTS = GUIDES + 2
"""A gate for each guide, a gate for the regression, and the scale."""
SCALES = 80
"""Scale class c stands for a spread of 2^(c/4 − 4) quantiser steps."""

_HEX_RINGS = (
    ((0, -2), (0, 2), (-1, -1), (-1, 1), (1, -1), (1, 1)),
    ((0, -4), (0, 4), (-1, -3), (-1, 3), (1, -3), (1, 3)),
    ((-2, -2), (-2, 0), (-2, 2), (2, -2), (2, 0), (2, 2)),
)
WINDOW_OFFSETS = np.concatenate(_HEX_RINGS)
"""The 18 nearest sites of a hex lattice, as (rows down, half sites right)."""
NEAR = len(_HEX_RINGS[0])


def _surround() -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each slot, from the block's top-left site: `[320]` each."""
    blocks = SIDE * np.array([*REFERENCES, (0, 0)])
    rows, columns = np.divmod(np.arange(SITES), SIDE)
    return (blocks[:, :1] + rows).ravel(), (blocks[:, 1:] + columns).ravel()


def positions(hexagonal: bool) -> np.ndarray:
    """Return the x and the y of each slot in eighths of a site: `[2, 320]`."""
    rows, columns = _surround()
    return np.stack([8 * columns + 4 * hexagonal * (rows % 2), (8 - hexagonal) * rows])


def within_reach(reach: int) -> np.ndarray:
    """Mark the reference sites at most `reach` rows and columns outside the block: `[256]`."""
    outside = np.maximum(-np.stack(_surround()), np.stack(_surround()) - (SIDE - 1))
    return outside.max(0)[:OWN] <= reach


def _window() -> np.ndarray:
    slots = {place: slot for slot, place in enumerate(zip(*_surround(), strict=True))}
    return np.array(
        [
            [
                slots.get((row + down, column + (right + row % 2) // 2), UNKNOWN)
                for down, right in WINDOW_OFFSETS
            ]
            for row, column in np.ndindex(SIDE, SIDE)
        ],
        np.uint16,
    )


def _links() -> np.ndarray:
    rows, columns = np.divmod(np.arange(SITES), SIDE)
    apart = np.maximum(abs(rows[:, None] - rows), abs(columns[:, None] - columns))
    return np.stack(np.nonzero(np.triu(apart == 1)))


WINDOW = _window()
"""The slots of each site's 18 neighbours: `[64, 18]`. Square lattices use the same."""
LINKS = _links()
"""The ends of the links that a learned graph may have, the 8-connected grid: `[2, 210]`."""
