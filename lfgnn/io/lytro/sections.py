"""The sections of a Lytro container: a 96-byte header with a SHA-1 name, then the payload."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from lfgnn.errors import InputError
from lfgnn.io.formats import Bytes, view_of
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_JSON_BYTES, MAX_SECTIONS, check_limit

MAGIC = b"\x89LFP\r\n\x1a\n"
CONTENTS, DATA = b"M", b"C"
_FILE_HEADER = MAGIC + b"\0\0\0\1\0\0\0\0"
_SECTION_MAGIC = re.compile(rb"\x89LF[^P]\r\n\x1a\n")
_HEADER_SIZE, _NAME_AT, _NAME_SIZE = 96, 16, 45
_WINDOW = 1 << 14
"""The bytes that are searched for a header at a time."""


class Section(NamedTuple):
    """Where a payload lies in its file."""

    kind: bytes
    name: str
    """`sha1-` and the payload's hash, in lower case."""
    start: int
    size: int

    def payload(self, data: Bytes) -> memoryview:
        """Return the payload."""
        return view_of(data, self.start, self.start + self.size)

    def json(self, data: Bytes, role: str) -> dict[str, Any]:
        """Return the payload as JSON. `role` names it in errors."""
        try:
            check_limit(self.size, MAX_JSON_BYTES, "bytes")
            return parse_json(bytes(self.payload(data)))
        except InputError as error:
            raise InputError(f"is damaged: its {role} {error}") from None


def scan(data: Bytes) -> list[Section]:
    """List every section, of known kind or not. Bytes between them are skipped."""
    sections: list[Section] = []
    end = len(_FILE_HEADER)
    while (at := _next_header(data, end)) is not None:
        header = bytes(data[at : at + _HEADER_SIZE])
        start, size = at + _HEADER_SIZE, int.from_bytes(header[12:16], "big")
        end = start + size
        if end > len(data):
            raise InputError(
                f"is cut off: it has {len(data):,} bytes of at least {end:,}; copy it again"
            )
        name = header[_NAME_AT : _NAME_AT + _NAME_SIZE].decode("latin-1").lower()
        sections.append(Section(header[3:4], name, start, size))
        check_limit(len(sections), MAX_SECTIONS, "sections")
    return sections


def _next_header(data: Bytes, start: int) -> int | None:
    for at in range(start, len(data), _WINDOW):
        if found := _SECTION_MAGIC.search(view_of(data, at, at + _WINDOW + len(MAGIC) - 1)):
            return at + found.start()
    return None


def tables_of_contents(data: Bytes, sections: Sequence[Section]) -> list[dict[str, Any]]:
    """Return the tables of contents that parse; there is at least one."""
    tables = []
    failure = InputError("is cut off or damaged: it has no table of contents; copy it again")
    for section in [section for section in sections if section.kind == CONTENTS][:16]:
        try:
            tables.append(section.json(data, "table of contents"))
        except InputError as error:
            failure = error
    if not tables:
        raise failure
    return tables


def name_of(payload: bytes | memoryview) -> str:
    """Return the name by which a table of contents refers to `payload`."""
    return "sha1-" + hashlib.sha1(payload, usedforsecurity=False).hexdigest()


def join(sections: Sequence[tuple[bytes, bytes]]) -> bytes:
    """Return a container of these (kind, payload) pairs."""
    parts = [_FILE_HEADER]
    for kind, payload in sections:
        header = MAGIC.replace(b"P", kind) + len(payload).to_bytes(8, "big")
        header += name_of(payload).encode()
        parts += [header.ljust(_HEADER_SIZE, b"\0"), payload, bytes(-len(payload) % 16)]
    return b"".join(parts)


def renew_names(data: bytearray, changed: set[int]) -> None:
    """Hash anew the payloads that start at `changed`, and mend the tables of contents."""
    sections = scan(data)
    renamed = {old.name: _rename(data, old) for old in sections if old.start in changed}
    for section in sections:
        if section.kind == CONTENTS:
            text = section.payload(data)
            for old, new in renamed.items():
                text[:] = re.sub(re.escape(old.encode("latin-1")), new, text, flags=re.IGNORECASE)
            _rename(data, section)


def _rename(data: bytearray, section: Section) -> bytes:
    name = name_of(section.payload(data)).encode()
    at = section.start - _HEADER_SIZE + _NAME_AT
    data[at : at + _NAME_SIZE] = name
    return name
