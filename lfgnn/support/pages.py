"""Progress through a recording, counted in pages."""

from lfgnn.support.parallel import Progress


class PageCount(int):
    """A total of work that a progress bar may call pages."""


def page_progress(progress: Progress | None, pages: range, total: int) -> Progress | None:
    """Reports the work on some `pages` as their share of all. One page keeps its own units."""
    if progress is None or total == 1:
        return progress
    return lambda done, whole: progress(pages.start + len(pages) * done // whole, PageCount(total))
