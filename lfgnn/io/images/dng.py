"""What the tags of a raw DNG say about its sensor."""

import bisect
from collections.abc import Mapping
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.frame import BAYER_PHASES, MAX_KNOTS, Camera

_SRGB_TO_XYZ = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)
_BLACK_DELTAS = ("BlackLevelDeltaH", "BlackLevelDeltaV")
"""What is added to the black level in each column and in each row."""
Tags = Mapping[str, Any]
"""By name: text, or an array of numbers with each fraction worked out."""


def bayer_phase(tags: Tags) -> str:
    """Return the colours of the top-left 2×2. The tag counts from the active area."""
    if "CFAPattern" not in tags:
        return "none"
    pattern = np.asarray(tags["CFAPattern"], int)
    if pattern.size == 4 and pattern.max() <= 2:
        corner = np.asarray(tags.get("ActiveArea", (0, 0)), int)[:2]
        tile = np.roll(pattern.reshape(2, 2), tuple(corner), (0, 1))
        phase = "".join("rgb"[colour] for colour in tile.flat)
        if phase in BAYER_PHASES:
            return phase
    raise InputError("has a colour filter that is no 2×2 Bayer pattern, the only kind lfgnn knows")


def camera(tags: Tags) -> Camera:
    """Levels, linearisation, white balance and colour matrix."""
    fields = {"model": tags.get("UniqueCameraModel"), "serial": tags.get("CameraSerialNumber")}
    table = np.asarray(tags.get("LinearizationTable", ()), float).ravel()
    if len(table) > 1:  # Levels are given after it, samples before.
        fields |= {"linearisation": _knots(table), "saturation": int(table.argmax())}
    levels = {"black": sum(np.mean(tags.get(name, 0)) for name in ("BlackLevel", *_BLACK_DELTAS))}
    if "WhiteLevel" in tags:
        levels["saturation"] = np.mean(tags["WhiteLevel"])
    for field, level in levels.items():
        fields[field] = float(np.abs(table - level).argmin() if len(table) > 1 else level)
    neutral = np.asarray(tags.get("AsShotNeutral", ()))
    if neutral.size == 3 and neutral.min() > 0:
        fields["gains"] = (neutral[1] / neutral).tolist()
    from_xyz = np.asarray(tags.get("ColorMatrix2", tags.get("ColorMatrix1", ())))
    if from_xyz.size == 9:
        from_srgb = from_xyz.reshape(3, 3) @ _SRGB_TO_XYZ
        white = from_srgb.sum(1, keepdims=True)
        if white.min() > 0:
            fields["colour_matrix"] = np.linalg.pinv(from_srgb / white).ravel().tolist()
    return Camera.from_dict(fields)


def remarks(tags: Tags) -> list[str]:
    """Return what the tags say of the sensor, and `camera` cannot."""
    spread = sum(np.ptp(tags.get(name, 0)) for name in _BLACK_DELTAS)
    remark = f"its BlackLevelDelta tags vary by {spread:.3g} levels; rendering uses their mean"
    return [remark] if spread > 1 else []


def _knots(table: np.ndarray) -> list[int]:
    """Approximate a linearisation table by few straight lines, to within one level.

    Every stream of the file carries them in its header, where the whole table would be large.
    """
    samples, knots = np.arange(len(table)), [0, len(table) - 1]
    while len(knots) < MAX_KNOTS:
        misses = np.abs(np.interp(samples, knots, table[knots]) - table)
        if misses.max() <= 1:
            break
        bisect.insort(knots, int(misses.argmax()))
    return [int(number) for knot in knots for number in (knot, table[knot])]
