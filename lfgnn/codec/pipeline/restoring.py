"""From a stream back to files: the source itself, or its mosaic."""

import logging
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from lfgnn.codec.pipeline.sinks import Hashing, Nowhere
from lfgnn.codec.stream.directory import LostError
from lfgnn.codec.stream.header import NO_FORMAT
from lfgnn.codec.stream.kept import check_kept, open_kept, open_stored
from lfgnn.codec.stream.pages.playback import Playback
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import StreamError, UsageError
from lfgnn.io.acquisition import Acquisition
from lfgnn.io.mosaic import write_mosaic
from lfgnn.io.parts import Parts, put_together, sidecars_of
from lfgnn.io.source import MOSAIC_SUFFIXES, Source, restore
from lfgnn.io.stack import Stack
from lfgnn.support.output import whole_file
from lfgnn.support.parallel import Progress

Files = Mapping[Path, Sequence[bytes | memoryview]]
"""What to write, in pieces. The main file comes last, after its sidecars."""
_ANY_NAME = Path("source")
_ENDINGS = {
    "lytro": (".lfr", ".lfp", ".lfx"),
    "lytro-raw": (".raw",),
    "tiff": (".tif", ".tiff", ".btf", ".stk"),
    "dng": (".dng", ".tif", ".tiff"),
    "jpeg": (".jpg", ".jpeg"),
    "hdf5": (".h5", ".hdf5", ".mat", ".ims"),
    "raw": (".raw", ".bin", ".dat"),
}
"""The files of these formats do not simply end in the format's name."""


def mosaic_format(path: Path) -> str | None:
    """Return the format, if the ending of `path` asks for the bare samples."""
    return MOSAIC_SUFFIXES.get(path.suffix.lower())


def check_mosaic_name(path: Path, why: str) -> str:
    """Return the format that `path` asks for, or raise UsageError with `why` it must ask."""
    if format := mosaic_format(path):
        return format
    raise UsageError(f"{why}; give an output that ends in .npy, .tif or .png")


def is_own_format(path: Path, reader: Reader) -> bool:
    """Tell whether the ending of `path` asks for the source file. A DNG is a TIFF too."""
    format, asked = reader.header.source.format, mosaic_format(path)
    as_tiff = (format, asked) == ("dng", "tiff") and ".tif" in str(
        reader.path and reader.path.name
    ).lower()
    return format != NO_FORMAT and (asked in (None, format) or as_tiff)


def warn_if_misnamed(path: Path, reader: Reader) -> None:
    """Say so if the source was restored under a name that hides its format, or names another."""
    format, ending = reader.header.source.format, path.suffix.lower()
    usual = _ENDINGS.get(format, (f".{format}",))
    sources_own = Path(reader.path.stem).suffix.lower() if reader.path else ""
    if ending not in usual and not (ending and ending == sources_own):
        logging.getLogger(__name__).warning(
            "%s has the source's format, %s, whose files end in %s; only an output that ends in "
            ".npy, .tif or .png is converted",
            path,
            format,
            " or ".join(usual[:2]),
        )


def has_metadata(reader: Reader) -> bool:
    """Tell whether a salvage can write the source file, and not only its samples."""
    try:
        if not reader.header.source.stored:
            check_kept(reader.directory)
    except StreamError:
        return False
    return True


