"""Which grounds a codec offers."""

from lfgnn.codec.model import Model
from lfgnn.codec.registry import DEFAULT_CODEC
from lfgnn.errors import UsageError
from lfgnn.training.network.archive_ground import ArchiveGround
from lfgnn.training.network.ground import Ground
from lfgnn.training.network.lifting_ground import LiftingGround
from lfgnn.training.network.sector_ground import SectorGround


def grounds_of(base: Model) -> list[Ground]:
    """One for each engine that may run the codec of `base`."""
    if base.codec == DEFAULT_CODEC:
        return [ArchiveGround(base.tables)]
    if base.codec == "layered":
        return [SectorGround(base.tables), LiftingGround(base.tables, base.codec)]
    if "weights0" in base.tables:
        return [LiftingGround(base.tables, base.codec)]
    raise UsageError(
        f"codec={base.codec} has no mean and scale for a network to correct; "
        "use tuned, layered or archive"
    )
