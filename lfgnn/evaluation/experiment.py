"""An experiment's settings, as `conf/experiment/` gives them."""

from dataclasses import dataclass, field
from typing import Literal

from lfgnn.errors import UsageError


@dataclass(frozen=True, kw_only=True)
class Qualities:
    """The QPs at which a codec is measured."""

    qps: list[int | float]
    qps_at_8_bits: list[int | float] | None = None
    """These take their place on a frame of 8 bits, where a QP of 4 is lossless already."""

    def at(self, bits: int) -> list[int | float]:
        return self.qps if bits > 8 or self.qps_at_8_bits is None else self.qps_at_8_bits

    @property
    def all(self) -> list[int | float]:
        return [*self.qps, *(self.qps_at_8_bits or [])]


@dataclass(frozen=True, kw_only=True)
class Anchor(Qualities):
    """A standard codec on one form of the light field. For JPEG, `qps` are its qualities."""

    label: str
    program: Literal["x265", "vvenc", "vtm", "hm", "jpeg"]
    source: Literal["mosaic", "lenslet", "views"]
    colour: Literal["rgb", "yuv420"] = "rgb"
    gop: int = 1
    """Intra pictures lie this far apart, so 1 is all-intra."""
    preset: str = "medium"
    """Only x265 and VVenC have presets."""
    configs: list[str] = field(default_factory=list)
    """VTM and HM read these files in their `cfg` folder."""
    loop_filters: bool = False
    balanced: bool = False
    """White-balance the mosaic first, and undo that after decoding."""
    views: int | None = None
    """An all-intra anchor codes only so many typical views, and its size is scaled."""

    def __post_init__(self) -> None:
        if self.gop not in (1, 8, 16) or (self.gop > 1 and self.source != "views"):
            raise UsageError(f"{self.label}: gop must be 1, or for source=views 8 or 16")
        if self.views is not None and (self.views < 1 or self.gop > 1 or self.source != "views"):
            raise UsageError(f"{self.label}: views= must be 1 or more, with source=views and gop=1")
        if self.program == "jpeg" and (self.source != "views" or self.gop > 1):
            raise UsageError(f"{self.label}: JPEG codes single views")
        if self.balanced and (self.source != "mosaic" or self.program == "vvenc"):
            raise UsageError(f"{self.label}: balanced=true needs source=mosaic, and 12 bits")
        low, high = (1, 100) if self.program == "jpeg" else (0, 51)
        if not all(low <= qp <= high and isinstance(qp, int) for qp in self.all):
            raise UsageError(f"{self.label}: qps must be whole numbers from {low} to {high}")


@dataclass(frozen=True, kw_only=True)
class Experiment(Qualities):
    """Which points are measured on each frame. `qps` are those of lfgnn's own codecs."""

    lossless: bool
    jpeg_xl_effort: int | list[int]
    anchors: dict[str, Anchor]
    domain: Literal["display", "sensor"] = "display"
    """Lossy points are in this domain, unless the command says otherwise."""
    crop: int | None = None
    """Lossy points take the central square of this side."""
    depth: int | None = None
    """Lossy points drop the low bits of a deeper frame, until this many are left."""

    def __post_init__(self) -> None:
        if not all(1 <= effort <= 10 for effort in self.jpeg_xl_efforts):
            raise UsageError(f"jpeg_xl_effort must be from 1 to 10, not {self.jpeg_xl_effort}")
        if self.crop is not None and self.crop < 64:
            raise UsageError(f"crop must be 64 or more, not {self.crop}")
        if self.depth is not None and not 8 <= self.depth <= 16:
            raise UsageError(f"depth must be from 8 to 16, not {self.depth}")

    @property
    def jpeg_xl_efforts(self) -> list[int]:
        effort = self.jpeg_xl_effort
        return [effort] if isinstance(effort, int) else effort
