"""What a stream's header tells a person or a script."""

import dataclasses
import json
import math
from contextlib import suppress
from typing import Any

from lfgnn.codec.stream.header import NO_FORMAT, Header
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import StreamError
from lfgnn.io.acquisition import Acquisition


def restores(header: Header) -> str:
    """Say what decoding gives back of the source: `bytes`, `samples` or an `approximation`."""
    if header.source.exact:
        return "bytes"
    return "approximation" if header.quality or header.frame.domain != "sensor" else "samples"


def summarise(reader: Reader) -> dict[str, Any]:
    """Return the facts of a stream, ready for JSON."""
    header, size, (height, width) = reader.header, reader.size, reader.shape
    track, source, noise = header.frame, header.source, None
    if "noise" in header.quality:
        from lfgnn.codec.fit.noise import Noise

        noise = Noise.from_tables(reader.frame_track.group(0).tables)
    lossless = not header.quality and track.domain == "sensor"
    return {
        "format": "lfg",
        "version": reader.directory.version,
        "codec": header.codec,
        "quality": header.quality,
        "quantiser": header.quantiser,
        "lossless": lossless,
        "domain": track.domain,
        "restores": restores(header),
        "width": width,
        "height": height,
        "pages": track.pages,
        "bits": track.bits,
        "bayer": track.bayer,
        "bytes": size,
        "bps": 8 * size / math.prod(track.shape),
        "chunks": track.chunks,
        "views": track.lattice.width * track.lattice.height if track.lattice else 0,
        "grid": header.grid and dataclasses.asdict(header.grid),
        "noise": noise and {**dataclasses.asdict(noise), "text": str(noise)},
        "embedded_white": header.white is not None,
        "camera": track.camera.to_dict(),
        "source_format": None if source.format == NO_FORMAT else source.format,
        "source_sha256": None if source.sha256 is None else source.sha256.tobytes().hex(),
        "samples_sha256": None if track.sha256 is None else track.sha256.tobytes().hex(),
        "stored": source.stored,
        "growing": reader.growing,
        "other_pages": sum(other.pages for other in header.others) - (header.white is not None),
    }


def summarise_run(acquisition: Acquisition, pages: int) -> dict[str, Any]:
    """Return what is known of how that many pages were acquired, ready for JSON."""
    facts: dict[str, Any] = {
        "axes": [dataclasses.asdict(axis) for axis in acquisition.axes or ()],
        "pixel_size": acquisition.pixel_size,
        "metadata": acquisition.metadata,
    }
    for name, page in (("first_page", 0), ("last_page", pages - 1)):
        facts[name] = {}
        with suppress(StreamError):  # Telling of damage is the job of `verify`.
            facts[name] = acquisition.pages(page)
    return dict(json.loads(json.dumps(facts), parse_constant=lambda name: None))  # JSON has no NaN.
