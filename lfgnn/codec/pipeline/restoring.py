"""From a stream back to files: the source itself, or its mosaic."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from lfgnn.codec.pipeline.provenance import file_hash, pieces_hash
from lfgnn.codec.stream.header import NO_FORMAT
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import StreamError, UsageError
from lfgnn.io.source import MOSAIC_SUFFIXES, Source, restore
from lfgnn.support.output import whole_file
from lfgnn.support.parallel import Progress

Files = dict[Path, list[bytes | memoryview]]
"""What to write, in pieces. The main file comes last, after its sidecars."""


def decode_source(
    reader: Reader, threads: int | None = None, progress: Progress | None = None
) -> Source:
    """All that the stream holds, with every checksum and hash checked."""
    wrapper, frame = reader.wrapper(), reader.frame(threads, progress)
    return Source(frame, reader.header.source.format, wrapper, reader.white(threads, progress))


def salvage_source(
    reader: Reader, threads: int | None = None, progress: Progress | None = None
) -> tuple[Source, list[str]]:
    """All that is undamaged, with zero for the other samples, and the names of what is lost."""
    frame, lost = reader.frame_track.salvage(threads, progress)
    if reader.container.chunk(0) is None:
        return Source(frame, NO_FORMAT), ["the source's metadata", *lost]
    white = None
    if reader.white_track:
        white, white_lost = reader.white_track.salvage(threads, progress)
        lost += white_lost
    return Source(frame, reader.header.source.format, reader.wrapper(), white), lost


def is_mosaic_name(path: Path) -> bool:
    """Whether the ending of `path` asks for the bare samples."""
    return path.suffix.lower() in MOSAIC_SUFFIXES


def check_mosaic_name(path: Path, why: str) -> None:
    """Raise UsageError, which says `why`, unless `path` asks for the bare samples."""
    if not is_mosaic_name(path):
        raise UsageError(f"{why}; give an output that ends in .npy, .tif or .png")


def files_at(
    path: Path, reader: Reader, source: Source, *, whole: bool = True, own_format: bool = False
) -> Files:
    """The files that put `source` at `path`, checked against the original's hash if exact.

    `whole` is false after a salvage with losses. `own_format` overrules the ending of `path`.
    """
    if source.format == NO_FORMAT:
        check_mosaic_name(path, "the stream holds no camera file to restore")
    exact = whole and reader.header.source.exact
    alias = path.with_suffix(".source") if own_format and is_mosaic_name(path) else path
    files = restore(source, alias, lossy=not exact)
    files[path] = files.pop(alias)
    promised = reader.header.source.sha256 if exact and not is_mosaic_name(alias) else None
    if promised is not None and not np.array_equal(pieces_hash(files[path]), promised):
        raise StreamError(
            "the restored file does not match the original's hash; "
            "an output that ends in .tif still gets the samples"
        )
    return files


def write_files(files: Files, overwrite: bool, sources: Sequence[Path] = ()) -> None:
    """Write all files whole. A sidecar that is there already, unchanged, is no obstacle."""
    *sidecars, main = files
    fresh = [path for path in sidecars if not _holds(path, files[path])]
    with ExitStack() as stack:
        for path in [main, *fresh]:  # They appear in the reverse order.
            partial = stack.enter_context(whole_file(path, overwrite, sources))
            with partial.open("wb") as file:
                file.writelines(files[path])


def _holds(path: Path, pieces: list[bytes | memoryview]) -> bool:
    return path.is_file() and np.array_equal(file_hash(path), pieces_hash(pieces))
