"""Simulated scenes: textured, partly transparent planes at different depths."""

from dataclasses import dataclass

import numpy as np

from lfgnn.optics.simulation.textures import Shape, dead_leaves, fractal, mottle
from lfgnn.support.jit import inner, kernel

TEXELS = 2
"""A lenslet's pitch in texels."""
MARGIN = 6
"""Texels around the part that the central view sees."""

Layer = tuple[np.ndarray, tuple[float, float, float]]
"""Premultiplied linear sRGB and alpha `[height, width, 4]`, and its plane as in `Scene`."""


@dataclass(frozen=True, eq=False)
class Scene:
    """The ray through offset u behind the lenslet at c meets a layer at c + disparity · u.

    A layer in front of the plane of focus has a positive disparity.
    """

    layers: np.ndarray
    """float32 `[layers, height, width, 4]`, nearest first."""
    planes: np.ndarray
    """`[layers, 3]`: the disparity in the middle, and its change over the width and the height."""
    texel: float
    """In sensor pixels."""

    def radiance(self, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return linear sRGB `[..., 3]` for lenslets and offsets `[2, ...]`, in pixels (x, y)."""
        lenslets, offsets = np.broadcast_arrays(lenslets, offsets)
        rays = np.concatenate([lenslets / self.texel + MARGIN, offsets / self.texel])
        light = np.zeros((rays[0].size, 3), np.float32)
        _trace(self.layers, self.planes, rays.reshape(4, -1).astype(np.float32, order="C"), light)
        return light.reshape(*rays.shape[1:], 3)


@kernel
def _trace(layers: np.ndarray, planes: np.ndarray, rays: np.ndarray, light: np.ndarray) -> None:
    count, height, width, _ = layers.shape
    for ray in range(len(light)):
        x, y, clear = rays[0, ray], rays[1, ray], 1.0
        for n in range(count):
            tilt = planes[n, 1] * (x / width - 0.5) + planes[n, 2] * (y / height - 0.5)
            disparity = planes[n, 0] + tilt
            u = min(max(x + disparity * rays[2, ray], 0), width - 1.001)
            v = min(max(y + disparity * rays[3, ray], 0), height - 1.001)
            alpha = _bilinear(layers, n, v, u, 3)
            if alpha > 0:
                for channel in range(3):
                    light[ray, channel] += clear * _bilinear(layers, n, v, u, channel)
                clear *= 1 - alpha
                if clear < 1e-4:
                    break


@inner
def _bilinear(layers: np.ndarray, n: int, y: float, x: float, channel: int) -> float:
    i, j = int(y), int(x)
    right, down = x - j, y - i
    upper = (1 - right) * layers[n, i, j, channel] + right * layers[n, i, j + 1, channel]
    lower = (1 - right) * layers[n, i + 1, j, channel] + right * layers[n, i + 1, j + 1, channel]
    return upper + down * (lower - upper)


def make_scene(
    rng: np.random.Generator, kind: str, sensor: Shape, pitch: float, depth: float
) -> Scene:
    """Return a scene of a kind in `PAINTERS`, with disparities of up to about `depth`."""
    texel = pitch / TEXELS
    height, width = (int(side / texel) + 1 + 2 * MARGIN for side in sensor)
    pictures, planes = zip(*PAINTERS[kind](rng, (height, width)), strict=True)
    return Scene(_blur(np.stack(pictures).astype(np.float32)), depth * np.array(planes), texel)


def _blur(layers: np.ndarray) -> np.ndarray:
    """A lenslet gathers the light of its whole face, which is two texels wide."""
    for axis in (1, 2):
        layers = 0.7 * layers + 0.15 * (np.roll(layers, 1, axis) + np.roll(layers, -1, axis))
    return layers


def _cut_out(colour: np.ndarray, inside: np.ndarray | float) -> np.ndarray:
    """Return a layer of `colour` where the signed distance `inside`, in texels, is positive."""
    alpha = np.broadcast_to(np.clip(inside + 0.5, 0, 1), colour.shape[:2])[..., None]
    return np.concatenate([colour.clip(0, 1) * alpha, alpha], -1)


def _leaves(rng: np.random.Generator, shape: Shape) -> list[Layer]:
    """Return clutter at random depths, slants, colours and contrasts."""
    count = rng.integers(2, 5)
    colour = np.exp(rng.normal(-1.7, 0.3) + rng.normal(0, 0.25, 3))
    layers = []
    for n, disparity in enumerate(np.sort(rng.uniform(-1, 1, count))[::-1]):
        is_last = n == count - 1
        smallest = np.exp(rng.uniform(0.3, 2.5))
        cover = 3 if is_last else rng.uniform(0.1, 0.6)
        tint = colour * np.exp(rng.normal(0, 0.4))
        picture = dead_leaves(rng, shape, tint, (smallest, 12 * smallest), cover)
        if is_last:
            picture += (1 - picture[..., 3:]) * np.append(tint / 3, 1)
        picture[..., :3] *= mottle(rng, shape, rng.uniform(0.03, 0.4))
        layers.append((picture, (disparity, rng.normal(0, 0.3), rng.normal(0, 0.3))))
    return layers


def _landscape(rng: np.random.Generator, shape: Shape) -> list[Layer]:
    """Return balloons over a meadow, wooded hills and mountains."""
    small = min(shape)
    flowers = dead_leaves(rng, shape, np.array([0.7, 0.3, 0.12]), (1.2, 2 + small / 60), 0.07, 0.7)
    meadow = (
        _foliage(rng, shape, (0.16, 0.27, 0.04), 1.5) * (1 - flowers[..., 3:]) + flowers[..., :3]
    )
    below_peaks = _ridge(rng, shape, 0.46, 0.07, 1.25)
    snow = (fractal(rng, shape) + 3 - below_peaks / (0.025 * shape[0])).clip(0, 1)[..., None]
    rock = mottle(rng, shape, 0.22) * ((0.13, 0.16, 0.25) + snow * (0.5, 0.5, 0.45))
    woods = _foliage(rng, shape, (0.04, 0.11, 0.045), 1.2)
    sides = rng.permutation([0.27, 0.72])
    return [
        (_balloon(rng, shape, (0.4, sides[0]), 0.2 * small), (0.8, 0, 0)),
        (_cut_out(meadow, _ridge(rng, shape, 0.8, 0.025, 1.8)), (-0.3, 0, 2.4)),
        (_balloon(rng, shape, (0.27, sides[1]), 0.11 * small), (0, 0, 0)),
        (_cut_out(woods, _ridge(rng, shape, 0.65, 0.035, 1.3)), (-0.3, 0, 0)),
        (_cut_out(rock, below_peaks), (-0.7, 0, 0)),
        (_cut_out(_sky(rng, shape), 1.0), (-1, 0, 0)),
    ]


def _ridge(
    rng: np.random.Generator, shape: Shape, level: float, height: float, slope: float
) -> np.ndarray:
    """Return how far each texel lies below a skyline at `level` of the picture's height."""
    skyline = level + height * fractal(rng, (1, shape[1]), slope)
    return np.arange(shape[0])[:, None] - shape[0] * skyline


def _foliage(
    rng: np.random.Generator, shape: Shape, colour: tuple[float, ...], size: float
) -> np.ndarray:
    leaves = dead_leaves(rng, shape, np.array(colour), (size, 4 * size), 2, 0.15)
    return (leaves[..., :3] + (1 - leaves[..., 3:]) * colour / 3) * mottle(rng, shape, 0.25)


def _sky(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    down = np.linspace(0, 1.8, shape[0]).clip(0, 1)[:, None, None]
    blue = (1 - down) * (0.08, 0.22, 0.62) + down * (0.55, 0.66, 0.8)
    billows = fractal(rng, (2 * shape[0], shape[1]), 1.5)[::2, :, None]
    cloud = (0.7 * billows - 0.15).clip(0, 1)
    return blue + cloud * (0.85 - blue)


def _balloon(
    rng: np.random.Generator, shape: Shape, place: tuple[float, float], radius: float
) -> np.ndarray:
    """Return a striped envelope, lit from the upper left, that narrows towards its basket."""
    y, x = (
        (np.arange(side) - side * (share + rng.uniform(-0.04, 0.04))) / radius
        for side, share in zip(shape, place, strict=True)
    )
    y = y[:, None]
    girth = np.where(y < 0.55, np.sqrt((1 - y**2).clip(1e-4)), (1.2 - 0.66 * y).clip(1e-2))
    across = (x / girth).clip(-1, 1)
    hues = rng.random() + np.array([0, 0.17, 0.5])[:, None] + np.array([0, 1 / 3, 2 / 3])
    dyes = 0.03 + 0.8 * (0.5 + 0.5 * np.cos(2 * np.pi * hues)) ** 2
    gore = np.floor(np.arcsin(across) * 3.5).astype(int)
    shade = 0.55 + 0.4 * np.sqrt(1 - across**2) - 0.2 * across - 0.15 * y.clip(-1, 2)
    cloth = dyes[gore % 3] * shade[..., None] * mottle(rng, shape, 0.04)
    envelope = np.minimum(np.where(y < 0.55, 1 - np.hypot(x, y), girth - np.abs(x)), 1.45 - y)
    basket = np.minimum(0.14 - np.abs(x), 0.11 - np.abs(y - 1.72))
    ropes = np.minimum(-np.abs(np.abs(x) - 0.9 + 0.47 * y), 0.1 - np.abs(y - 1.53))
    colour = np.where(y[..., None] > 1.47, (0.12, 0.06, 0.025), cloth)
    return _cut_out(colour, radius * np.maximum(envelope, np.maximum(basket, ropes)))


PAINTERS = {"landscape": _landscape, "leaves": _leaves}
