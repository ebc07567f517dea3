"""Gradients, structure tensors and modes (the paper's sections IV-A, IV-B and V-B)."""

import numpy as np

from lfgnn.codec.lifting.fixed import clip, isqrt
from lfgnn.codec.lifting.layout import DC, DIRECTIONS, SITES, TAPS
from lfgnn.codec.lifting.paper.graph import FAR, offsets_from, strongest
from lfgnn.codec.lifting.state import (
    NODE_COUNT,
    PARENTS,
    PREDICT,
    SITE,
    UPDATE,
    Block,
    Blocks,
    Patch,
    Settings,
)
from lfgnn.support.jit import inner
from lfgnn.support.simd import lowest_bit, select, set_row, splat, unpack_bits

_ALONG_X, _ALONG_Y = PREDICT, UPDATE


@inner
def derive_stencil(settings: Settings, mask: int, patch: Patch) -> None:
    """Derive each site's gradient taps, on its two nearest flat and steep neighbours."""
    rest, count = mask, 0
    while rest:
        site = lowest_bit(rest)
        rest &= rest - 1
        set_row(patch.nodes, count, splat(np.int16(0), 16))
        node = patch.nodes[count]
        node[SITE] = site
        dx, dy = offsets_from(settings, site)
        nearness = select(unpack_bits(mask ^ (1 << site), SITES), FAR - dx * dx - dy * dy, 0)
        for steep in range(2):
            flat = abs(dx) >= abs(dy)
            choices = select(flat, 0, nearness) if steep else select(flat, nearness, 0)
            for tap in range(2 * steep, 2 * steep + 2):
                other, near, choices = strongest(choices)
                other = other if near else site
                node[PARENTS + tap] = other
                node[_ALONG_X + tap], node[_ALONG_Y + tap] = dx[other], dy[other]
        _pseudo_inverse(node)
        count += 1
    patch.starts[NODE_COUNT] = count


@inner
def _pseudo_inverse(node: np.ndarray) -> None:
    """Replace the offsets X by (XᵀX)⁺·Xᵀ, in Q8 for a site's length."""
    xx = xy = yy = 0
    for tap in range(TAPS):
        x, y = node[_ALONG_X + tap], node[_ALONG_Y + tap]
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    divisor = xx * yy - xy * xy
    if divisor == 0:
        xx, xy, yy, divisor = 1, 0, 1, max(xx + yy, 1)
    for tap in range(TAPS):
        x, y = node[_ALONG_X + tap], node[_ALONG_Y + tap]
        node[_ALONG_X + tap] = (4096 * (yy * x - xy * y) + divisor) // (2 * divisor)
        node[_ALONG_Y + tap] = (4096 * (xx * y - xy * x) + divisor) // (2 * divisor)


@inner
def measure_tensor(settings: Settings, stencil: Patch, block: Block) -> None:
    """Set H/n = mean of ∇f·∇fᵀ in 8-bit units, and its weight as each of the references."""
    xx = xy = yy = 0
    for index in range(block.counts[0]):
        node = stencil.nodes[index]
        level = np.int64(block.levels[np.uint8(node[SITE])])
        x = y = 0
        for tap in range(TAPS):
            rise = block.levels[np.uint8(node[PARENTS + tap])] - level
            x, y = x + rise * node[_ALONG_X + tap], y + rise * node[_ALONG_Y + tap]
        x, y = clip((x + 256) >> 9, -8192, 8192), clip((y + 256) >> 9, -8192, 8192)
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    xx, xy, yy = xx // block.counts[0], xy // block.counts[0], yy // block.counts[0]
    block.tensor[0], block.tensor[1], block.tensor[2] = xx, xy, yy
    _, _, cos, sin = _decompose(xx, xy, yy)
    for reference, cosine in enumerate((sin, cos, -sin, -cos)):
        block.weights[reference] = settings.alignment[clip((cosine + 4096 + 128) >> 8, 0, 32)]


@inner
def _decompose(xx: int, xy: int, yy: int) -> tuple[int, int, int, int]:
    """Return λ₁ ≤ λ₂, and cos 2γ and sin 2γ in Q12, for the edge's angle γ."""
    mean, half = (xx + yy) >> 1, (yy - xx) >> 1
    radius = isqrt(half * half + xy * xy)
    if radius == 0:
        return mean, mean, 4096, 0
    return max(mean - radius, 0), mean + radius, half * 4096 // radius, -xy * 4096 // radius


@inner
def estimate_tensor(canvas: Blocks, patch: Patch) -> None:
    """Take the weighted mean of the reference blocks' tensors as the patch's."""
    xx = xy = yy = weights = 0
    for reference in range(4):
        block = canvas[patch.references[reference]]
        weight = block.weights[reference]
        xx, xy = xx + weight * block.tensor[0], xy + weight * block.tensor[1]
        yy, weights = yy + weight * block.tensor[2], weights + weight
    weights = max(weights, 1)
    adopt_tensor(patch, xx // weights, xy // weights, yy // weights)


@inner
def adopt_tensor(patch: Patch, xx: int, xy: int, yy: int) -> None:
    """Set the patch's shape and mode: DC if (λ₂ + p)/(λ₁ + p) < 1.5, else the nearest angle."""
    small, large, cos, sin = _decompose(xx, xy, yy)
    patch.shape[0], patch.shape[1], patch.shape[2], patch.shape[3] = small, large, cos, sin
    patch.mode, best = DC, 0
    if 2 * (large + 1) >= 3 * (small + 1):
        for mode in range(DC):
            agreement = cos * DIRECTIONS[mode, 0] + sin * DIRECTIONS[mode, 1]
            if agreement > best:
                patch.mode, best = mode, agreement
