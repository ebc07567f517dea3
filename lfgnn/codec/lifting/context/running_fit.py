"""Running least squares of the coefficients on their guides, which adapts to any camera.

Each block and colour has nine rows of `gram`: Σ h·hᵀ, then Σ c·h, over decoded coefficients c and
their guides h, both divided by their scale. `blend` holds the solution's weights, in Q10.
"""

import numpy as np

from lfgnn.codec.lifting.fixed import Lanes, clip
from lfgnn.codec.lifting.layout import GUIDES
from lfgnn.codec.lifting.state import Blocks, Guided, GuidedBlocks, Network, Patch
from lfgnn.support.jit import inner
from lfgnn.support.simd import convert, row, set_row, splat

_ROWS = GUIDES + 1


@inner
def inherit(
    canvas: Blocks, guided: GuidedBlocks, network: Network, patch: Patch, colour: int
) -> None:
    """Start from the mean of the left, top-right and top blocks, with the sums faded."""
    own, present = guided[patch.block], 0
    left, right, top = patch.references[1], patch.references[2], patch.references[3]
    for index in (left, right, top):
        present += canvas[index].inside
    if present == 0:
        set_row(own.blend, colour, row(network.prior, colour))
        return
    fading = network.memory // present
    for line in range(colour * _ROWS, (colour + 1) * _ROWS):
        sums = splat(0, GUIDES)
        for index in (left, right, top):
            sums += convert(row(guided[index].gram, line), np.int64)
        set_row(own.gram, line, convert((sums * fading) >> 8, np.int32))
    blends = row(guided[left].blend, colour) + row(guided[right].blend, colour)
    set_row(
        own.blend, colour, ((blends + row(guided[top].blend, colour)) * (4096 // present)) >> 12
    )


@inner
def refine(network: Network, block: Guided, colour: int) -> None:
    """Do one Gauss-Seidel sweep, with a ridge that pulls towards the prior."""
    first, blend = colour * _ROWS, block.blend[colour]
    errors = (
        convert(row(network.prior, colour) - row(block.blend, colour), np.int64) * network.ridge
    )
    errors += convert(row(block.gram, first + GUIDES), np.int64) << 10
    for guide in range(GUIDES):
        errors -= convert(row(block.gram, first + guide), np.int64) * blend[guide]
    for guide in range(GUIDES):
        sums = row(block.gram, first + guide)
        change = errors[guide] // (max(sums[guide], 0) + network.ridge)
        change = clip(blend[guide] + change, -4095, 4095) - blend[guide]
        blend[guide] += change
        errors -= convert(sums, np.int64) * np.int32(change)


@inner
def observe(block: Guided, colour: int, guides: Lanes, value: int, inverse_scale: int) -> None:
    """Add one coefficient. `inverse_scale` is Q14; the quotients are Q3."""
    guides = clip((guides * inverse_scale + (1 << 10)) >> 11, -1023, 1023)
    value = clip((value * inverse_scale + (1 << 10)) >> 11, -1023, 1023)
    for guide in range(GUIDES):
        line = colour * _ROWS + guide
        set_row(block.gram, line, row(block.gram, line) + guides * guides[guide])
    line = colour * _ROWS + GUIDES
    set_row(block.gram, line, row(block.gram, line) + guides * value)
