"""Limits on what a file may claim. Each is checked before memory is set aside for it."""

from lfgnn.errors import InputError

MAX_SAMPLES = 1 << 30
"""Of one file, over all its pages: 25 Illum frames."""
MAX_SECTIONS = 1 << 16
"""Of a container; also the members of an archive and the pages of a TIFF."""
MAX_JSON_BYTES = 1 << 24
MAX_JSON_DEPTH = 64
MAX_ARCHIVE_BYTES = 1 << 34
"""Of a calibration archive, unpacked. An Illum's has about 2 GB."""


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a file that has, or says it has, more than `limit` of `what`."""
    if count > limit:
        raise InputError(f"has {count:,} {what}, over the limit of {limit:,}; is it damaged?")
