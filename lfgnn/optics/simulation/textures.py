"""Random pictures with the statistics of natural ones: a 1/f spectrum, and edges at every scale."""

import numpy as np

from lfgnn.support.jit import kernel

Shape = tuple[int, int]


def fractal(rng: np.random.Generator, shape: Shape, slope: float = 1.0) -> np.ndarray:
    """Return noise of variance 1 whose amplitude falls as 1/f^slope: float32 `shape`."""
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    frequency[0, 0] = np.inf
    spectrum = rng.standard_normal((*frequency.shape, 2)).view(complex)[..., 0] / frequency**slope
    noise = np.fft.irfft2(spectrum, shape)
    return (noise / max(noise.std(), 1e-12)).astype(np.float32)


def mottle(rng: np.random.Generator, shape: Shape, depth: float) -> np.ndarray:
    """Draw a factor around 1 that varies in brightness, and a little in hue: `[*shape, 3]`."""
    hue = rng.standard_normal(3).astype(np.float32) / 4
    return np.exp(
        depth * (fractal(rng, shape)[..., None] + fractal(rng, shape, 1.3)[..., None] * hue)
    )


def dead_leaves(
    rng: np.random.Generator,
    shape: Shape,
    colour: np.ndarray,
    radii: tuple[float, float],
    cover: float,
    variety: float = 0.25,
) -> np.ndarray:
    """Drop shaded ellipses around `colour` on one another, until they add up to `cover` times
    the area. Radii have the density 1/r³. Gives premultiplied RGBA, float32 `[*shape, 4]`.
    """
    low, high = radii
    mean_area = 0.7 * 2 * np.pi * np.log(high / low) / (low**-2 - high**-2)
    count = int(cover * shape[0] * shape[1] / mean_area) + 1
    picture = np.zeros((*shape, 4), np.float32)
    radius = rng.uniform(high**-2, low**-2, count) ** -0.5
    places = rng.random((count, 2)) * shape
    tints = np.exp(
        0.6 * rng.standard_normal((count, 1)) + variety * rng.standard_normal((count, 3))
    )
    turns = np.exp(2j * np.pi * rng.random(count))
    _drop(picture, places, radius, turns, rng.uniform(0.4, 1, count), (colour * tints).clip(0, 1))
    return picture


@kernel
def _drop(
    picture: np.ndarray,
    places: np.ndarray,
    radii: np.ndarray,
    turns: np.ndarray,
    widths: np.ndarray,
    colours: np.ndarray,
) -> None:
    for leaf in range(len(radii)):
        y0, x0, radius = places[leaf, 0], places[leaf, 1], radii[leaf]
        for y in range(max(int(y0 - radius), 0), min(int(y0 + radius) + 2, picture.shape[0])):
            for x in range(max(int(x0 - radius), 0), min(int(x0 + radius) + 2, picture.shape[1])):
                at = complex(x - x0, y - y0) * turns[leaf]
                inside = radius - np.sqrt(at.real**2 + (at.imag / widths[leaf]) ** 2)
                alpha = min(max(inside * widths[leaf] + 0.5, 0.0), 1.0)
                shade = 0.85 - 0.25 * (y - y0) / radius
                for channel in range(4):
                    paint = colours[leaf, channel] * shade if channel < 3 else 1.0
                    picture[y, x, channel] += alpha * (paint - picture[y, x, channel])
