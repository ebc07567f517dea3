"""Reads a header of format version 1 as that of a stream of one segment."""

import math
from typing import Any

from lfgnn.codec.stream import fields as check
from lfgnn.io.limits import MAX_SAMPLES

MAX_WRAPPER_BYTES = 1 << 30
_TRACK = ("shape", "dtype", "bits", "bayer", "domain", "camera", "lattice", "sha256")
_WHOLE = ("codec", "quality", "grid", "shading")


def migrate(old: dict[str, Any]) -> dict[str, Any]:
    """Each page becomes a group. Chunk 0 stays the wrapper, which `kept.wrapper_of` reads."""
    with check.checking():
        tracks = [old["frame"], *([old["white"]] if "white" in old else [])]
        frame, *others = map(_track, tracks)
        new = _some(old, _WHOLE) | {"frame": frame, "blocks": 1, "last": True}
        new["source"] = _some(old["source"], ("format", "exact", "sha256"))
        new["groups"] = [
            _some(page, ("chunks", "tables")) | {"engine": track["engine"], "pages": 1}
            for track in tracks
            for page in track["pages"]
        ]
    return new | ({"others": others, "white": 1} if others else {})


def _track(old: dict[str, Any]) -> dict[str, Any]:
    shape = check.whole_numbers(old["shape"])
    check.require(math.prod(shape) <= MAX_SAMPLES and len(old["pages"]) == math.prod(shape[:-2]))
    return _some(old, _TRACK) | {"chunks": sum(page["chunks"] for page in old["pages"])}


def _some(fields: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: fields[name] for name in names if name in fields}
