"""Prints, as JSON, where the arrays of numbers in an HDF5 file lie.

This runs as a program of its own, since a damaged file can make the HDF5 library crash or loop.
It imports nothing of lfgnn.
"""

import contextlib
import json
import sys
from pathlib import Path
from typing import Any

import h5py
import numpy as np

_SECONDS, _BYTES_A_SECOND = 20, 1 << 22
"""The listing gets this much CPU time, and a second more for so many bytes of the file."""


def listing(path: Path) -> list[dict[str, Any]]:
    """Describe each array of two or more axes. No link leads out of the file."""
    found = []

    def visit(name: str | bytes, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.ndim >= 2:
            with contextlib.suppress(TypeError):  # numpy has no such type.
                if node.dtype.kind in "uif":
                    found.append({"name": _text(name), **_dataset(node, path)})

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return found


def _dataset(dataset: Any, path: Path) -> dict[str, Any]:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(number) for number in range(properties.get_nfilters())]
    facts = {"shape": dataset.shape, "dtype": dataset.dtype.str, **_attributes(dataset)}
    if filters:
        names = " and ".join(_text(name) or f"filter {code}" for code, _, _, name in filters)
        return facts | {"problem": f"is compressed or filtered ({names})"}
    if dataset.is_virtual or dataset.external:
        return facts | {"problem": "has its samples in other files"}
    if dataset.id.get_type().get_size() != dataset.dtype.itemsize:
        return facts | {"problem": "has numbers of an unusual size"}
    if dataset.chunks:
        return facts | {"chunk": dataset.chunks, "chunks": _chunks(dataset, path)}
    is_written = dataset.id.get_storage_size() and dataset.id.get_offset() is not None
    chunks = [[dataset.id.get_offset(), *[0] * dataset.ndim]] if is_written else []
    return facts | {"chunk": dataset.shape, "chunks": chunks}


def _chunks(dataset: Any, path: Path) -> list[list[int]]:
    """List each chunk that was written: its place in the file, and then its first index."""
    chunks: list[list[int]] = []
    dataset.id.chunk_iter(lambda chunk: chunks.append([chunk.byte_offset, *chunk.chunk_offset]))
    if chunks and (block := dataset.file.userblock_size):
        # Some versions of the library count these places from the end of the user's block.
        _, data = dataset.id.read_direct_chunk(tuple(chunks[0][1:]))
        with path.open("rb") as file:
            file.seek(chunks[0][0])
            if file.read(len(data)) != data:
                return [[at + block, *corner] for at, *corner in chunks]
    return chunks


def _attributes(dataset: Any) -> dict[str, Any]:
    """Read HDF5's own names of axes or vigra's, and the voxel size that Fiji's plugins write."""
    attributes, facts = dataset.attrs, dict[str, Any]()
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        if "DIMENSION_LABELS" in attributes:
            facts["labels"] = [_text(label) for label in attributes["DIMENSION_LABELS"]]
        elif "axistags" in attributes:
            tags = json.loads(attributes["axistags"])["axes"]
            facts["labels"] = [_text(axis["key"]) for axis in tags]
        if "element_size_um" in attributes:
            facts["voxel"] = np.asarray(attributes["element_size_um"], float).ravel().tolist()
    return facts


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "".join(filter(str.isprintable, text[:200]))


def _limit_time(path: Path) -> None:
    with contextlib.suppress(ImportError, ValueError):  # Windows has no such limit.
        import resource

        seconds = _SECONDS + path.stat().st_size // _BYTES_A_SECOND
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))


if __name__ == "__main__":
    _limit_time(Path(sys.argv[1]))
    json.dump(listing(Path(sys.argv[1])), sys.stdout)
