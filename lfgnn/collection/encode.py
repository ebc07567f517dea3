"""Encodes one file of a run, or finds that an earlier run has."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline.encoding import encode_frame
from lfgnn.codec.pipeline.provenance import file_hash, read_frame
from lfgnn.codec.pipeline.restoring import decode_source
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.registry import DEFAULT_CODEC
from lfgnn.codec.stream.header import Header
from lfgnn.codec.stream.layout import SUFFIX, CutOffError, is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.summary import summarise
from lfgnn.collection.outcome import Outcome, skipped
from lfgnn.collection.plan import Job
from lfgnn.errors import InputError, StreamError
from lfgnn.io.formats import NotRawError, Source
from lfgnn.io.source import companions, read_source
from lfgnn.support.output import check_free, write_bytes
from lfgnn.support.parallel import Progress


def stream_name(name: str) -> str:
    """`shot.LFR` becomes `shot.LFR.lfg`."""
    return name + SUFFIX


@dataclass(frozen=True)
class Encode:
    """The work of `lfgnn encode` on one job."""

    settings: Settings
    bayer: str | None = None
    overwrite: bool = False
    resume: bool = False
    """Whether an output that an earlier run finished counts as done."""
    verify: bool = False

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        try:
            if is_stream(job.source) or (job.found and job.source.suffix == SUFFIX):
                raise NotRawError("is a .lfg stream already; `lfgnn decode` restores its source")
            if job.found and job.source.exists() and not job.source.is_file():
                raise NotRawError("is a link to a folder, or a special file")
            overwrite = self.overwrite
            if self.resume and not overwrite and job.target.is_file():
                if earlier := self._earlier(job):
                    return earlier
                overwrite = True
            check_free(job.target, overwrite, [job.source])
            return self._encode(job, overwrite, threads, progress)
        except NotRawError as error:
            if job.found:
                return skipped(error)
            raise

    def _encode(
        self, job: Job, overwrite: bool, threads: int | None, progress: Progress | None
    ) -> Outcome:
        start = time.perf_counter()
        frame = read_frame(job.source, self.bayer)
        encoded = encode_frame(frame, self.settings, threads, progress)
        facts = _facts(job, encoded.header, len(encoded.data))
        if self.verify:
            with Reader(encoded.data) as reader:
                decoded = decode_source(reader, threads, progress)
            if facts["lossless"] and not _same(decoded, frame.source):
                raise InputError("its stream does not decode to it, so none was written")
        write_bytes(job.target, encoded.data, overwrite, [job.source, *companions(job.source)])
        facts |= {
            "psnr": encoded.psnr if math.isfinite(encoded.psnr) else None,
            "max_error": encoded.max_error,
            "verified": self.verify,
            "seconds": round(time.perf_counter() - start, 3),
        }
        return Outcome("done", facts)

    def _earlier(self, job: Job) -> Outcome | None:
        """The finished output that is there, or None for a broken one of this same job."""
        try:
            with Reader(job.target) as reader:
                header, container = reader.header, reader.container
                chunks = range(container.chunk_count)
                whole = not container.flaws() and container.chunks_are_whole(chunks)
                wrapper = reader.wrapper() if whole else None
        except CutOffError:  # It holds nothing that could be lost.
            return None
        except StreamError:
            raise _in_the_way(job.target, "is no readable stream") from None
        digest = header.source.sha256
        if digest is None or not np.array_equal(digest, file_hash(job.source)):
            raise _in_the_way(job.target, "was made from another file")
        has_sidecar = header.source.format == "lytro-raw"  # The hash does not cover that.
        if whole and has_sidecar and wrapper != read_source(job.source).wrapper:
            raise _in_the_way(job.target, "was made with another sidecar")
        if not self._has_settings(header):
            raise _in_the_way(job.target, "was made with other settings")
        return Outcome("kept", _facts(job, header, container.size)) if whole else None

    def _has_settings(self, header: Header) -> bool:
        settings = self.settings
        codec = settings.codec_name if header.frame.lattice else DEFAULT_CODEC
        asked = codec, settings.quality, settings.domain
        return (header.codec, header.quality, header.frame.domain) == asked


def _facts(job: Job, header: Header, size: int) -> dict[str, object]:
    source_size = sum(path.stat().st_size for path in [job.source, *companions(job.source)])
    return {"output": job.target, "input_bytes": source_size, **summarise(header, size)}


def _in_the_way(target: Path, why: str) -> InputError:
    return InputError(f"{target} exists and {why}; choose another output= or add overwrite=true")


def _same(ours: Source, theirs: Source) -> bool:
    frames = [(ours.frame, theirs.frame), (ours.white, theirs.white)]
    return ours.wrapper == theirs.wrapper and all(
        np.array_equal(a.samples, b.samples) if a and b else a is b for a, b in frames
    )
