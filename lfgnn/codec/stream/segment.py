"""What one segment holds: some blocks of kept bytes, and then some groups of pages."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from lfgnn.codec.engine import Decoder, Tables
from lfgnn.codec.registry import ENGINES
from lfgnn.codec.stream import fields as check
from lfgnn.codec.stream.header import Track
from lfgnn.codec.stream.layout import Container
from lfgnn.codec.stream.packing import invalid
from lfgnn.errors import StreamError
from lfgnn.io.limits import MAX_SAMPLES

MAX_GROUP_PAGES = 64
_OLD_TRACK = ("shape", "dtype", "bits", "bayer", "domain", "camera", "lattice", "sha256")
_OLD_HEADER = ("codec", "quality", "grid", "shading")


@dataclass(frozen=True, eq=False)
class Group:
    """Successive pages that an engine coded together. Its chunks follow the group before it."""

    engine: str
    pages: int
    chunks: int
    tables: Tables

    def open(self, track: Track) -> Decoder:
        """Return the engine's decoder for these pages of `track`. It checks the tables."""
        engine = ENGINES[self.engine]
        if engine.by_views and track.lattice is None:
            raise invalid("fields in its header")
        decoder = engine.open(track.sensor(self.pages), self.tables)
        if decoder.chunk_count != self.chunks:
            raise invalid("entries in its index")
        return decoder


class Contents:
    """What a segment's header says that it holds, checked. Pages count through all tracks."""

    def __init__(self, document: dict[str, Any], chunk_count: int) -> None:
        self.document = document
        with check.checking():
            self.last = check.flag(document.get("last", False))
            page, block, blocks = (
                check.count(document.get(name, 0))
                for name in ("first_page", "first_block", "blocks")
            )
            self.groups = [_group(fields) for fields in document.get("groups", ())]
        self.first_pages = list(accumulate((g.pages for g in self.groups), initial=page))
        self.first_chunks = list(accumulate((g.chunks for g in self.groups), initial=blocks))
        self.pages = range(page, self.first_pages[-1])
        self.blocks = range(block, block + blocks)
        if self.first_chunks[-1] != chunk_count:
            raise invalid("entries in its index")


class Segment(Contents):
    """A container, with its contents."""

    def __init__(self, container: Container) -> None:
        document = container.document if container.version > 1 else _migrate(container.document)
        super().__init__(document, container.chunk_count)
        self.container = container


def _group(fields: dict[str, Any]) -> Group:
    engine = ENGINES.get(check.word(fields["engine"]))
    if engine is None:
        raise StreamError(f"the stream needs the engine '{fields['engine']}'; upgrade lfgnn")
    pages = check.count(fields["pages"], 1, MAX_GROUP_PAGES if engine.records else 1)
    tables = {name: check.array(table) for name, table in fields["tables"].items()}
    return Group(engine.name, pages, check.count(fields["chunks"], 1), tables)


def _migrate(old: dict[str, Any]) -> dict[str, Any]:
    """Read a header of version 1 as that of one segment, with a group for each page."""
    with check.checking():
        tracks = [old["frame"], *([old["white"]] if "white" in old else [])]
        frame, *others = map(_old_track, tracks)
        new = _some(old, _OLD_HEADER) | {"frame": frame, "blocks": 1, "last": True}
        new["source"] = _some(old["source"], ("format", "exact", "sha256"))
        new["groups"] = [
            _some(page, ("chunks", "tables")) | {"engine": track["engine"], "pages": 1}
            for track in tracks
            for page in track["pages"]
        ]
    return new | ({"others": others, "white": 1} if others else {})


def _old_track(old: dict[str, Any]) -> dict[str, Any]:
    shape = check.whole_numbers(old["shape"])
    check.require(math.prod(shape) <= MAX_SAMPLES and len(old["pages"]) == math.prod(shape[:-2]))
    return _some(old, _OLD_TRACK) | {"chunks": sum(page["chunks"] for page in old["pages"])}


def _some(fields: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: fields[name] for name in names if name in fields}
