"""One pass over a prepared source, which writes one whole stream."""

import dataclasses
import os
from contextlib import nullcontext
from dataclasses import dataclass
from typing import BinaryIO

from lfgnn.codec.engine import Tables
from lfgnn.codec.pipeline.preparation import Prepared
from lfgnn.codec.pipeline.proof import Proof
from lfgnn.codec.pipeline.provenance import CHANGED
from lfgnn.codec.pipeline.sinks import hash_of
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.pipeline.tracks import Statistics, TrackCoder
from lfgnn.codec.stream.header import Header, Origin, Track, stack_hash
from lfgnn.codec.stream.kept import blocks_of
from lfgnn.codec.stream.writer import SegmentWriter
from lfgnn.errors import InputError
from lfgnn.io.parts import format_version, kept_before_stored
from lfgnn.io.stack import Stack
from lfgnn.support.pages import page_progress
from lfgnn.support.parallel import Progress

Fits = dict[int, dict[int, Tables]]
"""The tables of an earlier pass, by track and by first page."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Written(Statistics):
    """A stream, and how far its frame is from the source's."""

    header: Header


class Passes:
    """Each pass starts `out` afresh. The proof is made once, beside the first."""

    def __init__(self, prepared: Prepared, threads: int | None, progress: Progress | None) -> None:
        self._prepared, self._settings = prepared, prepared.settings
        self._original, self._threads, self._progress = prepared.original, threads, progress
        self._proof: Proof | None = None

    def code(
        self,
        out: BinaryIO,
        aim: float | Target | None,
        fits: Fits | None = None,
        stored: bool = False,
    ) -> Written:
        """Code all samples. `stored` keeps the whole file besides, and not only its other bytes."""
        parts = self._original.parts
        writer = self._start(out, self._original.whole_file() if stored else None)
        tracks, coders = writer.header.tracks, list[TrackCoder]()
        proof = self._proof or Proof(self._original, bool(self._settings.quality), self._threads)
        with nullcontext() if self._proof else proof:
            for number, (track, stack) in enumerate(zip(tracks, parts.stacks, strict=True)):
                fitted = None if fits is None else fits.setdefault(number, {})
                coders.append(TrackCoder(track, self._settings, writer, self._threads, fitted))
                self._feed(coders[-1], stack, aim, None if number else proof)
        self._proof = proof
        changed = self._original.edited or any(coder.statistics.max_error for coder in coders)
        source = dataclasses.replace(
            writer.header.source,
            exact=(stored or proof.holds) and not changed,
            sha256=proof.sha256,
            changed=changed,
        )
        coded = [coder.coded(track) for coder, track in zip(coders, tracks, strict=True)]
        return _close(writer, source, coded, coders[0].statistics)

    def store(self, out: BinaryIO) -> Written:
        """Keep the whole file as it is, and code no sample."""
        file, stacks = self._original.whole_file(), self._original.parts.stacks
        sha256 = hash_of(file)  # Before the copy, so that a change during it shows.
        if self._original.sha256 is not None and (sha256 != self._original.sha256).any():
            raise InputError(CHANGED)
        writer = self._start(out, file, coded=False)
        source = dataclasses.replace(writer.header.source, exact=True, sha256=sha256)
        tracks = [
            dataclasses.replace(track, sha256=stack_hash(stack))
            for track, stack in zip(writer.header.tracks, stacks, strict=True)
        ]
        return _close(writer, source, tracks, Statistics(stacks[0].bits, self._prepared.samples))

    def _start(self, out: BinaryIO, stored: BinaryIO | None, coded: bool = True) -> SegmentWriter:
        parts = self._original.parts
        before = kept_before_stored(parts) if stored else b""
        kept = stored or parts.kept
        size = len(before) + kept.seek(0, os.SEEK_END)
        source = Origin(
            format=parts.format,
            kept=size,
            stored=bool(stored),
            stored_at=len(before),
            version=format_version(parts, stored),
        )
        header = self._prepared.header(source)
        out.seek(0)
        out.truncate()
        if not coded:  # Nothing but the file's own bytes may take room.
            header = dataclasses.replace(header, coded=False, shading=None)
        writer = SegmentWriter(out, header, self._threads)
        for block in blocks_of(kept, self._threads, before):
            writer.add_block(block)
        return writer

    def _feed(
        self, coder: TrackCoder, stack: Stack, aim: float | Target | None, proof: Proof | None
    ) -> None:
        for start in range(0, stack.pages, length := coder.group_pages):
            pages = range(start, min(start + length, stack.pages))
            samples = stack.read(pages.start, pages.stop)
            if proof:
                proof.reach(pages.stop, samples)
            coder.add(samples, aim, page_progress(self._progress, pages, stack.pages))
            del samples  # Its memory is free before the next group needs it.
            if proof:
                proof.reach(pages.stop)


def _close(
    writer: SegmentWriter, source: Origin, tracks: list[Track], statistics: Statistics
) -> Written:
    frame, *others = tracks
    header = dataclasses.replace(writer.header, source=source, frame=frame, others=tuple(others))
    writer.close(header)
    return Written(**vars(statistics) | {"size": writer.size}, header=header)
