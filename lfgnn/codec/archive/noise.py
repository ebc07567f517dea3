"""The sensor's noise, estimated from one frame."""

from dataclasses import astuple, dataclass

import numpy as np

from lfgnn.codec.engine import Tables

_UNIT = 1 << 16


@dataclass(frozen=True)
class Noise:
    """Read noise and shot noise: `variance = floor + gain · max(level − knee, 0)`."""

    floor: float
    gain: float
    knee: float

    def deviation(self, level: np.ndarray | float) -> np.ndarray:
        """The standard deviation of samples at `level`."""
        return np.sqrt(self.floor + self.gain * np.maximum(np.asarray(level, float) - self.knee, 0))

    def __str__(self) -> str:
        return f"variance {self.floor:.4g} + {self.gain:.4g} × (level above {self.knee:.0f})"

    def to_tables(self) -> Tables:
        """The record that a stream keeps for its readers. Decoding does not use it."""
        return {"noise": np.rint(np.array(astuple(self)) * _UNIT).astype(np.int64)}

    @classmethod
    def from_tables(cls, tables: Tables) -> "Noise | None":
        """The noise that bounded a stream's errors, if any did."""
        record = tables.get("noise")
        if record is None or record.shape != (3,) or record.min() < 0:
            return None
        return cls(*(int(entry) / _UNIT for entry in record))
