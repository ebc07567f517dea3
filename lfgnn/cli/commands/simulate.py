"""`lfgnn simulate`."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tifffile

from lfgnn.cli import console
from lfgnn.cli.keys import Writing
from lfgnn.errors import InputError, UsageError
from lfgnn.io.frame import Frame
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import MOSAIC_SUFFIXES, Source, restore
from lfgnn.io.stack import Stack
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.optics.simulation.recording import Recording
from lfgnn.optics.simulation.simulator import Capture, Design, simulate
from lfgnn.optics.simulation.specimens import SPECIMENS
from lfgnn.optics.simulation.views import simulate_views
from lfgnn.support.output import check_free, whole_file

_CONTAINERS = (".lfr", ".lfp")
_STACKS = (".tif", ".tiff", ".npy")
_DESIGN_KEYS = ("scene", "tiling", "pitch", "rotation", "bits", "bayer", "black", "noise", "depth")
_HEIGHT, _WIDTH = 1536, 2048
_CLASSIC_TIFF_BYTES = 1 << 31


@dataclass(kw_only=True)
class Keys(Writing):
    """See conf/simulate.yaml."""

    seed: int
    scene: Literal["landscape", "leaves", "beads", "cells", "brightfield"]
    views: Path | None = None
    order: Literal["rows", "columns"] | None = None
    views_shape: tuple[int, int] | None = None
    height: int | None
    width: int | None
    tiling: Literal["hex", "square"] | None
    pitch: float | None
    rotation: float
    bits: int | None
    bayer: Literal["rggb", "bggr", "grbg", "gbrg", "none"] | None
    black: int | None = None
    noise: float
    depth: float | None
    frames: int = 1
    flash: float = 1.0
    drift: float = 0.0


def run(paths: list[Path], keys: Keys) -> int:
    """Write a picture or a recording, and beside it its white image and its true grid."""
    if paths:
        raise UsageError(f"simulate takes no input; did you mean output={paths[0]}?")
    given = {key: value for key in _DESIGN_KEYS if (value := getattr(keys, key)) is not None}
    _check_views(keys)
    make = Design.microscope if keys.scene in SPECIMENS else Design
    height = _HEIGHT if keys.height is None else keys.height
    design = make(shape=(height, _WIDTH if keys.width is None else keys.width), **given)
    outputs = _outputs(keys)
    for output in outputs.values():
        check_free(output, keys.overwrite, [keys.views] if keys.views else [])
    with ExitStack() as stack:

        def partial(path: Path) -> Path:
            return stack.enter_context(whole_file(path, keys.overwrite))

        if keys.frames == 1:
            capture = _of_views(keys, given) if keys.views else simulate(keys.seed, design)
            frames = {"output": capture.frame, "white": capture.white, "dark": capture.dark}
            grid = capture.grid
        else:
            recording = Recording(keys.seed, design, keys.frames, keys.flash, keys.drift)
            _write_pages(recording.stack(), partial(outputs["output"]))
            frames, grid = {"white": recording.white(), "dark": recording.dark()}, recording.grid
        files: dict[Path, list[bytes | memoryview]] = {outputs["grid"]: [grid_json(grid).encode()]}
        for role, frame in frames.items():
            if frame is not None and role in outputs:
                files |= _files(frame, outputs[role])
        for path, pieces in files.items():
            partial(path).write_bytes(b"".join(pieces))
    dark = f", dark frame {outputs['dark']}" if "dark" in outputs else ""
    beside = f"white image {outputs['white']}{dark} and grid {outputs['grid']}"
    record = {**outputs, "seed": keys.seed}
    what = f"{keys.views} behind a modelled sensor" if keys.views else "simulated"
    console.report(keys, record, f"{outputs['output']}: {what}, with {beside}")
    return 0


def _check_views(keys: Keys) -> None:
    if keys.views is None:
        if keys.order or keys.views_shape:
            raise UsageError("order= and views_shape= describe decoded views; add views=")
    elif (keys.scene, keys.depth, keys.frames) != ("landscape", None, 1):
        raise UsageError("views= is one still scene; leave out scene=, depth= and frames=")


def _of_views(keys: Keys, design: dict[str, Any]) -> Capture:
    assert keys.views is not None
    try:
        return simulate_views(
            keys.views,
            keys.seed,
            order=keys.order,
            views_shape=keys.views_shape,
            height=keys.height,
            width=keys.width,
            **design,
        )
    except InputError as error:
        raise InputError(f"{keys.views}: {error}") from error


def _outputs(keys: Keys) -> dict[str, Path]:
    """Return each file to write, by its role. An output of no known ending is a folder."""
    endings = (*_CONTAINERS, ".raw", *MOSAIC_SUFFIXES)
    keys.into_folder |= bool(keys.output and keys.output.suffix.lower() not in endings)
    is_microscope, is_recording = keys.scene in SPECIMENS, keys.frames != 1
    default = "simulated.tif" if is_microscope or is_recording else "simulated.lfr"
    picture = keys.output_for(Path(default))
    if is_recording and picture.suffix.lower() not in _STACKS:
        raise UsageError(f"a {picture.suffix} file holds one frame; write a .tif or .npy instead")
    if not is_recording and (keys.flash, keys.drift) != (1, 0):
        raise UsageError("flash= and drift= are for recordings; add frames=")
    ending = ".RAW" if picture.suffix.lower() in _CONTAINERS else picture.suffix
    outputs = {"output": picture, "white": picture.with_name(f"{picture.stem}_white{ending}")}
    if is_microscope:
        outputs["dark"] = picture.with_name(f"{picture.stem}_dark{ending}")
    return outputs | {"grid": picture.with_name(f"{picture.stem}_true_grid.json")}


def _files(frame: Frame, path: Path) -> dict[Path, list[bytes | memoryview]]:
    suffix = path.suffix.lower()
    if suffix in MOSAIC_SUFFIXES:
        return restore(Source(frame, MOSAIC_SUFFIXES[suffix]), path)
    return restore(lytro_source(frame, raw=suffix == ".raw"), path)


def _write_pages(stack: Stack, path: Path) -> None:
    """Write a .npy or a TIFF, with one page in memory at a time."""
    pages = (stack.page(number).samples for number in range(stack.pages))
    dtype = np.dtype(stack.dtype)
    if path.suffix.lower() == ".npy":
        header = {"descr": dtype.str, "fortran_order": False, "shape": stack.shape}
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(page.tobytes() for page in pages)
        return
    is_big = math.prod(stack.shape) * dtype.itemsize + 256 * stack.pages > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_big) as tiff:
        tiff.write(pages, shape=stack.shape, dtype=dtype, photometric="minisblack")
