"""`lfgnn simulate`."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lfgnn.cli import console
from lfgnn.cli.keys import Writing
from lfgnn.errors import UsageError
from lfgnn.io.frame import Frame
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import MOSAIC_SUFFIXES, Source, restore
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.support.output import check_free, whole_file

_CONTAINERS = (".lfr", ".lfp")


@dataclass(kw_only=True)
class Keys(Writing):
    """See conf/simulate.yaml."""

    seed: int
    height: int
    width: int
    tiling: Literal["hex", "square"]
    pitch: float
    rotation: float
    bits: int
    bayer: Literal["rggb", "bggr", "grbg", "gbrg", "none"]
    scene: Literal["landscape", "leaves"]
    noise: float
    depth: float


def run(paths: list[Path], keys: Keys) -> int:
    """Write a picture, and beside it its white image and its true grid."""
    if paths:
        raise UsageError(f"simulate takes no input; did you mean output={paths[0]}?")
    shared = ("tiling", "pitch", "rotation", "bits", "bayer", "scene", "noise", "depth")
    design = Design((keys.height, keys.width), **{key: getattr(keys, key) for key in shared})
    picture, white, grid = _outputs(keys)
    for output in (picture, white, grid):
        check_free(output, keys.overwrite)
    capture = simulate(keys.seed, design)
    files = _files(capture.frame, picture) | _files(capture.white, white)
    files[grid] = [grid_json(capture.grid).encode()]
    with ExitStack() as stack:
        for path, pieces in files.items():
            stack.enter_context(whole_file(path, keys.overwrite)).write_bytes(b"".join(pieces))
    record = {"output": picture, "white": white, "grid": grid, "seed": keys.seed}
    console.report(keys, record, f"{picture}: simulated, with white image {white} and grid {grid}")
    return 0


def _outputs(keys: Keys) -> tuple[Path, Path, Path]:
    """The picture, the white image and the grid. An output of no known ending is a folder."""
    endings = (*_CONTAINERS, ".raw", *MOSAIC_SUFFIXES)
    keys.into_folder |= bool(keys.output and keys.output.suffix.lower() not in endings)
    picture = keys.output_for(Path("simulated.lfr"))
    ending = ".RAW" if picture.suffix.lower() in _CONTAINERS else picture.suffix
    white = picture.with_name(f"{picture.stem}_white{ending}")
    return picture, white, picture.with_name(f"{picture.stem}_true_grid.json")


def _files(frame: Frame, path: Path) -> dict[Path, list[bytes | memoryview]]:
    suffix = path.suffix.lower()
    if suffix in MOSAIC_SUFFIXES:
        return restore(Source(frame, MOSAIC_SUFFIXES[suffix]), path)
    return restore(lytro_source(frame, raw=suffix == ".raw"), path)
