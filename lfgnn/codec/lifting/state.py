"""The state that the kernels pass around, as numpy records. "Qn" means n fractional bits."""

from typing import Any, TypeAlias

import numpy as np

from lfgnn.codec.core.lanes import Record
from lfgnn.codec.core.rangecoder import SYMBOLS
from lfgnn.codec.lifting.layout import (
    BANDS,
    FEATURES,
    GUIDES,
    MODES,
    MOST_LEVELS,
    OWN,
    SCALES,
    SITES,
    UNKNOWN,
    WINDOW,
)

Settings: TypeAlias = Record
Network: TypeAlias = Record
Job: TypeAlias = Record
Block: TypeAlias = Record
Guided: TypeAlias = Record
Patch: TypeAlias = Record
Work: TypeAlias = Record
"""Each of these is a record of the type below that has its name in capitals."""
Blocks: TypeAlias = np.ndarray
"""A picture's BLOCK records in raster order, with a border above and at both sides."""
GuidedBlocks: TypeAlias = np.ndarray
"""A GUIDED record beside each of the `Blocks`."""
Patches: TypeAlias = np.ndarray
"""A PATCH record for each block of a wave."""

WIDEST = 64
"""The most units that a layer of the context network may have."""
STAGES = 3 * BANDS + 1
"""A decoded site is of stage `1 + colour·BANDS + band`. Stage 0 means not yet decoded."""

# The columns of a node's row in a filter, whose rows are in the order of the coefficients.
SITE, PARENTS, PREDICT, UPDATE, SPREAD, DEGREE, BAND = 0, 1, 5, 9, 13, 14, 15
NODE_COUNT = 7
"""The entry of a patch's `starts` that counts its nodes."""


def _record(**fields: Any) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


SETTINGS = _record(
    positions=("i4", (2, UNKNOWN)),
    reach=("i8", 4),  # Masks of the reference sites that prediction uses.
    levels="i8",
    predicts="?",
    learned="?",
    own_tensor="?",
    alignment=("i8", 33),
    kernel=("i8", (2, 2, 4)),
    links=("i4", (MODES * SITES, SITES)),
    loops=("i4", (MODES, SITES)),
    tap_gains=("i8", (MOST_LEVELS, 2)),
    band_steps=("i8", (3, BANDS)),
    uniform="?",  # Whether all coefficients have the picture's step, as in the paper.
    rounding="i8",
)
"""A model's tables, unpacked."""

NETWORK = _record(
    cross=("i4", (MODES * WINDOW.shape[1], 8)),
    messages=("i2", (2 * STAGES, 16)),
    merged=("i8", 3),  # For each colour: how many of the coarsest bands are coded together.
    prior=("i4", (3, GUIDES)),
    ridge="i8",
    memory="i8",
    widths=("i8", 4),
    weights=("i2", (3, WIDEST * WIDEST)),
    biases=("i4", (STAGES + 2, WIDEST)),  # The first layer's for each stage, then the others'.
    cdfs=("i2", (3 * SCALES, SYMBOLS + 2)),
    costs=("i4", (3 * SCALES, SYMBOLS)),
    trellis=("i8", 3),
    rate_weight="i8",
)
"""The tables of the context model, unpacked."""

JOB = _record(
    rows="i8",
    columns="i8",
    step="i8",  # Q8, in samples.
    fraction="i8",  # Fractional bits of coefficients: 8, or 0 if lossless.
    depth="i8",
    peak="i8",
    black="i8",  # In levels, counted from 0.
    radius="i8",
    levels="i8",
    starts="?",  # Whether blocks that have no sources take a start; see `preface`.
    any_flat="?",
)
"""What holds for one whole picture."""

BLOCK = _record(
    masks=("i8", 3),
    counts=("i8", 3),
    tensor=("i8", 3),  # xx, xy, yy: Q10, a mean over the green sites.
    weights=("i8", 4),  # Of its tensor, as each of the four references.
    activity=("i8", 3),  # For each colour: the sum of `energy`, or the largest set number.
    indices=("i4", SITES),
    levels=("i2", SITES),
    samples=("u2", SITES),
    colours=("i1", SITES),
    start=("i2", 3),  # For each colour: the level that is predicted where there are no sources.
    values=("u2", 3),  # The sample of a flat colour, or the code of a start.
    flat=("u1", 3),
    inside="?",
)
"""A block of the picture."""

GUIDED = _record(
    guides=("i2", (SITES, GUIDES)),
    gram=("i4", (3 * (GUIDES + 1), GUIDES)),
    blend=("i4", (3, GUIDES)),
    energy=("i2", SITES),  # The size of the site's index, in half steps.
    residual=("i2", (SITES, 8)),  # See `guides.record_residual`.
    stages=("u1", SITES),
    subpixel=("i1", (SITES, 2)),
)
"""What the context model keeps about a block."""

PATCH = _record(
    block="i8",
    references=("i8", 4),
    place=("i8", 2),  # Of the block in the picture, down and right, from −256 to 256.
    count="i8",
    first="u1",  # The nodes that are being modelled.
    last="u1",
    mode="i8",
    shape=("i8", 4),  # Of the tensor: small and large eigenvalue, cos 2γ and sin 2γ.
    starts=("u1", 8),  # The first node of each band, then the node count.
    nodes=("i2", (SITES, 16)),
    prediction=("i4", SITES),
    signal=("i8", (SITES, 1)),
    steps=("i8", SITES),
    guides=("i4", (SITES, GUIDES)),
    support=("i4", (SITES, 2)),
    means=("i8", SITES),
    scales=("i8", SITES),
    offsets=("i8", 3),
    energy=("i2", (UNKNOWN + 1, 2)),  # Each beside a 1.
    residual=("i2", (UNKNOWN + 1, 8)),
    stages=("u1", UNKNOWN + 1),
)
"""One colour of a block while it is being coded. Arrays of 64 are in the order of its nodes."""

WORK = _record(
    links=("i4", (SITES, SITES)),
    original=("i4", (SITES, SITES)),
    loops=("i4", SITES),
    nodes=("i2", (SITES, 16)),
    keys=("i4", SITES),
    children=("i8", SITES),
    members=("i8", SITES),
    taps=("i2", (SITES, SITES)),
    system=("i8", (SITES, SITES + 1)),
    basis=("i4", (SITES, GUIDES)),
    sums=("i4", (SITES, GUIDES)),
    partial=("i8", (SITES, 1)),
    wide_sums=("i8", (SITES, 1)),
    slots=("u2", OWN),
    values=("i4", OWN),
    slot_guides=("i4", (OWN, GUIDES)),
    targets=("i4", (2, SITES)),
    terms=("i4", (3, OWN)),
    kernel=("i4", (OWN, SITES)),
    inverses=("i8", SITES),
    raw=("i4", (SITES, FEATURES)),
    units=("i2", (2 * SITES + 4, WIDEST)),
    activations=("i4", (SITES + 4, WIDEST)),
    fitted=("i8", SITES),
    tree=("i8", (4, SITES)),
)
"""Scratch space of one thread."""
