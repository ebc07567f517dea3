"""What is simulated: the lenslets, the sensor and the kind of scene."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.limits import MAX_SAMPLES
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid
from lfgnn.optics.simulation.scenes import PAINTERS
from lfgnn.optics.simulation.specimens import SPECIMENS

_FLAWS = ("read_noise", "pattern", "stray", "blemish")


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
    """`landscape`; `leaves`, clutter that differs much more from seed to seed; or a microscope's
    specimen: fluorescent `beads` or `cells`, or cells in `brightfield`."""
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
    black: int | None = None
    """The camera's offset, in levels. By default a sixteenth of the range."""
    full_well: float = 4000
    """The electrons of a saturated sample, at `noise=1`."""
    read_noise: float = 3
    """In electrons, at `noise=1`."""
    pattern: float = 0.0
    """The spread of the pixels' own offsets, which are the same in every frame, in electrons."""
    level_step: float = 1.0
    """The gap between the levels in use: 16 for a 12-bit sensor that fills 16 bits."""
    stray: float = 0.04
    """The share of the light that falls between the discs."""
    blemish: float = 0.0
    """How much the lenslets differ in brightness, and how unevenly the aperture is lit."""
    field_stop: float | None = None
    """The diameter of the lit part of the sensor, as a share of its shorter side."""

    def __post_init__(self) -> None:
        choices = {"scene": (*PAINTERS, *SPECIMENS), "bayer": BAYER_PHASES, "bits": range(8, 17)}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise UsageError(f"{name} must be one of {', '.join(map(str, allowed))}")
        if min(self.shape) < 1 or math.prod(self.shape) > MAX_SAMPLES:
            raise UsageError(f"a frame has 1 to {MAX_SAMPLES:,} samples")
        for name in ("noise", "depth", "exposure", "aperture", "softness", "falloff", *_FLAWS):
            if not 0 <= getattr(self, name) <= 1000:
                raise UsageError(f"{name} must be 0 to 1000")
        if not 0 <= self.black_level < self.top:
            raise UsageError(f"black must be 0 to {self.top - 1} at {self.bits} bits")
        if not (1 <= self.level_step <= self.top and self.full_well > 0):
            raise UsageError(f"level_step must be 1 to {self.top}, and full_well above 0")
        try:
            check_grid(self.grid((0, 0)))
        except InputError as error:
            raise UsageError(str(error)) from None

    @property
    def top(self) -> int:
        """Return the level of a saturated sample."""
        return (1 << self.bits) - 1

    @property
    def black_level(self) -> int:
        """Return the level of a sample that gets no light."""
        return 1 << (self.bits - 4) if self.black is None else self.black

    def grid(self, centre: tuple[float, float]) -> Grid:
        """Return the grid with a lenslet at `centre`."""
        row_pitch = self.pitch * (math.sqrt(3) / 2 if self.tiling == "hex" else 1)
        return Grid(self.tiling, self.pitch, row_pitch, self.rotation, centre)

    @classmethod
    def random(cls, seed: int, shape: tuple[int, int] = (480, 640)) -> "Design":
        """Return one of the many cameras that a model should cope with."""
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

    @classmethod
    def microscope(cls, scene: str = "cells", **changes: Any) -> "Design":
        """Return a light field microscope with a scientific camera. `changes` replace any field."""
        bits = changes.get("bits", 16)
        usual: dict[str, Any] = {
            "tiling": "square",
            "pitch": 17.3,
            "bits": bits,
            "bayer": "none",
            "depth": 8.0,
            "exposure": 0.5 if scene == "brightfield" or bits < 12 else 0.1,
            "aperture": 0.95,
            "falloff": 0.15,
            "black": 100 if bits >= 12 else 4,
            "full_well": 30000 if bits >= 12 else 4000,
            "read_noise": 1.6,
            "pattern": 0.8,
            "stray": 0.02,
            "blemish": 0.02,
        }
        return cls(scene=scene, **usual | changes)

    @classmethod
    def random_microscope(cls, seed: int, shape: tuple[int, int] = (480, 640)) -> "Design":
        """Return one of the many microscopes and bench cameras that a model should cope with."""
        rng = np.random.default_rng([seed, 2])

        def between(low: float, high: float) -> float:
            return math.exp(rng.uniform(math.log(low), math.log(high)))

        scene = str(rng.choice([*SPECIMENS, "leaves"], p=[0.2, 0.35, 0.35, 0.1]))
        bits = int(rng.choice([8, 8, 10, 12, 12, 14, 16, 16, 16, 16]))
        is_sparse = bits >= 12 and rng.random() < 0.2
        step = float(rng.choice([4, 1 << (bits - 10), between(1.5, 12)])) if is_sparse else 1.0
        levels = (1 << bits) / step
        brightest = between(min(150, levels / 3), levels) / levels
        full_well = max(levels * between(0.2, 4), between(1000, 10000))
        read_noise = between(1, 8)
        return cls.microscope(
            scene,
            shape=shape,
            tiling="square" if rng.random() < 0.85 else "hex",
            pitch=between(12, 50),
            rotation=rng.normal(0, 0.003 if rng.random() < 0.7 else 0.02),
            bits=bits,
            depth=between(2, 16),
            exposure=math.sqrt(brightest) if scene == "brightfield" else brightest,
            aperture=rng.uniform(0.6, 1.05) if rng.random() < 0.85 else rng.uniform(1.05, 1.3),
            softness=between(0.05, 0.3),
            falloff=rng.uniform(0, 0.5),
            black=round(step * min(between(10, 500), levels / 16)) if rng.random() < 0.85 else 0,
            full_well=full_well,
            read_noise=read_noise,
            pattern=read_noise * between(0.1, 1.5),
            level_step=step,
            stray=between(0.005, 0.15),
            blemish=between(0.005, 0.06),
            field_stop=rng.uniform(0.7, 1.4) if rng.random() < 0.15 else None,
        )
