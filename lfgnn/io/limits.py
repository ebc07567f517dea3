"""Limits on what a file may claim. Each is checked before memory is set aside for it."""

from lfgnn.errors import InputError

MAX_SAMPLES = 1 << 30
"""Of one page: 25 Illum frames."""
MAX_PAGES = 1 << 24
MAX_STACKS = 64
"""Of one file. Pages of yet more sizes or types are kept as bytes."""
MAX_SPANS = 1 << 26
"""Runs of samples in a file. Strips or tiles that follow one another count as one."""
MAX_FORMS = 1 << 12
"""The ways in which the spans of one stack are laid out."""
MAX_PADDING_BYTES = 1 << 26
"""Of a span, beyond 16 times the bytes of its samples."""
MAX_SECTIONS = 1 << 16
"""Of a container; also the members of an archive."""
MAX_WRAPPER_BYTES = 1 << 32
"""Of a Lytro file or its kept bytes, which are held in memory."""
MAX_JSON_BYTES = 1 << 24
MAX_JSON_DEPTH = 64
MAX_ARCHIVE_BYTES = 1 << 34
"""Of a calibration archive, unpacked. An Illum's has about 2 GB."""


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a file that has, or says it has, more than `limit` of `what`."""
    if count > limit:
        raise InputError(f"has {count:,} {what}, over the limit of {limit:,}; is it damaged?")
