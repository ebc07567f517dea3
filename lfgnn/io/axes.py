"""The axes of a plain stack, of some of a stack's pages, and of a series of stacks."""

import math
from collections.abc import Sequence
from dataclasses import replace

from lfgnn.io.stack import Axis

Axes = tuple[Axis, ...]
PAGES = "I"
"""This is tifffile's name for pages that merely follow one another."""


def plain_axes(shape: Sequence[int], pixel_size: float | None = None) -> Axes:
    """Return the axes of a stack of which no more is known."""
    unit = "µm" if pixel_size else None
    plane = Axis("Y", shape[-2], pixel_size, unit), Axis("X", shape[-1], pixel_size, unit)
    return *(Axis(PAGES, size) for size in shape[:-2]), *plane


def of_pages(leading: Axes, pages: range) -> Axes:
    """Return the axes that `pages` run through, of all that the `leading` axes number."""
    if len(pages) == 1:
        return ()
    if leading:
        first, stride = leading[0], math.prod(axis.size for axis in leading[1:])
        if pages[0] // stride == pages[-1] // stride:
            return of_pages(leading[1:], range(pages[0] % stride, pages[-1] % stride + 1))
        if pages.start % stride == pages.stop % stride == 0:
            return replace(first, size=len(pages) // stride), *leading[1:]
    return (Axis(PAGES, len(pages)),)


def of_series(stacks: Sequence[Axes]) -> Axes:
    """Return the axes of stacks with pages of one size, when they are read one after another."""
    planes = {axes[-2:] for axes in stacks}
    plane = planes.pop() if len(planes) == 1 else plain_axes([a.size for a in stacks[0][-2:]])
    leadings = [axes[:-2] for axes in stacks]
    open_ended = {(replace(axes[0], size=1), *axes[1:]) if axes else () for axes in leadings}
    if len(open_ended) == 1 and leadings[0] and leadings[0][0].name in ("T", PAGES):
        first, *rest = leadings[0]
        return replace(first, size=sum(axes[0].size for axes in leadings)), *rest, *plane
    if len(set(leadings)) == 1:
        return Axis(PAGES, len(stacks)), *leadings[0], *plane
    return Axis(PAGES, sum(math.prod(a.size for a in axes) for axes in leadings)), *plane
