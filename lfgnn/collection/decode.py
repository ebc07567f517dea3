"""Decodes or verifies one stream of a run, or writes the mosaic of a camera file."""

import errno
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.pipeline import restoring
from lfgnn.codec.pipeline.provenance import file_hash
from lfgnn.codec.pipeline.restoring import Restorer, holds
from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.file import StreamFile
from lfgnn.codec.stream.header import NO_FORMAT, stack_hash
from lfgnn.codec.stream.layout import SUFFIX, is_stream
from lfgnn.codec.stream.reader import Reader, warn_of_other_pages
from lfgnn.codec.stream.records import acquisition_of_file
from lfgnn.codec.stream.summary import restores
from lfgnn.collection.excerpt import Excerpt
from lfgnn.collection.outcome import Outcome, failed, skipped
from lfgnn.collection.plan import Job, Work
from lfgnn.errors import InputError, StreamError
from lfgnn.io.acquisition import Acquisition
from lfgnn.io.frame import Headerless
from lfgnn.io.labels import Labels
from lfgnn.io.mosaic import write_mosaic
from lfgnn.io.source import detect_format, take_apart
from lfgnn.io.stack import Stack
from lfgnn.nn.enhance.streams import NOT_A_STREAM, Enhancement, open_stream
from lfgnn.optics.geometry.grid import Grid
from lfgnn.support.output import check_free, create, scratch, whole_file
from lfgnn.support.parallel import Progress

_NO_STREAM = "is no .lfg stream"
_CHANGED = "differs from its hash in the manifest"
_log = logging.getLogger(__name__)


def is_foreign(job: Job) -> bool:
    """Tell whether a file found in a folder is neither named nor marked as a stream."""
    name = job.source.name
    named = name.lower().endswith(SUFFIX) and not name.startswith("._")
    try:
        return job.found and not named and not is_stream(job.source)
    except OSError:
        return False


def is_camera_file(path: Path, headerless: Headerless | None = None) -> bool:
    """Tell whether the file is no stream, and starts as a file that holds a mosaic does."""
    try:
        return not is_stream(path) and bool(detect_format(path, headerless))
    except (InputError, OSError):
        return False


@dataclass(frozen=True)
class CheckListed:
    """Does `work` on a job whose source has the hash that its manifest lists, and fails others.

    With `regardless`, or if a stream's damage can be mended, it fails after the work is done.
    """

    work: Work
    regardless: bool

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        try:
            intact = job.entry is None or job.entry.matches(job.source)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            intact = False
        if intact:
            return self.work(job, threads, progress)
        if not self.regardless and not _has_flaws(job.source):
            return failed(f"{_CHANGED}; use another copy, or salvage=true to take it as it is")
        try:
            outcome = self.work(job, threads, progress)
        except InputError as error:
            outcome = failed(error)
        reason = _CHANGED
        if outcome.status == "failed":
            reason = f"{outcome.reason}; it {_CHANGED}"
        elif "output" in outcome.facts:
            reason += f", but gave {outcome.facts['output']}"
        return Outcome("failed", outcome.facts, reason)


