"""Which engine runs which codec. No other module chooses by an engine's name."""

from pathlib import Path

from lfgnn.codec.engine import Engine, Tables
from lfgnn.codec.model import Model, shipped_model

DEFAULT_CODEC = "archive"

_ARCHIVE = Engine(
    name="archive",
    encoder="lfgnn.codec.archive.encoder:encode_group",
    decoder="lfgnn.codec.archive.chunks:ArchiveDecoder",
    bounds_errors=True,
    fits=True,
)
_RECORDING = Engine(
    name="recording",
    encoder="lfgnn.codec.archive.recording.encoder:encode_group",
    decoder="lfgnn.codec.archive.recording.chunks:RecordingDecoder",
    bounds_errors=True,
    fits=True,
    records=True,
)
_LIFTING = Engine(
    name="lifting",
    encoder="lfgnn.codec.lifting.encoder:encode_group",
    decoder="lfgnn.codec.lifting.decoder:LiftingDecoder",
    finest_step=0.25,
    by_views=True,
)
_LAYERED = Engine(
    name="layered",
    encoder="lfgnn.codec.sectors.encoder:encode_group",
    decoder="lfgnn.codec.sectors.chunks:LayeredDecoder",
    finest_step=0.25,
    by_views=True,
    fits=True,
    fallback=_LIFTING,
)
_LIVE = Engine(
    name="live",
    encoder="lfgnn.codec.live.encoder:encode_group",
    decoder="lfgnn.codec.live.chunks:LiveDecoder",
    bounds_errors=True,
    records=True,
)
ENGINES = {engine.name: engine for engine in (_ARCHIVE, _RECORDING, _LIFTING, _LAYERED, _LIVE)}


def codec_names() -> list[str]:
    """The codecs that come with a model."""
    shipped = (Path(__file__).parents[1] / "models").glob("*.pt")
    return sorted({DEFAULT_CODEC, *(path.stem for path in shipped)})


def nearest_shipped(tables: Tables) -> str:
    """Name the shipped codec whose model has most nearly the same kinds of table."""
    return min(codec_names(), key=lambda name: len(shipped_model(name).tables.keys() ^ tables))


def engine_of(codec: str | Model, effort: str = "default", recording: bool = False) -> Engine:
    """Return the engine of a shipped codec or of a model. A `recording` has several pages."""
    if isinstance(codec, Model):
        engine = ENGINES[codec.engine]
    else:
        engine = {DEFAULT_CODEC: _ARCHIVE, "layered": _LAYERED}.get(codec, _LIFTING)
    if engine is _ARCHIVE and effort == "live":
        return _LIVE
    return _RECORDING if engine is _ARCHIVE and recording else engine


def rival_of(engine: Engine, within_noise: bool) -> Engine | None:
    """Return a quick engine that is tried too, since it is smaller on some recordings.

    Within the noise it can be on a single frame too: its bins need not narrow where that is dim.
    """
    return _LIVE if engine is _RECORDING or (engine is _ARCHIVE and within_noise) else None
