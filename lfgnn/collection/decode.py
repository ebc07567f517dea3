"""Decodes or verifies one stream of a run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline import restoring
from lfgnn.codec.pipeline.provenance import bare_source, file_hash
from lfgnn.codec.stream.header import NO_FORMAT, samples_hash
from lfgnn.codec.stream.layout import SUFFIX, is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.collection.outcome import Outcome, skipped
from lfgnn.collection.plan import Job
from lfgnn.errors import InputError, StreamError
from lfgnn.io.frame import Frame
from lfgnn.io.source import companions, read_source
from lfgnn.support.output import check_free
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


@dataclass(frozen=True)
class Decode:
    """The work of `lfgnn decode` on one job."""

    view: tuple[int, int] | None = None
    region: tuple[int, int, int, int] | None = None
    salvage: bool = False
    overwrite: bool = False
    resume: bool = False
    """Whether an output that an earlier run finished counts as done."""

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        if is_foreign(job):
            return skipped(_NO_STREAM)
        with Reader(job.source) as reader:
            target = self._target(job, reader)
            facts = {"output": target, "input_bytes": reader.container.size}
            if self.resume and not self.overwrite and self._is_done(target, reader):
                return Outcome("kept", facts | {"bytes": target.stat().st_size})
            check_free(target, self.overwrite, [job.source])
            files, lost = self._files(job, target, reader, threads, progress)
            restoring.write_files(files, self.overwrite, [job.source])
            exact = reader.header.source.exact and not (self.view or self.region or lost)
            facts |= {
                "bytes": target.stat().st_size,
                "exact": exact and not (job.named_target and restoring.is_mosaic_name(target)),
                "bytes_read": reader.bytes_read,
            }
        if not lost:
            return Outcome("done", facts | ({"lost": []} if self.salvage else {}))
        reason = f"salvaged to {target}, with zeros for what is lost: {', '.join(lost)}"
        return Outcome("failed", facts | {"lost": lost}, reason)

    def _target(self, job: Job, reader: Reader) -> Path:
        """Where only bare samples can be written, the output needs a name that says so."""
        if self.view:
            why, tag = "a view is bare samples", ".view_{}_{}".format(*self.view)
        elif self.region:
            why, tag = "a region is bare samples", ".region_{}_{}_{}_{}".format(*self.region)
        elif reader.header.source.format == NO_FORMAT:
            why, tag = f"the {reader.domain}-domain stream holds no camera file", ""
        elif self.salvage and reader.container.chunk(0) is None:
            why, tag = "the source's metadata is lost, so only the samples can be salvaged", ""
        else:
            return job.target
        if job.named_target:
            restoring.check_mosaic_name(job.target, why)
        if job.named_target or (not tag and restoring.is_mosaic_name(job.target)):
            return job.target
        return job.target.with_name(f"{job.target.name}{tag}.tif")

    def _is_done(self, target: Path, reader: Reader) -> bool:
        if not target.is_file():
            return False
        header = reader.header
        if header.source.exact and header.source.sha256 is not None:
            has_sidecar = header.source.format != "lytro-raw" or bool(companions(target))
            if has_sidecar and np.array_equal(file_hash(target), header.source.sha256):
                return True
        try:
            samples = read_source(target).frame.samples
        except InputError:
            return False
        if self.view or self.region:
            return np.array_equal(samples, self._part(reader, 1).samples)
        same = np.array_equal(samples_hash(samples), header.frame.sha256)
        return same and not header.source.exact

    def _files(
        self, job: Job, target: Path, reader: Reader, threads: int | None, progress: Progress | None
    ) -> tuple[restoring.Files, list[str]]:
        lost: list[str] = []
        if self.view or self.region:
            source = bare_source(self._part(reader, threads))
        elif self.salvage:
            source, lost = restoring.salvage_source(reader, threads, progress)
        else:
            source = restoring.decode_source(reader, threads, progress)
        own = source.exact and not job.named_target
        return restoring.files_at(target, reader, source, whole=not lost, own_format=own), lost

    def _part(self, reader: Reader, threads: int | None) -> Frame:
        """The view or the region, of every page."""
        pages = []
        for page in range(reader.pages):
            if self.view:
                pages.append(reader.view(*self.view, page=page, threads=threads).samples)
            elif self.region:
                pages.append(reader.region(*self.region, page=page, threads=threads))
        samples = np.stack(pages) if len(reader.header.frame.shape) == 3 else pages[0]
        return Frame(samples, reader.bits, domain=reader.domain)


def verify(job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
    """The work of `lfgnn verify`: every byte of the stream is checked."""
    if is_foreign(job):
        return skipped(_NO_STREAM)
    with Reader(job.source) as reader:
        source = restoring.decode_source(reader, threads, progress)
        if source.format != NO_FORMAT:
            restoring.files_at(Path("source"), reader, source)
        if reader.container.flaws():
            raise StreamError("is damaged, but still decodes exactly; replace it while it does")
        facts = {"input_bytes": reader.container.size, "exact": reader.header.source.exact}
    return Outcome("done", facts | {"samples_sha256": reader.header.frame.sha256.tobytes().hex()})
