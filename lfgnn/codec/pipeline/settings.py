"""What to code with, and how well. Conflicts are refused here, before any file is read."""

import hashlib
import math
import numbers
import os
from dataclasses import dataclass, replace
from functools import cached_property

from lfgnn.codec.engine import Engine, quantiser_step
from lfgnn.codec.model import (
    ENHANCER,
    ESTIMATE,
    QUANTISERS,
    REFERENCE,
    Model,
    load_model,
    shipped_model,
)
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.registry import DEFAULT_CODEC, codec_names, engine_of
from lfgnn.codec.stream.header import DOMAINS, WORD
from lfgnn.codec.stream.packing import to_plain
from lfgnn.errors import UsageError
from lfgnn.io.frame import Frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.support.spelling import check_choice

EFFORTS = ("live", "fast", "default", "max")
_RANGES = {
    "qp": (-50, 63),
    "max_error": (0, 65535),
    "noise": (0.001, 100),
    "psnr": (10, 150),
    "bps": (0.001, 32),
}
PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The keys of `lfgnn.encode`."""

    codec: str | None = None
    qp: float | None = None
    max_error: int | None = None
    noise: float | None = None
    psnr: float | None = None
    bps: float | None = None
    effort: str = "default"
    domain: str = "sensor"
    white: PathLike | Frame | None = None
    grid: PathLike | Grid | None = None
    model: PathLike | Model | None = None
    exact: bool = False
    quantiser: str | None = None

    def __post_init__(self) -> None:
        check_choice("effort", self.effort, EFFORTS)
        check_choice("domain", self.domain, DOMAINS)
        given = [key for key in _RANGES if getattr(self, key) is not None]
        if len(given) > 1:
            raise UsageError(f"{'= and '.join(given)}= conflict; give one quality key at most")
        for key in given:
            _check_range(key, getattr(self, key))
        self._check_codec()
        if self.quantiser is not None:
            check_choice("quantiser", self.quantiser, QUANTISERS)
            if (self.own_model or shipped_model(self.codec_name)).quantiser is None:
                raise UsageError(
                    "quantiser= needs dglt, intra_dglt or intra_lglt, or a model like theirs; "
                    f"{self.codec_name} has a quantiser of its own"
                )
        bounded = self.quality.keys() & {"max_error", "noise"}
        if bounded and not self.engine.bounds_errors:
            raise UsageError(
                f"{given[0]}= needs codec=archive; {self.codec_name} takes qp=, psnr= or bps="
            )
        if self.noise is not None and self.domain == "display":
            raise UsageError("noise= and domain=display conflict; noise is the sensor's")
        if self.exact and (self.quality or self.domain == "display"):
            lossy = f"{given[0]}=" if self.quality else "domain=display"
            raise UsageError(f"exact=true and {lossy} conflict; only lossless coding can be exact")
        if self.effort == "live" and self.own_model and not self.engine.by_views:
            raise UsageError("effort=live and model= conflict; that loop has no network")

    @property
    def quality(self) -> dict[str, float]:
        """Return the one quality key that was given. Empty for lossless coding."""
        given = {key: float(value) for key in _RANGES if (value := getattr(self, key)) is not None}
        if given == {"max_error": 0}:
            return {}
        return {key: int(value) if value.is_integer() else value for key, value in given.items()}

    def aim(self, bits: int) -> float | Target | None:
        """Turn the quality key into a step, a target or neither, for samples of `bits` bits."""
        if self.psnr is not None or self.bps is not None:
            ((key, value),) = self.quality.items()
            return Target(key, value, bits)
        return None if self.qp is None else quantiser_step(self.qp, bits)

    @property
    def codec_name(self) -> str:
        """Return `codec`, or else the model's codec, or else the default."""
        return self.own_model.codec if self.own_model else self.codec or DEFAULT_CODEC

    @property
    def engine(self) -> Engine:
        """Return the engine that runs the codec."""
        return self.engine_for(recording=False)

    def engine_for(self, recording: bool) -> Engine:
        """Return the engine that runs the codec on one page, or on a `recording` of several."""
        return engine_of(self.own_model or self.codec_name, self.effort, recording)

    def on(self, lattice: Lattice | None) -> "Settings":
        """Return these settings, with the default codec if theirs needs the missing lattice."""
        if lattice is None and self.engine.by_views:
            return replace(self, codec=None, model=None, quantiser=None)
        return self

    @property
    def is_uniform(self) -> bool:
        """Tell whether coding is lossy, with one step for all coefficients."""
        quantiser = self.quantiser or (self.own_model and self.own_model.quantiser)
        return quantiser == "uniform" and bool(self.quality)

    @cached_property
    def own_model(self) -> Model | None:
        """Return the user's model, if one was given."""
        if self.model is None or isinstance(self.model, Model):
            return self.model
        return load_model(self.model)

    @cached_property
    def model_id(self) -> str | None:
        """Return a short hash of the tables of the user's model, if one was given."""
        if self.own_model is None:
            return None
        return hashlib.sha256(to_plain(dict(sorted(self.own_model.tables.items())))).hexdigest()[:8]

    def _check_codec(self) -> None:
        if REFERENCE in (self.own_model.tables if self.own_model else [self.codec]):
            raise UsageError(
                "the reference codec runs in floats, and writes no .lfg stream; measure its model "
                "with `lfgnn eval`, or encode with codec=intra_lglt"
            )
        if self.own_model is None:
            if self.codec in EFFORTS and self.codec not in codec_names():
                raise UsageError(f"'{self.codec}' is no codec; write effort={self.codec}")
            check_choice("codec", self.codec_name, codec_names())
        elif self.own_model.codec == ENHANCER:
            raise UsageError("the model is an enhancer, which codes nothing; decode with enhance=")
        elif self.codec not in (None, self.codec_name):
            raise UsageError(
                f"the model was trained as {self.codec_name}, not {self.codec}; "
                "leave out codec=, or give a model of that codec"
            )
        elif ESTIMATE in self.own_model.tables:
            raise UsageError(
                "the model's network could not be exported, so it codes nothing; "
                "`lfgnn eval` estimates its rates"
            )
        elif not WORD.fullmatch(self.codec_name):
            raise UsageError("a codec's name may hold only ASCII letters, digits and _.+-")


def _check_range(key: str, value: object) -> None:
    low, high = _RANGES[key]
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    whole = key == "max_error"
    if isinstance(value, bool) or not low <= number <= high or (whole and number % 1):
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"{key} must be {kind} from {low} to {high}, not {value}")
