"""What a stream's header tells a person or a script."""

import dataclasses
import math
from typing import Any

from lfgnn.codec.archive.fit.noise import Noise
from lfgnn.codec.stream.header import NO_FORMAT, Header
from lfgnn.codec.stream.layout import VERSION


def summarise(header: Header, size: int) -> dict[str, Any]:
    """The facts of a stream of `size` bytes, ready for JSON."""
    track, source = header.frame, header.source
    height, width = track.sensor.shape
    noise = Noise.from_tables(track.pages[0].tables)
    lossless = not header.quality and track.domain == "sensor"
    return {
        "format": "lfg",
        "version": VERSION,
        "codec": header.codec,
        "quality": header.quality,
        "lossless": lossless,
        "domain": track.domain,
        "restores": "bytes" if source.exact else "samples" if lossless else "approximation",
        "width": width,
        "height": height,
        "pages": len(track.pages),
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
        "samples_sha256": track.sha256.tobytes().hex(),
    }
