"""Encodes one file of a run, or finds that an earlier run has."""

import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.codec.pipeline.encoding import encode_to
from lfgnn.codec.pipeline.proof import has_sidecars, verify_stream
from lfgnn.codec.pipeline.provenance import file_hash, open_original
from lfgnn.codec.pipeline.restoring import copy_time
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.stream.header import Header
from lfgnn.codec.stream.labels import CutOffError
from lfgnn.codec.stream.layout import SUFFIX, is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.summary import summarise
from lfgnn.collection.manifest import Entry
from lfgnn.collection.outcome import Outcome, skipped
from lfgnn.collection.plan import Job
from lfgnn.errors import InputError, StreamError
from lfgnn.io.formats import NotRawError
from lfgnn.io.labels import Labels
from lfgnn.io.source import companions
from lfgnn.io.whites import is_named_as_calibration
from lfgnn.support.output import check_free, whole_file
from lfgnn.support.parallel import Progress

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Encode:
    """The work of `lfgnn encode` on one job."""

    settings: Settings
    labels: Labels = field(default_factory=Labels)
    overwrite: bool = False
    resume: bool = False
    """Whether an output that an earlier run finished counts as done."""
    verify: bool = False

    def __call__(self, job: Job, threads: int | None, progress: Progress | None = None) -> Outcome:
        if job.found and self.settings.quality and self._calibrates(job.source):
            _log.info("it is a white or dark frame of this run, so it stays lossless")
            unset: dict[str, Any] = dict.fromkeys(self.settings.quality)
            lossless = replace(self.settings, domain="sensor", **unset)
            return replace(self, settings=lossless, verify=True)(job, threads, progress)
        try:
            if is_stream(job.source) or (job.found and job.source.suffix == SUFFIX):
                raise NotRawError("is a .lfg stream already; `lfgnn decode` restores its source")
            if job.found and job.source.exists() and not job.source.is_file():
                raise NotRawError("is a link to a folder, or a special file")
            overwrite = self.overwrite
            if self.resume and not overwrite and job.target.is_file():
                if earlier := self._earlier(job, threads):
                    return earlier
                overwrite = True
            check_free(job.target, overwrite, [job.source])
            return self._encode(job, overwrite, threads, progress)
        except NotRawError as error:
            if job.found:
                return skipped(error)
            raise

    def _calibrates(self, path: Path) -> bool:
        """Tell whether `white=` or `dark=` names the file, or a folder, and either is called so."""
        named = [key for key in (self.settings.white, self.labels.dark) if isinstance(key, Path)]
        real, keys = path.resolve(), [key.resolve() for key in named]
        around = list(filter(real.is_relative_to, keys))
        return real in keys or (bool(around) and any(map(is_named_as_calibration, [path, *around])))

    def _encode(
        self, job: Job, overwrite: bool, threads: int | None, progress: Progress | None
    ) -> Outcome:
        start, sources = time.perf_counter(), [job.source, *companions(job.source)]
        with (
            open_original(job.source, self.labels, bool(self.settings.quality)) as original,
            whole_file(job.target, overwrite, sources) as partial,
        ):
            with partial.open("w+b") as out:
                written = encode_to(out, original, self.settings, threads, progress)
            with Reader(partial) as reader:
                facts = _facts(job, reader)
                if self.verify:
                    verify_stream(reader, job.source, threads, progress)
            original.check_unchanged()
            entry = Entry.of(partial, unverified=not (self.verify or self.settings.quality))
            copy_time(job.source, partial)
        facts |= {
            "psnr": written.psnr if math.isfinite(written.psnr) else None,
            "max_error": written.max_error,
            "bias": written.bias,
            "added_variance": written.added_variance,
            "verified": self.verify,
            "seconds": round(time.perf_counter() - start, 3),
        }
        return Outcome("done", facts, entries={job.target: entry})

    def _earlier(self, job: Job, threads: int | None) -> Outcome | None:
        """Keep the finished output that is there, or give None for a broken one of this job."""
        try:
            reader = Reader(job.target)
        except CutOffError:  # It holds nothing that could be lost.
            return None
        except StreamError:
            raise _in_the_way(job.target, "is no readable stream") from None
        with reader:
            header = reader.header
            digest = header.source.sha256
            if digest is None or not np.array_equal(digest, file_hash(job.source)):
                why = "does not name its source" if digest is None else "was made from another file"
                raise _in_the_way(job.target, why if reader.directory.closed else "is cut off")
            whole = reader.directory.is_whole()
            if whole and not has_sidecars(reader, job.source):
                raise _in_the_way(job.target, "was made with another sidecar")
            if not self._has_settings(header):
                raise _in_the_way(job.target, "was made with other settings")
            if not whole:
                _log.warning("%s is damaged, so it is made anew", job.target)
            return (
                self._kept(job, reader, threads) if whole and not self._is_outdone(reader) else None
            )

    def _kept(self, job: Job, reader: Reader, threads: int | None) -> Outcome | None:
        """Keep a whole stream of this source, unless its manifest or a decode speaks against it."""
        listed, lossy, entry = job.entry, bool(self.settings.quality), Entry.of(job.target)
        if listed and listed.sha256 != entry.sha256:
            _log.warning("%s differs from its hash in the manifest, so it is made anew", job.target)
            return None
        verified = listed is not None and not listed.unverified and not lossy
        if self.verify and not verified:
            try:
                verify_stream(reader, job.source, threads)
            except InputError:
                _log.warning("%s does not decode to its source, so it is made anew", job.target)
                return None
            verified = True
        return Outcome(
            "kept",
            _facts(job, reader) | {"verified": verified},
            reason=self._differences(reader.header),
            entries={job.target: entry._replace(unverified=not (verified or lossy))},
        )

    def _differences(self, header: Header) -> str:
        """Name what this run would do otherwise, though it would keep the same of the source."""
        settings, labels, frame = self.settings, self.labels, header.frame
        effort = header.effort or "default"
        unsure = " (or by a release that noted none)" * (header.effort is None)
        told, held = labels.headerless, (frame.shape[-2:], frame.word or frame.dtype)
        fits = told is None or (told.shape, told.word.name) == held
        differs = {
            f"effort={effort}{unsure}": effort != settings.effort,
            "another model": header.model != settings.on(frame.lattice).model_id,
            f"bayer={frame.bayer}": labels.bayer not in (None, frame.bayer),
            f"bits={frame.bits}": labels.bits not in (None, frame.bits),
            "another shape= or dtype=": header.source.format == "raw" and not fits,
        }
        made_with = " and ".join(key for key in differs if differs[key])
        return made_with and f"made with {made_with}; overwrite=true encodes it again"

    def _has_settings(self, header: Header) -> bool:
        settings = self.settings.on(header.frame.lattice)
        asked = settings.codec_name, settings.quality, settings.domain, settings.is_uniform
        return (header.codec, header.quality, header.frame.domain, bool(header.quantiser)) == asked

    def _is_outdone(self, reader: Reader) -> bool:
        """Tell whether a lossless stream of this same file keeps less of it than this run would."""
        header = reader.header
        if header.source.exact or header.quality or header.frame.domain != "sensor":
            return False
        if reader.directory.version == 1:
            _log.info("its stream of format version 1 keeps only some tags, so it is made anew")
        return reader.directory.version == 1 or self.settings.exact


def _facts(job: Job, reader: Reader) -> dict[str, Any]:
    source_size = sum(path.stat().st_size for path in [job.source, *companions(job.source)])
    return {"output": job.target, "input_bytes": source_size, **summarise(reader)}


def _in_the_way(target: Path, why: str) -> InputError:
    return InputError(f"{target} exists and {why}; choose another output= or add overwrite=true")
