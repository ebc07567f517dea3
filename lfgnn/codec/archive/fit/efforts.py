"""An effort sets how large a network a frame gets, and how long it is fitted."""

from dataclasses import dataclass

import numpy as np

from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS
from lfgnn.codec.core.dense_layers import PHASES, Span, layer_spans
from lfgnn.errors import UsageError


@dataclass(frozen=True)
class Size:
    """It sizes a network's graph and layers. A model has starting weights for each of `SIZES`."""

    name: str
    near: int
    far: int
    hidden: tuple[int, ...]
    fewest_samples: int
    """In a smaller frame, the weights cost more bits than they save."""
    part_of: "Size | None" = None
    """With no starting weights of its own, it takes some of this size's, which is as deep."""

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
"""It stands in for `medium` in frames so large that one waits for them to decode."""


@dataclass(frozen=True)
class Effort:
    """It sets the limits of one fit."""

    largest: Size
    sites: int
    """The linear filters are fitted to this many samples."""
    rounds: int
    """Fresh examples are drawn through the codec at most this many times."""
    examples: int
    """A round has at most this many examples."""
    passes: float
    """A round goes over its examples this many times."""
    refines: bool = True
    """It says whether a stream with a quantiser step may get a refiner."""
    budget_factor: float = 1600
    """See `budget`."""
    stops_early: bool = True

    def budget(self, samples: int, networks: int) -> int:
        """Return how many examples a fit may see, counting each as often as it is used.

        After seeing v, a network wastes a share of the stream that falls about as 1/v. So one more
        stops paying for its time when v reaches some multiple, `budget_factor`, of √samples.
        """
        most = self.rounds * self.examples * self.passes
        return int(min(self.budget_factor * (samples * networks) ** 0.5, most))

    def rounds_for(self, budget: int) -> int:
        """Return the fewest rounds that hold this budget."""
        return int(np.clip(np.ceil(budget / self.passes / self.examples), 1, self.rounds))

    def examples_for(self, budget: int) -> int:
        """Return how many examples to draw for a round with this budget."""
        return max(min(int(budget / self.passes), self.examples), 1)

    @property
    def least_gain(self) -> float:
        """The fit goes on while a doubling of its steps saves this share of the loss."""
        return 1.6 / self.budget_factor if self.stops_early else -np.inf


EFFORTS = {
    "fast": Effort(SIZES[1], 16_000, 1, 300_000, 5, refines=False, budget_factor=600),
    "default": Effort(SIZES[2], 32_000, 3, 500_000, 6),
    "max": Effort(SIZES[3], 160_000, 12, 750_000, 4, budget_factor=8000, stops_early=False),
}
_SAMPLES_FOR_A_NETWORK_A_PHASE = 1_500_000


def find_effort(name: str) -> Effort:
    """Return the effort of this name."""
    if name not in EFFORTS:
        raise UsageError(f"effort={name} is unknown; choose from {', '.join(EFFORTS)}")
    return EFFORTS[name]


def choose_size(effort: Effort, samples: int) -> Size:
    """Return the largest network that the effort allows and the frame can pay for."""
    size = [s for s in SIZES[: SIZES.index(effort.largest) + 1] if s.fewest_samples <= samples][-1]
    return _LEAN if size == _LEAN.part_of and samples >= _LEAN.fewest_samples else size


def network_count(samples: int) -> int:
    """Return one network for each phase, or one for all of a small frame."""
    return PHASES if samples >= _SAMPLES_FOR_A_NETWORK_A_PHASE else 1
