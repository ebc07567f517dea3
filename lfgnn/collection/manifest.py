"""The manifest of an archive: the SHA-256 of every stream and copy, as `sha256sum -c` reads it.

A hash enters only from the job that wrote its file, or that checked the file against its source.
No line is ever dropped because its file is gone.
"""

import functools
import hashlib
import os
import re
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lfgnn.support.failure import explain
from lfgnn.support.folders import folded
from lfgnn.support.locks import locked
from lfgnn.support.output import lock_of, whole_file

MANIFEST = "lfgnn-manifest.sha256"
_LINE = re.compile(r"(\\?)([0-9a-fA-F]{64}) ([ *])([^\0]+?)\r?")
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r"}
_PAUSE_PER_LINE = 1e-3
"""Seconds between two saves for each line, which keeps a run's cost linear in its files."""


class Entry(NamedTuple):
    """One line of a manifest, without its name."""

    sha256: str
    unverified: bool = False
    """Whether it is a lossless stream that was never decoded. Its line has a `*`."""

    @classmethod
    def of(cls, path: Path, unverified: bool = False) -> "Entry":
        """Hash the file at `path`."""
        with path.open("rb") as file:
            return cls(hashlib.file_digest(file, "sha256").hexdigest(), unverified)

    def matches(self, path: Path) -> bool:
        """Tell whether the file at `path` has this hash."""
        return Entry.of(path).sha256 == self.sha256


class Manifest:
    """The manifest at the top of one folder. Its names are relative, with forward slashes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / MANIFEST
        self.entries: dict[str, Entry] = {}
        self.fault = ""
        """Why some or all of it cannot be read."""
        self._other_lines: list[str] = []
        self._pending: dict[str, Entry | None] = {}
        self._due = 0.0
        try:
            self._read()
        except OSError as error:
            self.fault = explain(error)
        ignores_case = os.path.lexists(folder / MANIFEST.upper())
        self._spellings = {folded(name): name for name in self.entries if ignores_case}

    def name_of(self, path: Path) -> str:
        """Give the name under which the absolute `path` is or would be listed."""
        name = "/".join(path.parts[len(self.folder.parts) :])
        return name if name in self.entries else self._spellings.get(folded(name), name)

    def put(self, path: Path, entry: Entry | None) -> None:
        """List a file, or with None take it off the list. It is saved now or soon."""
        name = self.name_of(path)
        if self.entries.get(name) != entry:
            self._pending[name] = entry
        if self._pending and time.monotonic() >= self._due:
            with suppress(OSError):  # The save at the end of the run reports it.
                self.save()
            self._due = time.monotonic() + 0.1 + _PAUSE_PER_LINE * len(self.entries)

    def save(self) -> None:
        """Merge this run's entries into the file, which other runs may have changed meanwhile."""
        if not self._pending:
            return
        with locked(lock_of(self.path, "merge")):
            self._read()
            for name, entry in self._pending.items():
                listed = self.entries.get(name, entry)
                if entry is None:
                    self.entries.pop(name, None)
                # If two runs wrote one file, only the disk knows whose came last.
                elif (listed and listed.sha256) == entry.sha256 or self._holds(name, entry):
                    self.entries[name] = entry
            lines = [_line(name, self.entries[name]) for name in sorted(self.entries)]
            lines += self._other_lines
            with whole_file(self.path, overwrite=True) as partial:
                with suppress(OSError):
                    partial.chmod(self._mode())
                partial.write_bytes(os.fsencode("".join(f"{line}\n" for line in lines)))
        self._pending.clear()

    def _holds(self, name: str, entry: Entry) -> bool:
        try:
            return entry.matches(self.folder / name)
        except FileNotFoundError:
            return False

    def _mode(self) -> int:
        """Whoever can read one of its files can read the manifest."""
        mode = 0o600
        for name in (MANIFEST, *(name for name, entry in self._pending.items() if entry)):
            with suppress(OSError):
                mode |= (self.folder / name).stat().st_mode & 0o664
        return mode

    def _read(self) -> None:
        try:
            text = os.fsdecode(self.path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return
        self.entries, self._other_lines = {}, []
        for number, line in enumerate(text.split("\n"), 1):
            parsed = _parse(line)
            if parsed and self.entries.setdefault(*parsed).sha256 == parsed[1].sha256:
                continue
            if line.strip():
                self._other_lines.append(line)
                if not line.startswith("#"):
                    self.fault = f"line {number} is damaged; mend or delete that line"


class Manifests:
    """All manifests in and above the folders of a run. Each is read once."""

    def __init__(self, own: Iterable[Path] = ()) -> None:
        """The run lists all that it writes below the folders `own` in a manifest there."""
        self.known = {folder: Manifest(folder) for folder in map(_absolute, own)}
        self._own, self._over = set(self.known), functools.cache(self._search)

    def over(self, path: Path) -> list[Manifest]:
        """Give the manifests in the folders above `path`, the nearest first."""
        return self._over(_absolute(path).parent)

    def entry(self, path: Path) -> Entry | None:
        """Give what the nearest manifest that lists `path` says of it."""
        path = _absolute(path)
        entries = (each.entries.get(each.name_of(path)) for each in self.over(path))
        return next(filter(None, entries), None)

    def absent(self, folders: Iterable[Path], present: Iterable[Path]) -> list[Path]:
        """Give the files below `folders` that are listed, but are not among `present`."""
        tops = {_absolute(folder): folder for folder in folders}
        seen = {
            (manifest, manifest.name_of(path))
            for path in map(_absolute, [*present, *(top / MANIFEST for top in tops)])
            for manifest in self.over(path)
        }
        absent = {}
        for manifest in self.known.values() if tops else ():
            for name in (name for name in manifest.entries if (manifest, name) not in seen):
                path = manifest.folder / name
                if top := next(filter(tops.__contains__, path.parents), None):
                    absent[path] = tops[top] / path.relative_to(top)
        return list(absent.values())

    def record(self, entries: Mapping[Path, Entry | None]) -> None:
        """Put outputs into the run's own manifests, and into any other that lists them already."""
        for path, entry in entries.items():
            for each in self.over(path := _absolute(path)):
                if each.folder in self._own or each.name_of(path) in each.entries:
                    each.put(path, entry)

    def _search(self, folder: Path) -> list[Manifest]:
        if folder not in self.known and os.path.lexists(folder / MANIFEST):
            self.known[folder] = Manifest(folder)
        above = self._over(folder.parent) if folder.parent != folder else []
        return [self.known[folder], *above] if folder in self.known else above


def _absolute(path: Path) -> Path:
    """Links stay in the path, since a manifest names a file by the way that leads to it."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def _line(name: str, entry: Entry) -> str:
    escaped = "./-" if name == "-" else name.translate(str.maketrans(_ESCAPES))
    flag = "\\" * ("\\" in escaped)
    return f"{flag}{entry.sha256} {'*' if entry.unverified else ' '}{escaped}"


def _parse(line: str) -> tuple[str, Entry] | None:
    """A name that leads out of the archive makes no valid line."""
    if not (match := _LINE.fullmatch(line)):
        return None
    is_escaped, digest, mark, name = match.groups()
    if is_escaped:
        plain = {escape: character for character, escape in _ESCAPES.items()}
        name = re.sub(r"\\[\\nr]", lambda escape: plain[escape[0]], name)
    name = os.path.normpath(name).replace(os.sep, "/")
    if name.split("/")[0] in ("", ".", "..") or os.path.splitdrive(name)[0]:
        return None
    return name, Entry(digest.lower(), mark == "*")
