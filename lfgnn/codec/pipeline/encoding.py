"""From a source to its stream: coded or stored, at the quality that was asked for."""

import io
import logging
from dataclasses import dataclass
from typing import BinaryIO

from lfgnn.codec.engine import Engine
from lfgnn.codec.pipeline.passes import Fits, Passes, Written
from lfgnn.codec.pipeline.preparation import prepare
from lfgnn.codec.pipeline.provenance import Original, original_of
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.pipeline.tracks import GROUP_SAMPLES
from lfgnn.codec.registry import DEFAULT_CODEC
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import Frame, check_frame
from lfgnn.support.parallel import Progress

_log = logging.getLogger(__name__)
_SLACK_SHARE, _SLACK_BYTES = 1.01, 1000
"""How much larger than its source a lossless stream may be without a word."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Encoded(Written):
    """A stream in memory."""

    data: bytes


def encode_frame(
    frame: Frame, settings: Settings, threads: int | None = None, progress: Progress | None = None
) -> Encoded:
    """Code `frame` as `settings` say."""
    check_frame(frame)
    written = encode_to(
        out := io.BytesIO(), original_of(frame, bool(settings.quality)), settings, threads, progress
    )
    if isinstance(written, Encoded):  # A search has its best stream in memory already.
        return written
    return Encoded(**vars(written), data=out.getvalue())


def encode_to(
    out: BinaryIO,
    original: Original,
    settings: Settings,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Written:
    """Write the stream of `original` to the seekable file `out`."""
    if settings.exact and (original.size is None or original.edited):
        raise UsageError("exact=True needs a frame from lfgnn.read whose samples are unchanged")
    prepared = prepare(original, settings)
    passes, settings = Passes(prepared, threads, progress), prepared.settings
    if not settings.quality:
        return _lossless(out, passes, prepared.original, settings)
    aim = settings.aim(prepared.original.parts.stacks[0].bits)
    if not isinstance(aim, Target):
        return passes.code(out, aim)
    if prepared.samples > GROUP_SAMPLES // 2:
        written = passes.code(out, aim)
    else:
        written = _search(passes, aim, settings.engine, settings.effort)
        out.write(written.data)
    if not aim.is_kept(written) and aim.key == "bps":
        raise InputError(f"bps={aim.value} is out of reach; the least is {written.bps:.4g} bps")
    aim.warn_if_missed(written, written.max_error == 0)
    return written


def _lossless(out: BinaryIO, passes: Passes, original: Original, settings: Settings) -> Written:
    """Code the file, unless it must be stored to come back exactly or to take no more room."""
    parts, size = original.parts, original.size
    if size is None or original.edited:
        return passes.code(out, None)
    size += original.sidecars
    must_store, limit = settings.exact and not parts.exact, size * _SLACK_SHARE + _SLACK_BYTES
    may_store = not settings.engine.by_views
    if may_store and must_store:
        _log.info("its samples are compressed, so exact=true stores the file as it is")
        return passes.store(out)
    if may_store and parts.stored:
        _log.info("coding its samples would only add to it, so the file is stored as it is")
        return passes.store(out)
    written = passes.code(out, None, stored=must_store)
    if parts.exact and not written.header.source.exact:
        _log.warning("its parts do not give its bytes back, so the file is stored as it is")
        return passes.store(out) if may_store else passes.code(out, None, stored=True)
    share = 100 * written.size / size
    if may_store and written.size > (limit if parts.exact else size):
        _log.info("coding takes %.1f %% of its size, so the file is stored as it is", share)
        return passes.store(out)
    if written.size > limit:
        _log.warning(
            "codec=%s takes %.1f %% of the source's size; codec=%s is never larger than it",
            settings.codec_name,
            share,
            DEFAULT_CODEC,
        )
    return written


def _search(passes: Passes, target: Target, engine: Engine, effort: str) -> Encoded:
    """Search for the step over whole streams, so that `bps=` holds for the file's true size."""
    fits: Fits = {}

    def attempt(step: float | None, refit: bool) -> Encoded:
        if refit:
            fits.clear()
        written = passes.code(out := io.BytesIO(), step, fits)
        return Encoded(**vars(written), data=out.getvalue())

    return target.search(attempt, engine.finest_step, fitting=engine.fits or effort == "max")