def _has_flaws(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(Directory(StreamFile(file)).flaws())
    except StreamError:
        return False


@dataclass(frozen=True)
class Decode:
    """The work of `lfgnn decode` on one job."""

    excerpt: Excerpt = field(default_factory=Excerpt)
    salvage: bool = False
    overwrite: bool = False
    resume: bool = False
    """Whether an output that an earlier run finished counts as done."""
    enhancement: Enhancement | None = None
    headerless: Headerless | None = None

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        if is_foreign(job):
            return skipped(_NO_STREAM)
        if not job.found and is_camera_file(job.source, self.headerless):
            return self._of_camera_file(job)
        with open_stream(job.source, self.enhancement, progress) as reader:
            target, own = self._target(job, reader)
            facts: dict[str, Any] = {"output": target, "input_bytes": reader.size}
            facts["restores"] = restores(reader.header)
            facts["enhanced"] = reader.enhanced
            if self.resume and not self.overwrite and self._is_done(target, own, reader, threads):
                return Outcome("kept", facts | {"bytes": target.stat().st_size})
            check_free(target, self.overwrite, [job.source])
            restorer = Restorer(reader, threads, progress, self.salvage)
            if self.excerpt.kind:
                part = self.excerpt.of_stream(reader, threads)
                self._write(part, lambda: reader.acquisition, reader.grid, target, job)
            else:
                restorer.write(target, own, self.overwrite, [job.source])
                if own and not job.found:
                    restoring.warn_if_misnamed(target, reader)
            if facts["restores"] == "approximation":
                _log.warning("the stream is lossy, so %s only approximates the original", target)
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
        if self.enhancement:
            _log.info(NOT_A_STREAM)
        target = job.target
        if not job.named_target:
            target = target.with_name(f"{job.source.name}{self.excerpt.tag}.tif")
        restoring.check_mosaic_name(target, "of a camera file, decode writes the mosaic")
        check_free(target, self.overwrite, [job.source])
        with take_apart(job.source, Labels(headerless=self.headerless)) as parts:
            warn_of_other_pages([stack.pages for stack in parts.stacks], parts.white)
            part = self.excerpt.of_stack(parts.stacks[0])
            self._write(part, lambda: acquisition_of_file(parts), None, target, job)
        sizes = {"input_bytes": job.source.stat().st_size, "bytes": target.stat().st_size}
        return Outcome("done", {"output": target, **sizes, "exact": False})

    def _write(
        self,
        stack: Stack,
        acquired: Callable[[], Acquisition],
        grid: Grid | None,
        target: Path,
        job: Job,
    ) -> None:
        format = restoring.check_mosaic_name(target, "these are bare samples")
        known = self.excerpt.described(acquired(), stack, grid) if format == "tiff" else None
        with (
            whole_file(target, self.overwrite, [job.source]) as partial,
            partial.open("w+b") as out,
        ):
            write_mosaic(stack, out, format, known)

    def _target(self, job: Job, reader: Reader) -> tuple[Path, bool]:
        """Say where to write, and whether that is the source file and not its bare samples."""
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

    def _is_done(self, target: Path, own: bool, reader: Reader, threads: int | None) -> bool:
        """Tell whether `target` is what would be written, or a lossless stream's original."""
        if not target.is_file():
            return False
        header, restorer = reader.header, Restorer(reader, threads)
        if not own:
            wanted = header.frame.sha256
            if self.excerpt.kind or reader.enhanced:
                wanted = stack_hash(self.excerpt.of_stream(reader, threads))
            try:
                with take_apart(target) as parts:
                    return _equal(stack_hash(parts.stacks[0]), wanted)
            except InputError:
                return False
        if not all(holds(path, data) for path, data in restorer.sidecars(target).items()):
            return False
        found = file_hash(target)
        if restores(header) != "approximation" and _equal(found, header.source.sha256):
            return True
        if header.source.exact:
            return False
        with scratch(target) as fresh:
            create(fresh, [target])
            with fresh.open("w+b") as out:
                restorer.write_source(out)
            return _equal(found, file_hash(fresh))


def _equal(digest: np.ndarray, wanted: np.ndarray | None) -> bool:
    return wanted is not None and np.array_equal(digest, wanted)


def verify(job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
    """Check every byte of a stream. A listed copy has only its hash, which `CheckListed` checks."""
    if job.entry and (is_foreign(job) or not job.source.name.lower().endswith(SUFFIX)):
        return Outcome("done", {"input_bytes": job.source.stat().st_size, "copy": True})
    if is_foreign(job):
        return skipped(_NO_STREAM)
    with Reader(job.source) as reader:
        Restorer(reader, threads, progress).verify()
        if reader.directory.flaws():
            raise StreamError("is damaged, but still decodes exactly; replace it while it does")
        header = reader.header
        facts: dict[str, Any] = {"input_bytes": reader.size, "exact": header.source.exact}
        facts["restores"] = restores(header)
        if reader.directory.version == 1 and header.source.format in ("tiff", "dng"):
            _log.warning(
                "format version 1 keeps only a TIFF's main pages and some tags; "
                "if you still have the source, encode it again"
            )
    assert header.frame.sha256 is not None
    return Outcome("done", facts | {"samples_sha256": header.frame.sha256.tobytes().hex()})
