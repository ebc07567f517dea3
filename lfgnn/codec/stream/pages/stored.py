"""The samples of a stream that stores its source as it was, and codes none."""

import threading

import numpy as np

from lfgnn.codec.stream.directory import Directory
from lfgnn.codec.stream.kept import open_kept, open_stored
from lfgnn.codec.stream.packing import senseless
from lfgnn.errors import InputError, StreamError
from lfgnn.io.stack import Stack


class StoredFile:
    """Opens the file when a page is first asked for. Threads may share one."""

    def __init__(self, directory: Directory) -> None:
        self._directory, self._lock = directory, threading.Lock()
        self._stacks: list[Stack] | None = None

    def page(self, track: int, page: int) -> np.ndarray:
        """One page of a track: `[height, width]`."""
        try:
            stack = self._opened()[track]
            samples = stack.read(page, page + 1)[0]
        except StreamError:
            raise
        except InputError as error:
            if isinstance(cause := error.__cause__, OSError) and cause.errno:
                raise cause from None
            raise StreamError(f"the file that the stream stores {error}") from error
        shift = stack.offset - self._directory.header.tracks[track].offset
        return samples + np.uint16(shift % (1 << 16)) if shift else samples

    def _opened(self) -> list[Stack]:
        from lfgnn.io.parts import read_stored

        header = self._directory.header
        with self._lock:
            if self._stacks is None:
                # With one stack, its depth is known, and need not be found from all its samples.
                bits = None if header.others else header.frame.bits
                file, kept = open_stored(self._directory), open_kept(self._directory)
                found = iter(read_stored(file, header.source.format, bits, kept))
                # The release that wrote the stream may have taken fewer of the file's stacks.
                fitting = (
                    next((s for s in found if (s.shape, s.word) == (t.shape, t.word)), None)
                    for t in header.tracks
                )
                if len(stacks := list(filter(None, fitting))) < len(header.tracks):
                    raise senseless("shapes for the file that it stores")
                self._stacks = stacks
            return self._stacks
