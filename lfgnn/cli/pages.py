"""Writes the web pages of `render layout=html` and of `view`: one a file, and an index a folder."""

import hashlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from lfgnn.cli import console
from lfgnn.cli.keys import Writing
from lfgnn.codec.stream.layout import is_stream
from lfgnn.collection.plan import Job, check_targets, plan
from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.formats import NotRawError
from lfgnn.io.source import companions
from lfgnn.io.whites import is_named_as_calibration
from lfgnn.support.failure import explain
from lfgnn.support.output import check_free, write_bytes
from lfgnn.viewer.brightness import shared_peak
from lfgnn.viewer.pictures import Request
from lfgnn.viewer.subject import Hints
from lfgnn.viewer.web.page import ENDING, Page, check_request, make_page
from lfgnn.viewer.web.templates import INDEX, index_html, is_ours, natural_order, read_card


@dataclass
class PageWriter:
    """Writes pages. With `refreshes`, one of lfgnn's own is replaced without `overwrite=true`."""

    keys: Writing
    request: Request
    hints: Hints
    pages: int | str = 0
    refreshes: bool = False
    written: list[Path] = field(default_factory=list)
    """For each input that succeeded, the page to open first."""

    def run(self, paths: list[Path]) -> int:
        """Write the pages, and give the exit status."""
        check_request(self.request)
        targets = {path: self._target(path, len(paths) > 1) for path in paths}
        check_targets([Job(path, target) for path, target in targets.items()])
        galleries = {path: self._jobs(path, targets[path]) for path in paths if path.is_dir()}
        files = [path for path in paths if path not in galleries]
        files += [source for jobs in galleries.values() for source in jobs]
        if len(files) > 1 and self.hints.scale is None:
            self.hints = replace(self.hints, shared=shared_peak(files, self.hints.labels))
        statuses = []

        def one(path: Path) -> None:
            if path in galleries:
                statuses.append(self._gallery(path, galleries[path], targets[path]))
            else:
                self._write(path, targets[path])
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

    def _make(self, path: Path) -> Page:
        with console.progress("render") as progress:
            return make_page(
                path, self.request, self.hints, self.pages, self.keys.threads, progress
            )

    def _write(self, path: Path, target: Path, index: Path | None = None) -> Page:
        inputs = [path, *filter(None, (self.hints.white, self.hints.dark))]
        overwrite = self.keys.overwrite or (self.refreshes and is_ours(target))
        check_free(target, overwrite, inputs)
        page = self._make(path)
        link = index and Path(os.path.relpath(index, target.parent))
        write_bytes(target, html := page.html(self._fingerprint(path), link), overwrite, inputs)
        rows, columns, height, width, colours = page.views.pixels.shape
        record = {"input": path, "output": target, "views": [rows, columns], "height": height}
        record |= {"width": width, "colours": colours, "depth": 8, "pages": page.pages}
        record["enhanced"] = page.views.enhanced
        pages = f"{len(page.pages)} pages of " if len(page.pages) > 1 else ""
        text = (
            f"{target}: {pages}{rows}×{columns} views of {width}×{height}"
            + ", enhanced" * page.views.enhanced
        )
        console.report(self.keys, record, f"{text}, {len(html) / 1e6:.1f} MB")
        return page

    def _fingerprint(self, path: Path) -> str:
        """Return a hash that changes with the file and with the keys."""
        status = path.stat()
        facts = status.st_size, status.st_mtime_ns, self.request, self.hints, self.pages
        return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]

    def _card(self, path: Path, target: Path, index: Path) -> str:
        """Make a gallery's page unless an earlier run has, and return its thumbnail."""
        fingerprint, thumbnail = read_card(target) or ("", "")
        is_current = fingerprint == self._fingerprint(path)
        if self.keys.overwrite or not is_ours(target) or (self.refreshes and not is_current):
            return self._write(path, target, index).thumbnail
        if not is_current:
            console.say(f"note: {target} shows other keys or bytes; overwrite=true makes it anew")
        record = {"input": path, "output": target, "status": "kept"}
        console.report(self.keys, record, f"{target}: kept")
        return thumbnail or self._make(path).thumbnail

    def _gallery(self, folder: Path, targets: dict[Path, Path], output: Path) -> int:
        index, cards, failures = output / INDEX, dict[Path, str](), dict[Path, str]()
        overwrite = self.keys.overwrite or is_ours(index)
        check_free(index, overwrite)

        def one(path: Path) -> None:
            source = path.with_suffix("")
            if source in cards and is_stream(path):
                console.say(f"note: {path} is left out, as {source.name} beside it is shown")
                return
            try:
                cards[path] = self._card(path, targets[path], index)
            except (NotRawError, CalibrationError) as error:
                console.say(f"note: {path} is left out: {error}")
                if isinstance(error, CalibrationError):
                    failures[path.relative_to(folder)] = str(error)
            except Exception as error:
                failures[path.relative_to(folder)] = explain(error).removeprefix(f"{path}: ")
                raise

        status = console.each_input(targets, self.keys, one, named=True)
        if not cards:
            raise InputError("holds no light field that could be shown")
        pages = {targets[path].relative_to(output): card for path, card in cards.items()}
        write_bytes(index, index_html(folder.resolve().name, pages, failures), overwrite)
        console.report(
            self.keys, {"input": folder, "output": index}, f"{index}: {len(cards)} light fields"
        )
        self.written.append(index)
        return status

    def _jobs(self, folder: Path, output: Path) -> dict[Path, Path]:
        """Return the page of each file that may be a light field, with sources before streams."""
        jobs = plan([folder], output, True, lambda name: name + ENDING)
        sidecars = {path for job in jobs for path in companions(job.source)}
        targets = {}
        for job in sorted(jobs, key=lambda job: natural_order(job.source)):
            if job.source in sidecars or job.source.suffix == ENDING or not job.source.is_file():
                continue
            if self._calibrates(job.source, folder):
                console.say(f"note: {job.source} seems a white or dark frame; name it to see it")
            else:
                targets[job.source] = job.target
        return targets

    def _calibrates(self, path: Path, folder: Path) -> bool:
        """Tell by the keys, or else by its name, as `white=` may name the photos' own folder."""
        named = [key.resolve() for key in (self.hints.white, self.hints.dark) if key]
        apart = [key for key in named if not folder.resolve().is_relative_to(key)]
        return any(map(path.resolve().is_relative_to, apart)) or is_named_as_calibration(path)
