"""What the formats that hold one picture have in common."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lfgnn.io.formats import Header, colour_picture
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.record import expect
from lfgnn.io.kept.survey import Found
from lfgnn.io.stack import Stack

_LONGEST_RAMP = 6 * 255
"""The way that one channel of a look-up table may go up and down. A rainbow's is 4 · 255."""


@dataclass(frozen=True)
class _Picture:
    samples: Callable[[], np.ndarray]
    pages: int = 1

    def decode(self, at: int) -> np.ndarray:
        return self.samples()


def one_picture(
    file: RandomFile, header: Header, samples: Callable[[], np.ndarray], coloured: bool = False
) -> Found:
    """Return a compressed picture, for which `samples` gives `[1, height, width]`."""
    height, width = header.shape
    layout = Layout(file, (height, width), np.dtype(np.uint8 if header.bits <= 8 else np.uint16))
    layout.add(0, _Picture(samples), 0)
    return Found(header, layout, coloured=coloured)


def only_page(stacks: list[Stack]) -> np.ndarray:
    """Return the samples for such a picture, `[height, width]`."""
    expect(len(stacks) == 1 and stacks[0].pages == 1, "it is for a single page")
    return stacks[0].read(0, 1)[0]


def with_palette(form: Form, colours: np.ndarray) -> Form:
    """Return the form of a picture whose values are indices into `colours` `[entries, 3]`.

    A look-up table runs smoothly through its colours, and only shows the samples, which are the
    indices. A list of greys holds the samples. The palette of a photograph is refused.
    """
    steps = np.diff(colours.astype(int), axis=0)
    is_ramp = len(colours) == 256 and ((steps >= 0).all() or (steps <= 0).all())
    if len(colours) and (colours == colours[:, :1]).all() and not is_ramp:
        return replace(form, greys=tuple(colours[: 1 << form.bits, 0].tolist()))
    if len(colours) < 64 or form.packed or np.abs(steps).sum(0).max() > _LONGEST_RAMP:
        raise colour_picture("palette")
    return replace(form, ceiling=len(colours) - 1)
