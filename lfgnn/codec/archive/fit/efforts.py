"""How large a network a frame gets, and how long it is fitted."""

from dataclasses import dataclass

from lfgnn.codec.archive.predictor.causal_graph import OTHER_INPUTS
from lfgnn.codec.archive.predictor.dense_layers import PHASES, Span, layer_spans
from lfgnn.errors import UsageError


@dataclass(frozen=True)
class Size:
    """A network's graph and layers. A model holds starting weights for each size."""

    name: str
    near: int
    far: int
    hidden: tuple[int, ...]
    fewest_samples: int
    """In a smaller frame, the weights cost more bits than they save."""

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


@dataclass(frozen=True)
class Effort:
    """The limits of one fit."""

    largest: Size
    sites: int
    """Samples for the linear filters."""
    rounds: int
    """Each round draws fresh examples through the codec."""
    examples: int
    """Examples in a round."""
    passes: float
    """How often a round goes over its examples."""
    refines: bool = True
    """Whether a stream with a quantiser step may get a refiner."""


EFFORTS = {
    "fast": Effort(SIZES[1], 24_000, 1, 600_000, 2.5, refines=False),
    "default": Effort(SIZES[2], 48_000, 3, 1_000_000, 2.5),
    "max": Effort(SIZES[3], 160_000, 12, 1_200_000, 2.5),
}
_SAMPLES_FOR_A_NETWORK_A_PHASE = 1_500_000


def find_effort(name: str) -> Effort:
    """The effort of this name."""
    if name not in EFFORTS:
        raise UsageError(f"effort={name} is unknown; choose from {', '.join(EFFORTS)}")
    return EFFORTS[name]


def choose_size(effort: Effort, samples: int) -> Size:
    """The largest network that the effort allows and the frame can pay for."""
    return [s for s in SIZES[: SIZES.index(effort.largest) + 1] if s.fewest_samples <= samples][-1]


def network_count(samples: int) -> int:
    """One network for each phase, or one for all of a small frame."""
    return PHASES if samples >= _SAMPLES_FOR_A_NETWORK_A_PHASE else 1
