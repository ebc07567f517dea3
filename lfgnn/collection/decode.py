"""Decodes or verifies one stream of a run, or writes the mosaic of a camera file."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline import restoring
from lfgnn.codec.pipeline.provenance import file_hash
from lfgnn.codec.pipeline.restoring import Restorer
from lfgnn.codec.stream.header import NO_FORMAT, stack_hash
from lfgnn.codec.stream.layout import SUFFIX, is_stream
from lfgnn.codec.stream.reader import Reader, warn_of_other_pages
from lfgnn.collection.excerpt import Excerpt
from lfgnn.collection.outcome import Outcome, skipped
from lfgnn.collection.plan import Job
from lfgnn.errors import InputError, StreamError
from lfgnn.io.mosaic import write_mosaic
from lfgnn.io.source import detect_format, take_apart
from lfgnn.io.stack import Stack
from lfgnn.support.output import check_free, whole_file
from lfgnn.support.parallel import Progress

_NO_STREAM = "is no .lfg stream"


def source_name(name: str) -> str:
    """`shot.LFR.lfg` becomes `shot.LFR`."""
    stem = name[: -len(SUFFIX)]
    return stem if name.lower().endswith(SUFFIX) and stem.strip(".") else f"{name}.decoded"


def is_foreign(job: Job) -> bool:
    """Whether a file found in a folder is neither named nor marked as a stream."""
    name = job.source.name
    named = name.lower().endswith(SUFFIX) and not name.startswith("._")
    try:
        return job.found and not named and name != "*" and not is_stream(job.source)
    except OSError:
        return False


def is_camera_file(path: Path) -> bool:
    """Whether the file is no stream, and starts as a file that holds a mosaic does."""
    try:
        return not is_stream(path) and bool(detect_format(path))
    except InputError:
        return False


@dataclass(frozen=True)
class Decode:
    """The work of `lfgnn decode` on one job."""

    excerpt: Excerpt = field(default_factory=Excerpt)
    salvage: bool = False
    overwrite: bool = False
    resume: bool = False
    """Whether an output that an earlier run finished counts as done."""

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        if is_foreign(job):
            return skipped(_NO_STREAM)
        if not job.found and is_camera_file(job.source):
            return self._of_camera_file(job)
        with Reader(job.source) as reader:
            target, own = self._target(job, reader)
            facts = {"output": target, "input_bytes": reader.size}
            if self.resume and not self.overwrite and self._is_done(target, reader):
                return Outcome("kept", facts | {"bytes": target.stat().st_size})
            check_free(target, self.overwrite, [job.source])
            restorer = Restorer(reader, threads, progress, self.salvage)
            if self.excerpt.kind:
                self._write(self.excerpt.of_stream(reader, threads), target, job)
            else:
                restorer.write(target, own, self.overwrite, [job.source])
                if own and not job.found:
                    restoring.warn_if_misnamed(target, reader)
            facts |= {
                "bytes": target.stat().st_size,
                "exact": own and restorer.exact,
                "bytes_read": reader.bytes_read,
            }
        if not restorer.lost:
            return Outcome("done", facts | ({"lost": []} if self.salvage else {}))
        reason = f"salvaged to {target}, with zeros for what is lost: {', '.join(restorer.lost)}"
        return Outcome("failed", facts | {"lost": restorer.lost}, reason)

    def _of_camera_file(self, job: Job) -> Outcome:
        target = job.target
        if not job.named_target:
            target = target.with_name(f"{job.source.name}{self.excerpt.tag}.tif")
        restoring.check_mosaic_name(target, "of a camera file, decode writes the mosaic")
        check_free(target, self.overwrite, [job.source])
        with take_apart(job.source) as parts:
            warn_of_other_pages([stack.pages for stack in parts.stacks], parts.white)
            self._write(self.excerpt.of_stack(parts.stacks[0]), target, job)
        sizes = {"input_bytes": job.source.stat().st_size, "bytes": target.stat().st_size}
        return Outcome("done", {"output": target, **sizes, "exact": False})

    def _write(self, stack: Stack, target: Path, job: Job) -> None:
        format = restoring.check_mosaic_name(target, "these are bare samples")
        with (
            whole_file(target, self.overwrite, [job.source]) as partial,
            partial.open("w+b") as out,
        ):
            write_mosaic(stack, out, format)

    def _target(self, job: Job, reader: Reader) -> tuple[Path, bool]:
        """Where to write, and whether that is the source file. Bare samples need their ending."""
        if self.excerpt.kind:
            why = f"a {self.excerpt.kind} is bare samples"
        elif reader.header.source.format == NO_FORMAT:
            why = f"the {reader.domain}-domain stream holds no camera file"
        elif self.salvage and not restoring.has_metadata(reader):
            why = "the source's metadata is lost, so only the samples can be salvaged"
        else:
            return job.target, not job.named_target or restoring.is_own_format(job.target, reader)
        if job.named_target:
            restoring.check_mosaic_name(job.target, why)
        if job.named_target or (not self.excerpt.kind and restoring.mosaic_format(job.target)):
            return job.target, False
        return job.target.with_name(f"{job.target.name}{self.excerpt.tag}.tif"), False

    def _is_done(self, target: Path, reader: Reader) -> bool:
        if not target.is_file():
            return False
        source, wanted = reader.header.source, reader.header.frame.sha256
        if self.excerpt.kind:
            wanted = stack_hash(self.excerpt.of_stream(reader, 1))
        elif source.exact and source.sha256 is not None:
            has_sidecars = all(path.is_file() for path in Restorer(reader).sidecars(target))
            return has_sidecars and np.array_equal(file_hash(target), source.sha256)
        try:
            with take_apart(target) as parts:
                return wanted is not None and np.array_equal(stack_hash(parts.stacks[0]), wanted)
        except InputError:
            return False


def verify(job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
    """The work of `lfgnn verify`: every byte of the stream is checked."""
    if is_foreign(job):
        return skipped(_NO_STREAM)
    with Reader(job.source) as reader:
        Restorer(reader, threads, progress).verify()
        if reader.directory.flaws():
            raise StreamError("is damaged, but still decodes exactly; replace it while it does")
        header = reader.header
        facts = {"input_bytes": reader.size, "exact": header.source.exact}
        if reader.directory.version == 1 and header.source.format in ("tiff", "dng"):
            logging.getLogger(__name__).warning(
                "format version 1 keeps only a TIFF's main pages and some tags; "
                "if you still have the source, encode it again"
            )
    assert header.frame.sha256 is not None
    return Outcome("done", facts | {"samples_sha256": header.frame.sha256.tobytes().hex()})
