"""Which engine runs which codec. An engine is imported, and so compiled, only when it is used."""

from pathlib import Path

from lfgnn.codec.engine import Decoder, Sensor, Tables

ENGINES = ("archive", "lifting")
DEFAULT_CODEC = "archive"


def codec_names() -> list[str]:
    """The codecs that come with a model."""
    shipped = (Path(__file__).parents[1] / "models").glob("*.pt")
    return sorted({DEFAULT_CODEC, *(path.stem for path in shipped)})


def engine_of(codec: str) -> str:
    """Every codec but `archive`, a researcher's own too, is a setting of the lifting engine."""
    return "archive" if codec == "archive" else "lifting"


def decoder_for(engine: str, sensor: Sensor, tables: Tables) -> Decoder:
    """The decoder of one mosaic."""
    if engine == "archive":
        from lfgnn.codec.archive.decoder import ArchiveDecoder

        return ArchiveDecoder(sensor, tables)
    from lfgnn.codec.lifting.decoder import LiftingDecoder

    return LiftingDecoder(sensor, tables)
