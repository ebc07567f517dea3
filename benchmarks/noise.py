"""What each lossy setting does to bias and variance: `python -m benchmarks.noise`.

The recording is made here, so its light is known. Every figure comes from a decoded stream.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np

import lfgnn
from benchmarks.measure import table

BITS, OFFSET, GAIN, READ_NOISE = 12, 100, 1.7, 2.0
FAINT = 0.2
"""The patterns' amplitude, in deviations of the noise."""
SETTINGS: list[dict[str, Any]] = [
    {},
    {"noise": 0.5},
    {"noise": 1},
    {"noise": 2},
    {"max_error": 8},
    {"max_error": 16},
    {"qp": 4},
    {"qp": 10},
]


@dataclass(frozen=True)
class Film:
    """A recording and the truth about it, as arrays that broadcast to `[pages, height, width]`."""

    samples: np.ndarray
    light: np.ndarray
    deviation: np.ndarray
    still: np.ndarray
    """±1: a faint pattern that is the same on every page."""
    fleeting: np.ndarray
    """±1: one that is new on every page."""


def film(pages: int, side: int) -> Film:
    """A ramp from 10 to 120 photons, seen by a camera with shot and read noise."""
    random = np.random.default_rng(0)
    photons = np.linspace(10, 120, side)
    deviation = np.sqrt(GAIN**2 * photons + READ_NOISE**2 + 1 / 12)
    still, fleeting = (random.choice([-1, 1], (count, side, side)) for count in (1, pages))
    photons = photons + FAINT * deviation / GAIN * (still + fleeting)
    samples = np.rint(
        GAIN * random.poisson(photons) + random.normal(OFFSET, READ_NOISE, photons.shape)
    )
    return Film(samples.astype(np.uint16), GAIN * photons + OFFSET, deviation, still, fleeting)


def row(given: Film, keys: dict[str, Any], effort: str) -> list[str]:
    """One setting's figures."""
    samples = given.samples[0] if len(given.samples) == 1 else given.samples
    stream = lfgnn.encode(lfgnn.Frame(samples, BITS), effort=effort, **keys)
    decoded = lfgnn.decode(stream).samples.reshape(given.samples.shape).astype(float)
    errors = (decoded - given.samples) / given.deviation
    before, after = ((each - given.light) / given.deviation for each in (given.samples, decoded))
    kept = [1 + np.mean(errors * pattern) / FAINT for pattern in (given.still, given.fleeting)]
    return [
        ", ".join(f"`{key}={value}`" for key, value in keys.items()) or "lossless",
        f"{8 * len(stream) / samples.size:.2f}",
        f"{np.abs(errors).max():.2f}",
        f"{errors.mean():+.3f}",
        *(f"{100 * share:.0f} %" for share in kept),
        f"{after.var() / before.var():.2f}",
        f"{after.mean(axis=0).var() / before.mean(axis=0).var():.2f}",
    ]


def main() -> None:
    """Print a table for a recording, and one for a single frame."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noise", description=__doc__)
    parser.add_argument("--effort", default="default")
    effort = parser.parse_args().effort
    head = ["setting", "bps", "worst error", "bias", "still pattern", "fleeting pattern"]
    head += ["variance", "variance of the mean"]
    for pages, side in ((32, 192), (1, 1024)):
        given = film(pages, side)
        rows = [row(given, keys, effort) for keys in SETTINGS]
        print(f"{pages} × {side}×{side}, effort={effort}\n\n{table(head, rows)}\n", flush=True)


if __name__ == "__main__":
    main()
