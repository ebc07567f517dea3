"""How large a network a frame gets, and how long it is fitted."""

from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS
from lfgnn.codec.core.dense_layers import PHASES, Span, layer_spans
from lfgnn.errors import UsageError


@dataclass(frozen=True)
class Size:
    """A network's graph and layers. A model holds starting weights for each of `SIZES`."""

    name: str
    near: int
    far: int
    hidden: tuple[int, ...]
    fewest_samples: int
    """In a smaller frame, the weights cost more bits than they save."""
    part_of: "Size | None" = None
    """The size with as many layers whose starting weights it takes some of, if it has none."""

    @property
    def spans(self) -> list[Span]:
        """See `layer_spans`."""
        return layer_spans(self.near + self.far + OTHER_INPUTS, self.hidden)


SIZES = (
    Size("tiny", 10, 6, (), 0),
    Size("small", 16, 28, (12, 8), 12_000),
    Size("medium", 30, 38, (16, 12, 12), 100_000),
    Size("large", 42, 62, (24, 16, 16, 16), 400_000),
)
_LEAN = Size("lean", 24, 32, (12, 8, 4), 20_000_000, part_of=SIZES[2])
"""Stands in for `medium` in frames so large that one waits for them to decode."""


@dataclass(frozen=True)
class Effort:
    """The limits of one fit."""

    largest: Size
    sites: int
    """Samples for the linear filters."""
    rounds: int
    """The most times that fresh examples are drawn through the codec."""
    examples: int
    """The most examples in a round."""
    passes: float
    """How often a round goes over its examples."""
    refines: bool = True
    """Whether a stream with a quantiser step may get a refiner."""
    pace: float = 1600
    """See `visits`."""
    stops_early: bool = True

    def visits(self, samples: int, networks: int) -> int:
        """How many examples a fit may look at, counting each as often as it is used.

        After v visits a network wastes a share of the stream that falls about as 1/v. So one more
        visit stops paying for its time when v reaches some multiple, the pace, of √samples.
        """
        most = self.rounds * self.examples * self.passes
        return int(min(self.pace * (samples * networks) ** 0.5, most))

    def rounds_for(self, visits: int) -> int:
        """The fewest rounds that hold so many visits."""
        return int(np.clip(np.ceil(visits / self.passes / self.examples), 1, self.rounds))

    def examples_for(self, visits: int) -> int:
        """How many examples to draw for a round of so many visits."""
        return max(min(int(visits / self.passes), self.examples), 1)

    @property
    def least_gain(self) -> float:
        """The share of the loss that a doubling of the steps must save, for the fit to go on."""
        return 1.6 / self.pace if self.stops_early else -np.inf


EFFORTS = {
    "fast": Effort(SIZES[1], 16_000, 1, 300_000, 5, refines=False, pace=600),
    "default": Effort(SIZES[2], 32_000, 3, 500_000, 6),
    "max": Effort(SIZES[3], 160_000, 12, 750_000, 4, pace=8000, stops_early=False),
}
_SAMPLES_FOR_A_NETWORK_A_PHASE = 1_500_000


def find_effort(name: str) -> Effort:
    """The effort of this name."""
    if name not in EFFORTS:
        raise UsageError(f"effort={name} is unknown; choose from {', '.join(EFFORTS)}")
    return EFFORTS[name]


def choose_size(effort: Effort, samples: int) -> Size:
    """The largest network that the effort allows and the frame can pay for."""
    size = [s for s in SIZES[: SIZES.index(effort.largest) + 1] if s.fewest_samples <= samples][-1]
    return _LEAN if size == _LEAN.part_of and samples >= _LEAN.fewest_samples else size


def network_count(samples: int) -> int:
    """One network for each phase, or one for all of a small frame."""
    return PHASES if samples >= _SAMPLES_FOR_A_NETWORK_A_PHASE else 1