@dataclass
class Restorer:
    """Decodes all of a stream, with every checksum and hash checked.

    With `salvage`, damage gives zeros, and `lost` names it.
    """

    reader: Reader
    threads: int | None = None
    progress: Progress | None = None
    salvage: bool = False
    lost: list[str] = field(default_factory=list, init=False)

    @property
    def exact(self) -> bool:
        """Tell whether the source that was written is the original, byte for byte."""
        return self.reader.header.source.exact and not self.lost

    def write(
        self, path: Path, own_format: bool, overwrite: bool, sources: Sequence[Path] = ()
    ) -> None:
        """Write the source to `path` with its sidecars, or else the mosaic that `path` asks for."""
        why = "the stream holds no camera file to restore"
        format = None if own_format else check_mosaic_name(path, why)
        with ExitStack() as stack:
            main = stack.enter_context(whole_file(path, overwrite, sources))
            sidecars = self.sidecars(path) if own_format else {}
            beside = _write_beside(stack, sidecars, overwrite, sources)
            with main.open("w+b") as out:
                self.write_mosaic(out, format) if format else self.write_source(out)
            for file in (main, *beside):
                copy_time(self.reader.path, file)
        if not self.lost:
            self.reader.warn_of_flaws()

    def verify(self) -> None:
        """Check all that restoring checks, and the samples' own hash too."""
        source, nowhere = self.reader.header.source, cast(BinaryIO, Nowhere())
        if source.format == NO_FORMAT or source.stored:
            with self._stacks(hashed=True):
                check_kept(self.reader.directory)
        if source.format != NO_FORMAT:
            self.sidecars(_ANY_NAME)
            self.write_source(nowhere, hashed=True)

    def sidecars(self, path: Path) -> dict[Path, bytes]:
        """Return the files that belong beside the source, if that is at `path`."""
        header = self.reader.header
        if header.source.stored and not header.source.stored_at:
            return {}
        stacks = [track.stack(_blank(track.shape, track.dtype)) for track in header.tracks]
        return sidecars_of(self._parts(stacks), path)

    def write_mosaic(self, out: BinaryIO, format: str) -> None:
        """Write the frame's bare samples."""
        self.reader.warn_of_other_stacks()
        if not self.salvage:
            self.reader.check_other_chunks()
        elif not has_metadata(self.reader):
            self.lost.append("the source's metadata")
        with self._stacks(hashed=True, count=1) as (stack,):
            write_mosaic(stack, out, format, self._acquisition() if format == "tiff" else None)

    def _acquisition(self) -> Acquisition:
        whole = self.reader.acquisition

        def record(page: int) -> dict[str, Any]:
            with suppress(LostError):  # Reading that page's samples says so.
                return whole.pages(page)
            return {}

        return replace(whole, pages=record)

    def write_source(self, out: BinaryIO, hashed: bool = False) -> None:
        """Write the source file. Its own hash covers the samples, unless `hashed` asks for both."""
        source, directory = self.reader.header.source, self.reader.directory
        sink = Hashing(out)
        if source.stored:
            kept = open_stored(directory, self.lost if self.salvage else None)
            shutil.copyfileobj(kept, sink, 1 << 20)
            self._note_length()
        else:
            changed = source.changed or (self.salvage and not self._is_whole())
            with self._stacks(hashed or not source.exact) as stacks:
                target = cast(BinaryIO, sink) if source.exact and not changed else out
                if directory.version == 1:
                    target.writelines(self._version_1(stacks, changed or not source.exact))
                else:
                    put_together(self._parts(stacks), target, changed)
        if self.exact and source.sha256 is not None and (sink.digest() != source.sha256).any():
            raise StreamError(
                "the restored file does not match the original's hash; "
                "an output that ends in .npy still gets the samples"
            )

    def _version_1(self, stacks: list[Stack], lossy: bool) -> list[bytes | memoryview]:
        frame, *white = (stack.frame() for stack in stacks)
        format, wrapper = self.reader.header.source.format, self.reader.wrapper()
        source = Source(frame, format, wrapper, white[0] if white else None)
        return restore(source, _ANY_NAME, lossy)[_ANY_NAME]

    def _parts(self, stacks: list[Stack]) -> Parts:
        header, kept = self.reader.header, open_kept(self.reader.directory)
        format, exact = header.source.format, header.source.exact
        return Parts(format=format, stacks=stacks, kept=kept, white=header.white, exact=exact)

    def _is_whole(self) -> bool:
        """A salvage must know this beforehand, since lost samples make the file's digests wrong."""
        directory = self.reader.directory
        try:
            return directory.closed and all(each.is_whole() for each in directory.containers())
        except StreamError:
            return False

    @contextmanager
    def _stacks(self, hashed: bool, count: int | None = None) -> Iterator[list[Stack]]:
        lost = self.lost if self.salvage else None
        with ExitStack() as stack:
            frame, *others = [
                stack.enter_context(
                    Playback(track, self.threads, self.progress, lost, hashed)
                ).stack
                for track in self.reader.tracks[:count]
            ]
            yield [self.reader.finished(frame, self.threads), *others]
        self._note_length()

    def _note_length(self) -> None:
        if not self.salvage:
            self.reader.directory.check_length()
        elif not self.reader.directory.closed:
            growing = self.reader.header.growing
            after = f"any page after the first {self.reader.pages:,}"
            self.lost.append(after if growing else "the stream's end, with its hashes")
        self.lost[:] = dict.fromkeys(self.lost)


def _blank(shape: tuple[int, ...], dtype: str) -> Callable[[int, int], np.ndarray]:
    return lambda start, stop: np.zeros((stop - start, *shape[-2:]), dtype)


def write_files(files: Files, overwrite: bool, sources: Sequence[Path] = ()) -> None:
    """Write all files whole. The main one appears last."""
    *sidecars, main = files
    with ExitStack() as stack:
        with stack.enter_context(whole_file(main, overwrite, sources)).open("wb") as file:
            file.writelines(files[main])
        _write_beside(stack, {path: b"".join(files[path]) for path in sidecars}, overwrite, sources)


def _write_beside(
    stack: ExitStack, sidecars: dict[Path, bytes], overwrite: bool, sources: Sequence[Path]
) -> list[Path]:
    """Write sidecars that appear when `stack` closes. An equal one that is there may stay."""
    partials = []
    for path, data in sidecars.items():
        if not holds(path, data):
            partials.append(stack.enter_context(whole_file(path, overwrite, sources)))
            partials[-1].write_bytes(data)
    return partials


def copy_time(source: Path | None, target: Path) -> None:
    """Give `target` the modification time of `source`, where the file system allows."""
    if source:
        with suppress(OSError):
            status = source.stat()
            os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def holds(path: Path, data: bytes) -> bool:
    """Tell whether `path` is a file with just these bytes."""
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
