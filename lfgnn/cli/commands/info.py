"""`lfgnn info`."""

import json
import textwrap
from pathlib import Path
from typing import Any

from lfgnn.cli import console
from lfgnn.cli.keys import Reading
from lfgnn.codec.stream.layout import SUFFIX, is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.records import acquisition_of_file
from lfgnn.codec.stream.summary import summarise, summarise_run
from lfgnn.collection.decode import is_camera_file
from lfgnn.collection.plan import plan
from lfgnn.errors import InputError
from lfgnn.io.axes import PAGES
from lfgnn.io.formats import NotRawError
from lfgnn.io.frame import Headerless
from lfgnn.io.parts import read_parts
from lfgnn.io.source import companions, describe

Keys = Reading

_RESTORES = {
    "bytes": "the source file, byte for byte",
    "samples": "the same samples and tags, not the same bytes",
    "approximation": "an approximation of the samples",
}


def run(paths: list[Path], keys: Keys) -> int:
    """Describe each file from its headers. Of a folder, those that hold a frame."""
    described, statuses, headerless = [], [], keys.headerless

    def one(path: Path) -> None:
        facts = _stream_facts(path) if _is_meant_as_stream(path) else _file_facts(path, headerless)
        described.append(path)
        rows = [f"  {label:<10} {text}" for label, text in _rows(facts).items() if text]
        console.report(keys, {"input": path, **facts}, "\n".join([str(path), *rows]))

    def found(path: Path) -> None:
        try:
            one(path)
        except NotRawError as error:
            console.say(f"note: {path} is left out: {error}")

    def named(path: Path) -> None:
        if not path.is_dir():
            return one(path)
        before = len(described)
        statuses.append(console.each_input(_files_in(path), keys, found))
        if len(described) == before and not statuses[-1]:
            raise InputError("holds no camera file and no stream")

    return max([console.each_input(paths, keys, named), *statuses])


def _files_in(folder: Path) -> list[Path]:
    """Without sidecars, links to folders and special files."""
    paths = [job.source for job in plan([folder], None, False, str)]
    sidecars = {sidecar for path in paths for sidecar in companions(path)}
    return [
        path for path in paths if path not in sidecars and (path.is_file() or not path.exists())
    ]


def _is_meant_as_stream(path: Path) -> bool:
    return is_stream(path) or (path.suffix.lower() == SUFFIX and not is_camera_file(path))


def _stream_facts(path: Path) -> dict[str, Any]:
    with Reader(path) as reader:
        if not reader.growing:
            reader.directory.check_length()
        return summarise(reader) | summarise_run(reader.acquisition, reader.pages)


def _file_facts(path: Path, headerless: Headerless | None) -> dict[str, Any]:
    facts = {**describe(path, headerless), "bytes": path.stat().st_size}
    if facts["format"] == "tiff":
        with read_parts(path, lossy=True, skim=True) as parts:
            facts |= summarise_run(acquisition_of_file(parts), parts.stacks[0].pages)
    return facts


def _rows(facts: dict[str, Any]) -> dict[str, str]:
    pages = f"{facts['pages']} pages of " if facts["pages"] > 1 else ""
    bayer = {None: "Bayer phase not stated", "none": "mono"}.get(facts["bayer"], facts["bayer"])
    camera = {k: v for k, v in facts["camera"].items() if not isinstance(v, tuple | list)}
    rows = {
        "format": facts["format"],
        "frame": f"{pages}{facts['width']}×{facts['height']}, {facts['bits']} bits, {bayer}",
        "camera": ", ".join(f"{key} {value}" for key, value in camera.items()),
        "white": "embedded" if facts["embedded_white"] else "",
        "size": f"{facts['bytes']:,} bytes",
        "restores": _RESTORES[facts["restores"]],
    } | (_run_rows(facts) if "axes" in facts else {})
    if facts["format"] != "lfg":
        return rows | {"restores": f"{rows['restores']}, when coded losslessly"}
    others = f", and {facts['other_pages']} other pages" if facts["other_pages"] else ""
    stored = ", stored as it is" if facts["stored"] else ""
    quality = ", ".join(f"{key}={value:g}" for key, value in facts["quality"].items())
    quality += f", quantiser={facts['quantiser']}" if facts["quantiser"] else ""
    return rows | {
        "format": f"lfg stream, version {facts['version']}",
        "frame": rows["frame"] + others,
        "restores": rows["restores"] + stored,
        "size": f"{rows['size']}, {facts['bps']:.3f} bps",
        "codec": f"{facts['codec']}, {quality or 'lossless'}, {facts['domain']} domain",
        "grid": _grid(facts["grid"], facts["views"]) if facts["grid"] else "none",
        "noise": facts["noise"]["text"] if facts["noise"] else "",
        "source": ", SHA-256 ".join(filter(None, [facts["source_format"], facts["source_sha256"]])),
        "samples": f"SHA-256 {facts['samples_sha256']}" if facts["samples_sha256"] else "",
        "state": "not closed: still being written, or cut off" if facts["growing"] else "",
    }


def _run_rows(facts: dict[str, Any]) -> dict[str, str]:
    is_told = any(a["scale"] or a["name"] not in (PAGES, "Y", "X") for a in facts["axes"])
    return {
        "axes": ", ".join(map(_axis, facts["axes"])) if is_told else "",
        "pixel size": f"{facts['pixel_size']:g} µm" if facts["pixel_size"] else "",
        "metadata": _record(facts["metadata"]),
        "first page": _record(facts["first_page"]),
        "last page": _record(facts["last_page"]) if facts["pages"] > 1 else "",
    }


def _axis(axis: dict[str, Any]) -> str:
    step = f" × {axis['scale']:g} {axis['unit'] or ''}".rstrip() if axis["scale"] else ""
    return f"{axis['name']} {axis['size']}{step}"


def _record(record: dict[str, Any]) -> str:
    return textwrap.shorten(json.dumps(record), 200, placeholder=" …") if record else ""


def _grid(grid: dict[str, Any], views: int) -> str:
    return (
        f"{grid['tiling']}, pitch {grid['pitch']:.3f}, row pitch {grid['row_pitch']:.3f}, "
        f"rotation {grid['rotation']:.5f}, {views} views"
    )
