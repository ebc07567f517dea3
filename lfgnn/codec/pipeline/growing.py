"""The stream of a recording of unknown length, which grows on the disk by a segment a group."""

import io
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

from lfgnn.codec.pipeline.preparation import checked_lattice, prepare
from lfgnn.codec.pipeline.provenance import Original, bare_parts
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.pipeline.targets import Target
from lfgnn.codec.pipeline.tracks import TrackCoder
from lfgnn.codec.stream.header import NO_FORMAT, Origin
from lfgnn.codec.stream.records import segment_fields
from lfgnn.codec.stream.writer import SegmentWriter
from lfgnn.errors import InputError, UsageError
from lfgnn.io.axes import plain_axes
from lfgnn.io.frame import Frame, check_frame
from lfgnn.io.lytro.bundles import is_bundle
from lfgnn.io.source import describe
from lfgnn.io.stack import Stack
from lfgnn.optics.calibration.choice import choose, choose_white
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.gridfile import check_grid, read_grid
from lfgnn.support.output import check_free, scratch, sync_file, whole_file


class GrowingStream:
    """Codes each group that it is given, and returns when that is on the disk."""

    def __init__(
        self,
        path: Path,
        overwrite: bool,
        settings: Settings,
        threads: int | None,
        pixel_size: float | None,
        metadata: bytes,
    ) -> None:
        self.path, self.settings, self._metadata = path, _checked(settings), metadata
        self._threads = threads and int(threads)
        self._pixel_size = pixel_size and float(pixel_size)
        self._output = _Output(path, overwrite)
        self._coder: TrackCoder | None = None

    def check(self, like: Frame) -> None:
        """Raise InputError if the white image or the grid does not suit pages like this one."""
        grid = cast(Grid | None, self.settings.grid)
        white = choose_white(like, self.settings.white)
        if white and not grid:
            choose(like, white)
        checked_lattice(grid, like.shape, given=True)
        self.settings = replace(self.settings, white=white)

    def write(self, group: Frame, records: Sequence[bytes], last: bool) -> None:
        """Write a segment with `group` and its pages' `records`. The `last` may have no pages."""
        is_first = self._coder is None
        coder = self._coder = self._coder or self._begin(group)
        writer, shape = self._writer, (coder.pages + len(records), *group.shape)
        axes = plain_axes(shape, self._pixel_size) if self._pixel_size else ()
        frame = replace(writer.header.frame, shape=shape, axes=axes)
        writer.header = replace(writer.header, frame=frame)
        aim = self.settings.aim(group.bits)
        if records:
            coder.add(group.samples, aim)
        more = segment_fields(self._metadata if is_first or last else b"", records)
        if not last:
            return writer.flush(more)
        statistics = coder.statistics
        source = replace(writer.header.source, changed=statistics.max_error > 0)
        writer.close(replace(writer.header, source=source, frame=coder.coded(frame)), more)
        if isinstance(aim, Target):
            aim.warn_if_missed(replace(statistics, size=writer.size), statistics.max_error == 0)

    def release(self) -> None:
        """Close the file, or leave none of our own if nothing was written."""
        self._output.close()

    def _begin(self, group: Frame) -> TrackCoder:
        original = Original(bare_parts(Stack.of(group)))
        try:
            prepared = prepare(original, self.settings)
        except InputError as error:  # The pages have been taken, and matter more than their grid.
            logging.getLogger(__name__).warning("white= and grid= are left out: %s", error)
            prepared = prepare(original, replace(self.settings, white=None, grid=None))
        header = replace(prepared.header(Origin(NO_FORMAT)), growing=True)
        self._writer = SegmentWriter(cast(BinaryIO, self._output), header)
        return TrackCoder(header.frame, self.settings, self._writer, self._threads)


class _Output:
    """Takes whole segments. The first replaces the old file, or the empty one that holds the name.

    It has no buffer, which a forked child would write a second time.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        check_free(path, overwrite)
        self._path, self._is_new = path.absolute(), not os.path.lexists(path)
        self._file: io.FileIO | None = None
        with scratch(path) as trial:
            trial.touch()
        if self._is_new:
            path.touch(exist_ok=False)

    def writelines(self, pieces: Iterable[bytes]) -> None:
        if self._file is None:
            with whole_file(self._path, True) as partial, partial.open("wb") as file:
                file.writelines(pieces)
            self._is_new, self._file = False, io.FileIO(self._path, "ab")
            return
        for piece in pieces:
            rest = memoryview(piece)
            while rest:
                rest = rest[self._file.write(rest) :]
        sync_file(self._file)

    def close(self) -> None:
        if self._file:
            self._file.close()
        elif self._is_new and self._path.is_file() and not self._path.stat().st_size:
            self._path.unlink()


def _checked(settings: Settings) -> Settings:
    """Return `settings` with plain numbers, once all is checked that needs no page."""
    if settings.domain != "sensor" or settings.exact:
        raise UsageError("a recording takes neither domain=display nor exact=True")
    given = {field.name: getattr(settings, field.name) for field in fields(settings)}
    plain = {key: value.item() for key, value in given.items() if isinstance(value, np.number)}
    white, grid = _checked_white(settings.white), _checked_grid(settings.grid)
    return replace(settings, white=white, grid=grid, model=settings.own_model, **plain)


def _checked_white(white: object) -> Path | Frame | None:
    if isinstance(white, Frame):
        check_frame(white)
    if white is None or isinstance(white, Frame):
        return white
    if not isinstance(white, str | os.PathLike):
        raise UsageError(f"white must be a path or a Frame, not {type(white).__name__}")
    path = Path(white)
    try:
        path.stat()
        if not (path.is_dir() or is_bundle(path) or path.suffix.lower() in (".txt", ".json")):
            describe(path)
    except (InputError, OSError) as error:
        raise InputError(f"white={path}: {error}") from None
    return path.absolute()


def _checked_grid(grid: object) -> Grid | None:
    if isinstance(grid, str | os.PathLike):
        return read_grid(grid)
    if not isinstance(grid, Grid | None):
        raise UsageError(f"grid must be a path or a Grid, not {type(grid).__name__}")
    if grid is None:
        return None
    check_grid(grid)
    x, y = map(float, grid.centre)
    return Grid(grid.tiling, float(grid.pitch), float(grid.row_pitch), float(grid.rotation), (x, y))
