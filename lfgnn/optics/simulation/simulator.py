"""A simulated plenoptic camera, whose true grid and true views are known."""

import math
from dataclasses import dataclass

import numpy as np

from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import BAYER_PHASES, Camera, Frame
from lfgnn.io.limits import MAX_SAMPLES
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid
from lfgnn.optics.geometry.offsets import sensor_offsets
from lfgnn.optics.simulation.scenes import PAINTERS, Scene, make_scene
from lfgnn.optics.statistics import colour_map

_COLOUR_MATRIX = np.array([[1.7, -0.55, -0.15], [-0.3, 1.55, -0.25], [-0.05, -0.55, 1.6]])
_LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)
_FULL_WELL, _READ_NOISE = 4000, 3
"""In electrons, at `noise=1`."""
_WHITE_LEVEL = 0.85
_BAND = 1 << 17


@dataclass(frozen=True)
class Design:
    """A camera and what it looks at. The defaults resemble a crop of a Lytro Illum."""

    shape: tuple[int, int] = (480, 640)
    tiling: str = "hex"
    pitch: float = 14.29
    rotation: float = 0.002
    bits: int = 10
    bayer: str = "grbg"
    noise: float = 1.0
    """Scales shot noise, read noise, uneven gain and hot pixels; 0 leaves only rounding."""
    scene: str = "landscape"
    """`landscape`, or `leaves`: clutter that differs much more from seed to seed."""
    depth: float = 3.0
    """The largest disparity: the lenslets that a point moves between the two outermost views."""
    exposure: float = 1.0
    aperture: float = 0.92
    """The lit disc's diameter, in pitches."""
    softness: float = 0.14
    """The width of that disc's edge, in pitches."""
    falloff: float = 0.3
    """The share of the light that the sensor's corners lose."""
    gains: tuple[float, float, float] = (1.4, 1.0, 1.2)

    def __post_init__(self) -> None:
        choices = {"scene": PAINTERS, "bayer": BAYER_PHASES, "bits": range(8, 17)}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise UsageError(f"{name} must be one of {', '.join(map(str, allowed))}")
        if min(self.shape) < 1 or math.prod(self.shape) > MAX_SAMPLES:
            raise UsageError(f"a frame has 1 to {MAX_SAMPLES:,} samples")
        for name in ("noise", "depth", "exposure", "aperture", "softness", "falloff"):
            if not 0 <= getattr(self, name) <= 1000:
                raise UsageError(f"{name} must be 0 to 1000")
        try:
            check_grid(self.grid((0, 0)))
        except InputError as error:
            raise UsageError(str(error)) from None

    def grid(self, centre: tuple[float, float]) -> Grid:
        """The grid with a lenslet at `centre`."""
        row_pitch = self.pitch * (math.sqrt(3) / 2 if self.tiling == "hex" else 1)
        return Grid(self.tiling, self.pitch, row_pitch, self.rotation, centre)

    @classmethod
    def random(cls, seed: int, shape: tuple[int, int] = (480, 640)) -> "Design":
        """One of the many cameras that a model should cope with."""
        rng = np.random.default_rng([seed, 1])
        upright = rng.random() < 0.1
        return cls(
            shape=shape,
            tiling="hex" if rng.random() < 0.7 else "square",
            pitch=math.exp(rng.uniform(math.log(8), math.log(22))),
            rotation=rng.normal(0, 0.003 if rng.random() < 0.8 else 0.04) + upright * math.pi / 2,
            bits=int(rng.choice([8, 10, 10, 12, 12, 14, 16])),
            bayer=str(rng.choice(BAYER_PHASES)),
            noise=math.exp(rng.uniform(-0.7, 1)),
            scene="leaves" if rng.random() < 0.85 else "landscape",
            depth=rng.uniform(1, 9),
            exposure=math.exp(rng.uniform(-1.5, 0.7)),
            aperture=rng.uniform(0.8, 1.02),
            softness=rng.uniform(0.08, 0.3),
            falloff=rng.uniform(0, 0.5),
            gains=(rng.uniform(1, 2.2), 1.0, rng.uniform(1, 1.9)),
        )


@dataclass(frozen=True, eq=False)
class Capture:
    """A simulated picture, its white image, and the truth about both."""

    frame: Frame
    white: Frame
    grid: Grid
    scene: Scene

    def true_view(self, down: float, right: float, points: np.ndarray | None = None) -> np.ndarray:
        """Linear sRGB `[..., 3]`, or luminance `[..., 1]` for a mono sensor, at exposure 1.

        (down, right) is the offset from the lenslet centres in sensor pixels. `points` `[..., 2]`
        are the (x, y) to look through; by default a raster from (0, 0), a row pitch apart.
        """
        if points is None:
            ys, xs = (np.arange(0, side, self.grid.row_pitch) for side in self.frame.shape)
            points = np.stack(np.meshgrid(xs, ys), -1)
        offsets = np.broadcast_to([right, down], points.shape)
        light = self.scene.radiance(np.moveaxis(points, -1, 0), np.moveaxis(offsets, -1, 0))
        return light @ _LUMINANCE[:, None] if self.frame.bayer == "none" else light


