"""The distribution of a coefficient about its mean, for a unit scale."""

import math

import numpy as np
import torch
from torch import Tensor

from lfgnn.codec.engine import Tables
from lfgnn.codec.lifting.context.density import DEAD_SCALES, EXACT, ODD, TAIL_KNOTS
from lfgnn.codec.lifting.layout import SCALES
from lfgnn.nn.arithmetic import Module, integers
from lfgnn.nn.host import upload

_RAREST = 2.0**-15


class Density(Module):
    """A mixture of Gaussians, with a learned dead zone for the indices of each small scale.

    The widths' geometric mean is held at 1. Left free, it drifts against the network's scales,
    until the exported table's knots are too far apart for it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.logits = torch.nn.Parameter(torch.tensor([0.55, 0.4, 0.045, 0.005]).log())
        self.log_widths = torch.nn.Parameter(torch.tensor([0.8, 1.2, 2.2, 5.0]).log())
        self.dead_zones = torch.nn.Parameter(torch.zeros(2, DEAD_SCALES))

    def tail(self, x: Tensor) -> Tensor:
        """Return P(|X| > x), which for negative x goes on as 2·P(X > x)."""
        shares = self.logits.softmax(0)
        widths = (self.log_widths - shares @ self.log_widths).exp()
        return (1 - torch.erf(x[..., None] / (math.sqrt(2) * widths))) @ shares  # MPS lacks erfc.

    def relaxed_bits(self, values: Tensor, log_scales: Tensor) -> Tensor:
        """Return the bits of `values`, in steps, with uniform noise for the quantiser: `[M]`."""
        size = (values + torch.rand_like(values) - 0.5).abs()
        inverse = torch.exp2(-log_scales.clamp(-5, 16))
        mass = (self.tail((size - 0.5) * inverse) - self.tail((size + 0.5) * inverse)) / 2
        # Far out the mixture vanishes. A heavy floor keeps a gradient there.
        floor = _RAREST * inverse.clamp(max=1) / (1 + (size * inverse.clamp(max=1) / 8).square())
        return -torch.log2(mass.clamp(min=0) + floor)

    def index_bits(self, indices: Tensor, quantisers: Tensor, scales: Tensor) -> Tensor:
        """Return the bits of real indices under their quantisers and scale classes: `[M]`."""
        size = torch.stack([indices.abs(), indices.abs() + 1])
        edges = torch.where(quantisers == ODD, (size - 1).clamp(min=0.25), size - 0.5)
        zones = torch.nn.functional.pad(self.dead_zones, (0, SCALES - DEAD_SCALES, 0, EXACT - 1))
        inverse = torch.exp2(4 - scales.to(size.dtype) / 4)
        beyond = self.tail((edges * inverse + zones[quantisers, scales]).clamp(min=0))
        mass = beyond[0].masked_fill(size[0] == 0, 1) - beyond[1]
        return size[0].sign() - torch.log2(mass.clamp(min=0) + _RAREST * (4 * inverse).clamp(max=1))

    def tables(self) -> Tables:
        knots = upload(np.arange(TAIL_KNOTS) / 4, self.logits)
        return {
            "tail": integers(-self.tail(knots).clamp(2.0**-24, 1).log2(), 8),
            "dead_zones": integers(self.dead_zones.clamp(-16, 16), 6),
        }
