"""The bits that a value costs once its mean and its scale have been corrected."""

import math

import torch
from torch import Tensor

from lfgnn.codec.fit.losses import COARSE_FREEDOM

_WIDEST_CHANGE = 6.0
_LEAST_PROBABILITY = 2.0**-30


def corrected_cost(
    results: Tensor,
    ends: Tensor,
    bins: Tensor,
    log_scales: Tensor,
    shapes: Tensor,
    tails: Tensor,
    step: float,
) -> Tensor:
    """Return what each of some `Examples` costs, in bits: `[count]`.

    Where bins are narrow or lossless, that is `corrected_bits`. A coarse bin moves with its mean,
    so there a better mean mostly lowers the error, and hardly the bits. Such a value costs the bits
    of the bin that was coded, plus its squared error e² at the price that the quantiser's step Δ
    sets: about e² / (2 ln 2 · (scale² + Δ²/12)), which grows more slowly for outliers.
    """
    width, scale = ends[:, 1] - ends[:, 0], log_scales.exp2()
    coarse = (bins[:, 1] > bins[:, 0]) & (width > scale)
    shift = torch.where(coarse, 0, results[:, 0])
    coded = torch.where(coarse[:, None], bins, ends)
    bits = corrected_bits(
        torch.stack([shift, results[:, 1]], 1), coded, log_scales, shapes, tails, step
    )
    variance = (scale * results[:, 1].detach().clamp(-2, 2).exp2()).square() + width.square() / 12
    error = (ends.mean(1) - results[:, 0]).square() / (COARSE_FREEDOM * variance)
    return bits + coarse * (COARSE_FREEDOM + 1) / 2 * torch.log2(1 + error)


def corrected_bits(
    results: Tensor, ends: Tensor, log_scales: Tensor, shapes: Tensor, tails: Tensor, step: float
) -> Tensor:
    """Return −log₂ P(low < X < high), where (X − shift) / 2^(log_scale + change) has `tails`.

    Shapes:
        results: `[count, 2]`, the shift and the change. ends: `[count, 2]`, low and high.
        log_scales, shapes and the output: `[count]`.
        tails: `[shapes, knots]`, log₂ P(X > z) at z = 0, step, 2·step, …
    """
    shift, change = results[:, :1], results[:, 1].clamp(-_WIDEST_CHANGE, _WIDEST_CHANGE)
    z = (ends - shift) * torch.exp2(-log_scales - change)[:, None]
    z = torch.where(z.sum(1, keepdim=True) < 0, -z.flip(1), z)  # Now high is the farther end.
    near, far = _log_tail(z.abs(), tails, shapes, step).unbind(1)
    aside = near + torch.log2(-torch.expm1((far - near).clamp(max=-1e-7) * math.log(2)))
    astride = torch.log2((1 - near.exp2() - far.exp2()).clamp(min=_LEAST_PROBABILITY))
    return -torch.where(z[:, 0] < 0, astride, aside)


def _log_tail(z: Tensor, tails: Tensor, shapes: Tensor, step: float) -> Tensor:
    """Interpolate between the knots. Beyond the last, the tail falls as a power of z."""
    last = tails.shape[1] - 1
    place = z / step
    knot = place.detach().floor().clamp(max=last - 1)
    flat = (shapes[:, None] * (last + 1) + knot.long()).reshape(-1)
    below, above = (tails.reshape(-1).index_select(0, flat + side).view_as(z) for side in (0, 1))
    within = below + (above - below) * (place.clamp(max=last) - knot)
    return within - 2 * torch.log2(place.clamp(min=last) / last)
