"""Lists the files in a folder or a calibration archive: tar, zip, or Lytro's data.C.N.

Members are read into memory and never unpacked, so their names steer nothing.
"""

import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lfgnn.errors import InputError
from lfgnn.io.formats import FileBytes, blaming
from lfgnn.io.jsontext import look_up
from lfgnn.io.limits import MAX_ARCHIVE_BYTES, MAX_JSON_BYTES, MAX_SECTIONS, check_limit
from lfgnn.io.lytro import sections
from lfgnn.support.folders import walk

_DAMAGED = "cannot be read as an archive; it may be cut off or damaged"
_SQUEEZED = (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ\0")


@dataclass(frozen=True)
class Member:
    """A file in a folder or an archive."""

    name: str
    """The name has forward slashes, and starts with that of its archive."""
    size: int
    fetch: Callable[[], bytes]
    path: Path | None = None
    """The path is known where it is a file of its own."""

    def read(self, limit: int) -> bytes:
        """Return the content, which may have up to `limit` bytes."""
        check_limit(self.size, limit, "bytes")
        with blaming("cannot be read"):
            return self.fetch()


def is_bundle(path: Path) -> bool:
    """Tell whether the file is an archive, by its content."""
    return path.is_file() and _lister(path) is not None


def members(path: Path, problems: list[str]) -> Iterator[Member]:
    """Yield the files under `path` and in the archives there. Damaged archives join `problems`."""
    if not path.is_dir():
        for part in _volumes(path):
            yield from _archive_members(part)
        return
    for file in _files_under(path):
        try:
            if is_bundle(file):
                yield from _archive_members(file)
            else:
                yield Member(file.as_posix(), file.stat().st_size, file.read_bytes, file)
        except (InputError, OSError) as error:
            problems.append(f"{file}: {error}")


def _volumes(path: Path) -> list[Path]:
    """data.C.0 goes on in data.C.1 and so forth."""
    numbered = re.fullmatch(r"(.*\.c\.)\d+", path.name, re.IGNORECASE)
    if not numbered:
        return [path]
    pattern = re.compile(re.escape(numbered[1]) + r"\d+", re.IGNORECASE)
    return sorted(file for file in path.parent.iterdir() if pattern.fullmatch(file.name))


def _files_under(folder: Path) -> list[Path]:
    """Return each folder's own files first, through links, and without macOS's `._` files."""
    files = (file for file in walk(folder, follow_links=True) if not file.name.startswith("._"))
    return sorted(filter(os.path.isfile, files), key=lambda file: (file.parent.parts, file.name))


_Entry = tuple[str, int, Callable[[], bytes]]


def _archive_members(path: Path) -> list[Member]:
    listed, total, lister = [], 0, _lister(path)
    with blaming(_DAMAGED):
        for count, (name, size, fetch) in enumerate(lister(path) if lister else ()):
            total += size
            check_limit(count + 1, MAX_SECTIONS, "members")
            check_limit(total, MAX_ARCHIVE_BYTES, "bytes unpacked")
            name = "".join(filter(str.isprintable, name)).replace("\\", "/")
            if not name.rpartition("/")[2].startswith("._"):
                listed.append(
                    Member(f"{path.parent.as_posix()}/{_family(path)}/{name}", size, fetch)
                )
    return listed


def _family(path: Path) -> str:
    """Return one name for all volumes, as a frame and its sidecar can lie in different ones."""
    return re.sub(r"(?i)(\.c)\.\d+$", r"\1", path.name)


def _lister(path: Path) -> Callable[[Path], Iterator[_Entry]] | None:
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(sections.MAGIC):
        return _lytro_entries if _lists_files(path) else None
    if start.startswith(b"PK\x03\x04"):
        return _zip_entries
    if start[257:262] == b"ustar" or (start.startswith(_SQUEEZED) and tarfile.is_tarfile(path)):
        return _tar_entries
    return None


def _lists_files(path: Path) -> bool:
    data = FileBytes(path)
    return any("files" in table for table in sections.tables_of_contents(data, sections.scan(data)))


def _lytro_entries(path: Path) -> Iterator[_Entry]:
    def fetch(section: sections.Section) -> bytes:
        return data[section.start : section.start + section.size]

    data = FileBytes(path)
    found = sections.scan(data)
    named = {section.name: section for section in found}
    for table in sections.tables_of_contents(data, found):
        for entry in table.get("files", []):
            if section := named.get(str(look_up(entry, "dataRef")).lower()):
                yield str(look_up(entry, "name")), section.size, partial(fetch, section)


def _zip_entries(path: Path) -> Iterator[_Entry]:
    def fetch(info: zipfile.ZipInfo) -> bytes:
        with zipfile.ZipFile(path) as archive, archive.open(info) as member:
            return member.read(info.file_size)

    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            yield info.filename, info.file_size, partial(fetch, info)


def _tar_entries(path: Path) -> Iterator[_Entry]:
    def fetch(info: tarfile.TarInfo, archive: tarfile.TarFile | None = None) -> bytes:
        if archive is None:
            with tarfile.open(path) as reopened:
                return fetch(info, reopened)
        member = archive.extractfile(info)
        return member.read() if member else b""

    kept = 0
    with tarfile.open(path) as archive:
        for info in archive:
            read = partial(fetch, info)
            # A compressed tar cannot seek, so sidecars are taken on the way.
            if info.isfile() and info.size < 1 << 16 and kept < MAX_JSON_BYTES:
                kept += info.size
                read = partial(bytes, fetch(info, archive))
            yield info.name if info.isfile() else "", info.size, read