def simulate(seed: int = 0, design: Design | None = None) -> Capture:
    """The capture of a random scene. One seed and design always give the same."""
    design = design or Design()
    if seed < 0:
        raise UsageError("seed must not be negative")
    rng = np.random.default_rng(seed)
    height, width = design.shape
    x, y = np.array([width, height]) / 2 + rng.uniform(-0.5, 0.5, 2) * design.pitch
    grid = design.grid((float(x), float(y)))
    scene = make_scene(rng, design.scene, design.shape, design.pitch, design.depth)
    camera = _camera(design, grid, seed)
    picture, white = np.empty((2, height, width), np.uint8 if design.bits == 8 else np.uint16)
    step = max(_BAND // width, 1)
    for top in range(0, height, step):
        rows, band = range(height)[top : top + step], slice(top, top + step)
        picture[band], white[band] = _capture_rows(rng, design, camera, grid, scene, rows)
    frames = (Frame(samples, design.bits, design.bayer, camera) for samples in (picture, white))
    return Capture(next(frames), next(frames), grid, scene)


def _camera(design: Design, grid: Grid, seed: int) -> Camera:
    """As in a real camera's metadata, the stated pitch is a little off and the centre wrong."""
    is_colour = design.bayer != "none"
    stated = (
        grid.pitch * 1.0005,
        grid.row_pitch * 1.0005,
        grid.rotation,
        grid.centre[0] + 3,
        grid.centre[1] - 2,
    )
    return Camera(
        black=1 << (design.bits - 4),
        saturation=(1 << design.bits) - 1,
        gains=design.gains if is_colour else None,
        colour_matrix=tuple(_COLOUR_MATRIX.ravel().tolist()) if is_colour else None,
        serial=f"SIM{seed:08d}",
        model="simulated",
        zoom_step=0,
        focus_step=0,
        lenslets=stated if grid.tiling == "hex" else None,
    )


def _capture_rows(
    rng: np.random.Generator, design: Design, camera: Camera, grid: Grid, scene: Scene, rows: range
) -> list[np.ndarray]:
    """These rows of the picture and of the white image."""
    width = design.shape[1]
    offsets = sensor_offsets(grid, rows, width)
    lenslets = np.stack(np.meshgrid(np.arange(width), rows)).astype(np.float32) - offsets
    light = scene.radiance(lenslets, offsets)
    response = _vignetting(design, lenslets, offsets)
    response *= 1 + 0.006 * design.noise * rng.standard_normal(response.shape, np.float32)
    if design.bayer == "none":
        light = light @ _LUMINANCE
    else:
        colours = colour_map(design.bayer, rows, width)
        filters = np.linalg.inv(_COLOUR_MATRIX).astype(np.float32).take(colours, 0)
        light = np.einsum("yxc,yxc->yx", light, filters)
        response /= np.array(design.gains, np.float32).take(colours)
    leak = (rng.random(light.shape, np.float32) < 2e-5 * design.noise) * np.float32(0.4)
    signals = (design.exposure * light * response, _WHITE_LEVEL * response)
    return [_read_out(rng, design, camera, signal + leak) for signal in signals]


def _vignetting(design: Design, lenslets: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A soft, slightly domed disc; towards the corners it dims and narrows to a cat's eye."""
    middle = np.array(design.shape[::-1], np.float32)[:, None, None] / 2
    field = (lenslets - middle) / np.float32(math.hypot(*design.shape) / 2)
    place = offsets / np.float32(design.pitch)
    squared = (place**2).sum(0)
    radius = np.sqrt(squared + design.falloff * (place * field).sum(0) ** 2)
    edge = ((design.aperture / 2 - radius) / max(design.softness, 1e-3) + 0.5).clip(0, 1)
    disc = 0.04 + 0.96 * edge**2 * (3 - 2 * edge) * (1 - 0.8 * squared)
    return disc * (1 - design.falloff * (field**2).sum(0)).clip(0)


def _read_out(
    rng: np.random.Generator, design: Design, camera: Camera, signal: np.ndarray
) -> np.ndarray:
    """Samples for a signal of 0 to 1, with shot and read noise."""
    sigma = np.sqrt(signal.clip(0) / _FULL_WELL + (_READ_NOISE / _FULL_WELL) ** 2)
    signal = signal + design.noise * sigma * rng.standard_normal(signal.shape, np.float32)
    full = (1 << design.bits) - 1
    return np.rint(camera.black + signal * (full - camera.black)).clip(0, full)
