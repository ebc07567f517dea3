"""An experiment's settings, as `conf/experiment/` gives them."""

from dataclasses import dataclass, field
from typing import Literal

from lfgnn.errors import UsageError


@dataclass(frozen=True, kw_only=True)
class Anchor:
    """A standard codec on one form of the light field."""

    label: str
    program: Literal["x265", "vvenc", "vtm", "hm", "jpeg"]
    source: Literal["mosaic", "lenslet", "views"]
    qps: list[int]
    """For JPEG, its qualities."""
    colour: Literal["rgb", "yuv420"] = "rgb"
    gop: int = 1
    """The distance between intra pictures: 1 for all-intra."""
    preset: str = "medium"
    """Of x265 and VVenC."""
    configs: list[str] = field(default_factory=list)
    """Of VTM and HM: files in the program's `cfg` folder."""
    loop_filters: bool = False
    views: int | None = None
    """Code only so many typical views, and scale the size. For all-intra only."""

    def __post_init__(self) -> None:
        if self.gop not in (1, 8, 16) or (self.gop > 1 and self.source != "views"):
            raise UsageError(f"{self.label}: gop must be 1, or for source=views 8 or 16")
        if self.views is not None and (self.views < 1 or self.gop > 1 or self.source != "views"):
            raise UsageError(f"{self.label}: views= must be 1 or more, with source=views and gop=1")
        if self.program == "jpeg" and (self.source != "views" or self.gop > 1):
            raise UsageError(f"{self.label}: JPEG codes single views")
        low, high = (1, 100) if self.program == "jpeg" else (0, 51)
        if not all(low <= qp <= high for qp in self.qps):
            raise UsageError(f"{self.label}: qps must be from {low} to {high}")


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Which points are measured on each frame."""

    qps: list[int | float]
    """Of lfgnn's own codecs."""
    lossless: bool
    jpeg_xl_effort: int
    anchors: dict[str, Anchor]

    def __post_init__(self) -> None:
        if not 1 <= self.jpeg_xl_effort <= 10:
            raise UsageError(f"jpeg_xl_effort must be from 1 to 10, not {self.jpeg_xl_effort}")
