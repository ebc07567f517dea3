"""The pages of a recording: which ones `page=` names, and progress through them."""

import re

from lfgnn.errors import InputError, UsageError
from lfgnn.support.parallel import Progress


class PageCount(int):
    """A total of work that a progress bar may call pages."""


def page_progress(progress: Progress | None, pages: range, total: int) -> Progress | None:
    """Reports the work on some `pages` as their share of all. One page keeps its own units."""
    if progress is None or total == 1:
        return progress
    return lambda done, whole: progress(pages.start + len(pages) * done // whole, PageCount(total))


def page_range(page: int | str, pages: int) -> range:
    """Return the pages that `page=N` or `page=A:B` names. B is left out. A and B may be absent."""
    if not isinstance(page, str):
        wanted = range(page, page + 1)
    elif found := re.fullmatch(r"([0-9]*):([0-9]*)", page):
        start = int(found[1] or 0)
        wanted = range(start, int(found[2]) if found[2] else max(pages, start + 1))
    else:
        raise UsageError(f"page must be a number, or a range such as 10:20, not '{page}'")
    if not wanted:
        raise UsageError(f"page={page} names no page; A:B runs from A up to B, without B")
    if wanted.start < 0 or wanted.stop > pages:
        raise InputError(f"page={page} is outside the file, whose pages run from 0 to {pages - 1}")
    return wanted
