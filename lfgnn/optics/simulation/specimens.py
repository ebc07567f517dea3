"""Simulated specimens: beads and cells in a transparent volume, which glow or absorb."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lfgnn.optics.simulation.textures import Shape, fractal
from lfgnn.support.jit import kernel

TEXELS = 3
"""A lenslet's pitch in texels."""
SLICES = 7
"""The depths at which the volume is held."""
SPECIMENS = ("beads", "cells", "brightfield")


@dataclass(frozen=True, eq=False)
class Bodies:
    """Soft ellipses: beads, cells, nuclei and the links of fibres. Lengths are in texels."""

    places: np.ndarray
    """`[count, 3]`: the slice, which may lie between two, then y and x."""
    radii: np.ndarray
    """`[count, 2]`: along the body and across it."""
    angles: np.ndarray
    strengths: np.ndarray
    owners: np.ndarray
    """The number of the bead or cell that each is a part of. Its parts flash together."""


@dataclass(frozen=True, eq=False)
class Specimen:
    """The ray through offset u behind the lenslet at c crosses each slice at c + disparity · u.

    It adds up what it crosses. The volume repeats sideways, so that it can drift for ever.
    """

    bodies: Bodies
    grain: np.ndarray
    """float32 `[SLICES, height, width]`: the texture of the bodies, a factor around 1."""
    haze: np.ndarray
    """float32 `[SLICES, height, width]`: what lies between them."""
    disparities: np.ndarray
    """`[SLICES]`."""
    texel: float
    """In sensor pixels."""
    absorbs: bool
    """Whether the sum is a density in front of a lamp, and not light."""

    @cached_property
    def slices(self) -> np.ndarray:
        """Return float32 `[SLICES, height, width]`, blurred by the face of a lenslet."""
        bodies, painted = self.bodies, np.zeros_like(self.grain)
        _paint(painted, bodies.places, bodies.radii, bodies.angles, bodies.strengths)
        volume = painted * self.grain + self.haze
        for axis in (1, 2):
            volume = (volume + np.roll(volume, 1, axis) + np.roll(volume, -1, axis)) / 3
        return volume

    def lit(self, glow: np.ndarray) -> "Specimen":
        """Return the specimen with bead or cell k made `glow[k]` times as strong."""
        strengths = self.bodies.strengths * glow[self.bodies.owners]
        return replace(self, bodies=replace(self.bodies, strengths=strengths))

    def radiance(self, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return grey light `[..., 3]` for lenslets and offsets `[2, ...]`, in pixels (x, y)."""
        lenslets, offsets = np.broadcast_arrays(lenslets, offsets)
        rays = np.concatenate([lenslets, offsets], dtype=np.float32) / np.float32(self.texel)
        total = np.zeros(rays[0].size, np.float32)
        # A row and a column more, which repeat the first, spare the kernel a second wrap.
        volume = np.pad(self.slices, ((0, 0), (0, 1), (0, 1)), "wrap")
        _cross(volume, self.disparities, np.ascontiguousarray(rays.reshape(4, -1)), total)
        light = 0.85 * np.exp(-2 * total) if self.absorbs else total
        return np.broadcast_to(light.reshape(*rays.shape[1:], 1), (*rays.shape[1:], 3))


@kernel
def _cross(
    volume: np.ndarray, disparities: np.ndarray, rays: np.ndarray, total: np.ndarray
) -> None:
    """Add to `total` `[count]` what `rays` `[4, count]`, as (x, y, right, down), meet."""
    height, width = volume.shape[1] - 1, volume.shape[2] - 1
    for n in range(len(disparities)):
        for ray in range(len(total)):
            x = rays[0, ray] + disparities[n] * rays[2, ray]
            y = rays[1, ray] + disparities[n] * rays[3, ray]
            x -= width * np.floor(x * (1 / width))
            y -= height * np.floor(y * (1 / height))
            i, j = min(max(int(y), 0), height - 1), min(max(int(x), 0), width - 1)
            upper = volume[n, i, j] + (x - j) * (volume[n, i, j + 1] - volume[n, i, j])
            lower = volume[n, i + 1, j] + (x - j) * (volume[n, i + 1, j + 1] - volume[n, i + 1, j])
            total[ray] += upper + (y - i) * (lower - upper)


@kernel
def _paint(
    volume: np.ndarray,
    places: np.ndarray,
    radii: np.ndarray,
    angles: np.ndarray,
    strengths: np.ndarray,
) -> None:
    """Add each of the `Bodies`, as thick as an ellipsoid, to the two slices nearest to it."""
    count, height, width = volume.shape
    for body in range(len(places)):
        z, y0, x0 = places[body]
        n = min(int(z), count - 2)
        cos, sin, reach = np.cos(angles[body]), np.sin(angles[body]), int(radii[body].max()) + 1
        for y in range(int(y0) - reach, int(y0) + reach + 1):
            for x in range(int(x0) - reach, int(x0) + reach + 1):
                along = (cos * (x - x0) + sin * (y - y0)) / radii[body, 0]
                across = (cos * (y - y0) - sin * (x - x0)) / radii[body, 1]
                amount = strengths[body] * np.sqrt(max(1 - along**2 - across**2, 0.0))
                volume[n, y % height, x % width] += (n + 1 - z) * amount
                volume[n + 1, y % height, x % width] += (z - n) * amount


def make_specimen(
    rng: np.random.Generator, kind: str, sensor: Shape, pitch: float, depth: float
) -> Specimen:
    """Return a specimen of a kind in `SPECIMENS`, with disparities of up to `depth`."""
    texel = pitch / TEXELS
    height, width = (int(side / texel) + 8 * TEXELS for side in sensor)
    shape = height, width
    bodies = _beads(rng, shape) if kind == "beads" else _cells(rng, shape)
    roughness = 0 if kind == "beads" else rng.uniform(0.15, 0.6)
    grain = np.exp(roughness * _clouds(rng, shape, 0.7))
    density = np.exp(rng.uniform(-7, -3.5) if kind == "beads" else rng.uniform(-5, -2))
    haze = np.float32(density / SLICES) * np.exp(0.7 * _clouds(rng, shape, 1.4))
    disparities = depth * np.linspace(rng.uniform(0.3, 1), rng.uniform(-1, 0.1), SLICES)
    return Specimen(bodies, grain, haze, disparities, texel, absorbs=kind == "brightfield")


def _clouds(rng: np.random.Generator, shape: Shape, slope: float) -> np.ndarray:
    return np.stack([fractal(rng, shape, slope) for _ in range(SLICES)])


def _scatter(rng: np.random.Generator, shape: Shape, count: int) -> np.ndarray:
    return rng.random((count, 3)) * (SLICES - 1, *shape)


def _beads(rng: np.random.Generator, shape: Shape) -> Bodies:
    """Return spheres of one size, smaller than a lenslet or a little larger."""
    count = 2 + int(shape[0] * shape[1] / TEXELS**2 * np.exp(rng.uniform(-5.5, -3)))
    radius = rng.uniform(1, 3)
    strengths = 0.6 * max(4 / radius**2, 1) * np.exp(rng.normal(0, 0.3, count))
    radii = np.full((count, 2), radius)
    return Bodies(_scatter(rng, shape, count), radii, np.zeros(count), strengths, np.arange(count))


def _cells(rng: np.random.Generator, shape: Shape) -> Bodies:
    """Each cell has a body, a nucleus, and a fibre that winds away from it through the depths."""
    size, links = np.exp(rng.uniform(1.2, 2.6)), 24
    count = 2 + int(shape[0] * shape[1] / (np.pi * size**2) * np.exp(rng.uniform(-2.2, 0.3)))
    middles = _scatter(rng, shape, count)[:, None]
    body = size * np.exp(rng.normal(0, 0.3, (count, 1, 2)))
    angles = rng.uniform(0, 7, (count, 1)) + rng.normal(0, 0.25, (count, 2 + links)).cumsum(1)
    climbs = np.broadcast_to(rng.normal(0, 0.03, (count, 1)), angles.shape)
    steps = 2.5 * np.stack([climbs, np.sin(angles), np.cos(angles)], -1)
    places = middles + steps.cumsum(1)
    places[..., 0] = places[..., 0].clip(0, SLICES - 1)
    radii = np.concatenate([body, 0.4 * body, np.broadcast_to([2.5, 1], (count, links, 2))], 1)
    parts = np.array([1, rng.uniform(0, 1.2), *[rng.uniform(0, 0.8)] * links])
    strengths = 0.3 * np.exp(rng.normal(0, 0.5, (count, 1))) * parts
    owners = np.arange(count).repeat(2 + links)
    return Bodies(
        places.reshape(-1, 3), radii.reshape(-1, 2), angles.ravel(), strengths.ravel(), owners
    )
