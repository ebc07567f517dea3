"""`lfgnn render`: views from a camera file or a stream."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from lfgnn.cli import console
from lfgnn.cli.keys import Enhancing, Sensing
from lfgnn.collection.plan import Job, check_targets
from lfgnn.errors import InputError, UsageError
from lfgnn.io.view_layouts import LAYOUTS, PICTURE_ENDINGS, Layout, Views, write_picture
from lfgnn.support.output import check_free, whole_file, whole_folder
from lfgnn.support.spelling import check_choice
from lfgnn.viewer.brightness import shared_peak
from lfgnn.viewer.pictures import Request, render_views
from lfgnn.viewer.subject import Hints

_HTML = "html"
_NAMED_BY_ENDING = {".npy": "npy", ".mat": "mat", ".gif": "gif"}


@dataclass(kw_only=True)
class Keys(Sensing, Enhancing):
    layout: str
    view: tuple[int, int] | None
    focus: float | None
    preview: bool
    demosaic: str
    depth: int | None
    gamma: bool
    exposure: float
    page: int | str
    scale: int | None = None
    hot_pixels: str = "fill"
    fourier: bool | None = None
    threads: int | None


def run(paths: list[Path], keys: Keys) -> int:
    request = Request(**{key.name: getattr(keys, key.name) for key in dataclasses.fields(Request)})
    told = [key.name for key in dataclasses.fields(Hints) if key.name not in ("shared", "page")]
    hints = Hints(**{name: getattr(keys, name) for name in told})
    named = keys.output is not None and keys.output.suffix.lower() == ".html"
    if keys.layout == _HTML or (keys.layout == "png" and named and not keys.into_folder):
        from lfgnn.cli.pages import PageWriter

        return PageWriter(keys, request, hints, keys.page).run(paths)
    if isinstance(keys.page, str):
        raise UsageError(f"page must be a whole number, not '{keys.page}'; layout=html takes A:B")
    hints = dataclasses.replace(hints, page=keys.page)
    keys.into_folder |= len(paths) > 1
    layout = _layout(keys, request)
    targets = {path: _target(path, keys, layout, several=len(paths) > 1) for path in paths}
    check_targets([Job(path, target) for path, target in targets.items()])
    if len(paths) > 1 and keys.scale is None:
        hints = dataclasses.replace(hints, shared=shared_peak(paths, hints.labels))

    def one(path: Path) -> None:
        target = targets[path]
        if path.is_dir():
            raise InputError("only layout=html takes a folder; name its files, as in FOLDER/*.LFR")
        inputs = [path, *filter(None, (keys.white, keys.grid, keys.dark))]
        if not layout.is_folder:
            check_free(target, keys.overwrite, inputs)
        with console.progress("render") as progress:
            views = render_views(path, request, hints, layout, keys.threads, progress)
        whole = whole_folder if layout.is_folder else whole_file
        with whole(target, keys.overwrite, inputs) as partial:
            layout.write(views, partial, keys.threads)
        _report(keys, path, target, views)

    return console.each_input(targets, keys, one)


def _layout(keys: Keys, request: Request) -> Layout:
    """Return the layout that the keys name. An `output` such as `x.npy` names one too."""
    check_choice("layout", keys.layout, [*LAYOUTS, _HTML])
    ending = keys.output.suffix.lower() if keys.output and not keys.into_folder else ""
    name = _NAMED_BY_ENDING.get(ending, "png") if keys.layout == "png" else keys.layout
    layout = LAYOUTS[name]
    if not request.single:
        if layout.is_folder and ending in PICTURE_ENDINGS:
            raise UsageError(
                f"layout={name} writes a folder of views; for one picture add view=, focus= or "
                "layout=sheet"
            )
        return layout
    if name == "png":
        return Layout(_write_one, f".{_label(request)}.png")
    if name == "npy":
        return dataclasses.replace(layout, ending=f".{_label(request)}.npy")
    if name == "pleno" and request.view is not None:
        return layout
    raise UsageError(f"layout={name} holds many views, and {request.single[0]}= makes one picture")


def _label(request: Request) -> str:
    if request.view is not None:
        return "view_{}_{}".format(*request.view)
    return "preview" if request.preview else f"focus_{request.focus:g}"


def _write_one(views: Views, path: Path, threads: int | None) -> None:
    write_picture(views.pixels[0, 0], path)


def _target(path: Path, keys: Keys, layout: Layout, several: bool) -> Path:
    """Return where to write. A picture's `output` with no picture's ending is a folder."""
    default = path.parent / (path.name + layout.ending)
    if keys.output is None:
        return default
    if layout.is_folder:
        return keys.output / default.name if several else keys.output
    if layout.ending.endswith(".png") and keys.output.suffix.lower() not in PICTURE_ENDINGS:
        return keys.output / default.name
    return keys.output_for(default)


def _report(keys: Keys, path: Path, target: Path, views: Views) -> None:
    rows, columns, height, width, colours = views.pixels.shape
    what = f"{rows}×{columns} views" if rows * columns > 1 else "a picture"
    record = {"input": path, "output": target, "views": [rows, columns], "height": height}
    record |= {"width": width, "colours": colours, "depth": views.depth}
    record |= dict(zip(("black", "scale"), views.levels or (None, None), strict=True))
    record["enhanced"] = views.enhanced
    kind = ("colour" if colours == 3 else "mono") + ", enhanced" * views.enhanced
    console.report(keys, record, f"{target}: {what} of {width}×{height}, {views.depth}-bit {kind}")
