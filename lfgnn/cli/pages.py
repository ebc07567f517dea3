"""Writes the web pages of `render layout=html` and of `view`: one a file, and an index a folder."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from lfgnn.cli import console
from lfgnn.cli.keys import Writing
from lfgnn.codec.stream.layout import is_stream
from lfgnn.collection.plan import Job, check_targets, plan
from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.source import companions
from lfgnn.support.output import check_free, write_bytes
from lfgnn.viewer.pictures import Request
from lfgnn.viewer.subject import Hints
from lfgnn.viewer.web.page import ENDING, check_request, make_page
from lfgnn.viewer.web.templates import INDEX, index_html


@dataclass
class PageWriter:
    """`replaces` says of an existing output whether it may go without `overwrite=true`."""

    keys: Writing
    request: Request
    hints: Hints
    replaces: Callable[[Path], bool] = lambda path: False
    written: list[Path] = field(default_factory=list)
    """For each input that succeeded, the page to open first."""

    def run(self, paths: list[Path]) -> int:
        """Write the pages, and give the exit status."""
        check_request(self.request)
        targets = {path: self._target(path, len(paths) > 1) for path in paths}
        check_targets([Job(path, target) for path, target in targets.items()])
        statuses = []

        def one(path: Path) -> None:
            if path.is_dir():
                statuses.append(self._folder(path, targets[path]))
            else:
                self._file(path, targets[path])
                self.written.append(targets[path])

        return max([console.each_input(targets, self.keys, one), *statuses])

    def _target(self, path: Path, several: bool) -> Path:
        """Return a file's page, or the folder for a folder's pages."""
        named, output = path.resolve() if path.name in ("", "..") else path, self.keys.output
        default = named.with_name(named.name + (".pages" if path.is_dir() else ENDING))
        if output is None:
            return default
        is_page = output.suffix.lower() in (ENDING, ".htm") and not self.keys.into_folder
        return output if (path.is_dir() or is_page) and not several else output / default.name

    def _file(self, path: Path, target: Path) -> str:
        """Write a file's page, and return its thumbnail."""
        inputs = [path, *filter(None, (self.hints.white, self.hints.dark))]
        overwrite = self.keys.overwrite or self.replaces(target)
        check_free(target, overwrite, inputs)
        with console.progress("render") as progress:
            page = make_page(path, self.request, self.hints, self.keys.threads, progress)
        write_bytes(target, page.html, overwrite, inputs)
        rows, columns, height, width, colours = page.views.pixels.shape
        record = {"input": path, "output": target, "views": [rows, columns], "height": height}
        record |= {"width": width, "colours": colours, "depth": 8, "pages": page.pages}
        pages = f"{len(page.pages)} pages of " if len(page.pages) > 1 else ""
        text = f"{target}: {pages}{rows}×{columns} views of {width}×{height}"
        console.report(self.keys, record, f"{text}, {len(page.html) / 1e6:.1f} MB")
        return page.thumbnail

    def _folder(self, folder: Path, output: Path) -> int:
        jobs = {job.source: job for job in plan([folder], output, True, lambda name: name + ENDING)}
        sidecars = {path for source in jobs for path in companions(source)}
        index, cards = output / INDEX, list[tuple[Path, str]]()
        overwrite = self.keys.overwrite or self.replaces(index)
        check_free(index, overwrite)

        def one(path: Path) -> None:
            try:
                cards.append(
                    (jobs[path].target.relative_to(output), self._file(path, jobs[path].target))
                )
            except (NotRawError, CalibrationError) as error:
                console.say(f"note: {path} is left out: {error}")

        wanted = [path for path in jobs if path not in sidecars and self._may_show(path)]
        status = console.each_input(wanted, self.keys, one)
        if not cards:
            raise InputError("holds no light field that could be shown")
        write_bytes(index, index_html(folder.resolve().name, cards), overwrite)
        console.report(
            self.keys, {"input": folder, "output": index}, f"{index}: {len(cards)} light fields"
        )
        self.written.append(index)
        return status

    def _may_show(self, path: Path) -> bool:
        """Leave out the white images, and the pages of an earlier run."""
        white = self.hints.white
        is_white = white is not None and path.resolve().is_relative_to(white.resolve())
        return path.is_file() and path.suffix != ENDING and (is_stream(path) or not is_white)
