"""Float and fixed-point arithmetic behind one interface, so that each equation is written once.

In fixed point a module rounds wherever the codec does. In float64 its results then equal the
codec's bit for bit. Gradients pass straight through the rounding.
"""

import numpy as np
import torch
from torch import Tensor


class Arithmetic:
    """Real numbers. `bits` are the fractional bits that fixed point would keep."""

    fixed = False

    def floor(self, x: Tensor, bits: int = 0) -> Tensor:
        return x

    def round(self, x: Tensor, bits: int = 0) -> Tensor:
        return x

    def log2(self, x: Tensor) -> Tensor:
        return torch.log2(x)

    def exp2(self, x: Tensor, bits: int = 0) -> Tensor:
        return torch.exp2(x)


class FixedPoint(Arithmetic):
    """The codec's arithmetic. Logarithms and exponents have 8 fractional bits."""

    fixed = True

    def floor(self, x: Tensor, bits: int = 0) -> Tensor:
        return with_gradient_of(x, torch.floor(x.detach() * 2**bits) / 2**bits)

    def round(self, x: Tensor, bits: int = 0) -> Tensor:
        return with_gradient_of(x, torch.floor(x.detach() * 2**bits + 0.5) / 2**bits)

    def log2(self, x: Tensor) -> Tensor:
        mantissa, exponent = _frexp(x.detach())
        part = torch.floor(512 * mantissa) - 256
        bow = torch.floor(part * (256 - part) * (89 / 65536))
        return with_gradient_of(torch.log2(x), exponent - 1 + (part + bow) / 256)

    def exp2(self, x: Tensor, bits: int = 0) -> Tensor:
        whole = torch.floor(x.detach())
        part = 256 * (x.detach() - whole)
        mantissa = 256 + part - torch.floor(part * (256 - part) * (88 / 65536))
        value = torch.floor(mantissa * torch.exp2(whole + bits - 8)) / 2**bits
        return with_gradient_of(torch.exp2(x), value)


def _frexp(x: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.frexp` of positive numbers, which MPS lacks."""
    exponent = torch.log2(x).round()
    mantissa = x * torch.exp2(-exponent)
    over = mantissa >= 1
    return torch.where(over, mantissa / 2, mantissa), exponent + over


def with_gradient_of(smooth: Tensor, value: Tensor) -> Tensor:
    """`value`, with gradients passed straight through to `smooth`."""
    return value + (smooth - smooth.detach()) if smooth.requires_grad else value


class Module(torch.nn.Module):
    """A torch module that computes with `self.num`."""

    num: Arithmetic = Arithmetic()


def use_fixed_point(module: torch.nn.Module, fixed: bool = True) -> None:
    """Switch `module`, and all inside it, to fixed point or back."""
    for part in module.modules():
        part.num = FixedPoint() if fixed else Arithmetic()  # type: ignore[assignment]


def integers(x: Tensor, bits: int = 0) -> np.ndarray:
    """`x` as a table with `bits` fractional bits, rounded as `FixedPoint.round` does."""
    return torch.floor(x.detach().cpu().double() * 2**bits + 0.5).long().numpy()
