"""`lfgnn calibrate`."""

from dataclasses import asdict, dataclass
from pathlib import Path

from lfgnn.cli import console
from lfgnn.cli.keys import Reading, Writing
from lfgnn.collection.plan import Job, check_targets
from lfgnn.io.labels import Labels
from lfgnn.io.source import companions
from lfgnn.optics.calibration.choice import choose_white
from lfgnn.optics.calibration.finding import Calibration, calibrate
from lfgnn.optics.calibration.overlay import overlay
from lfgnn.optics.geometry.gridfile import grid_json
from lfgnn.support.output import check_free, whole_file, write_bytes
from lfgnn.viewer.inputs import open_input


@dataclass(kw_only=True)
class Keys(Writing, Reading):
    """See conf/calibrate.yaml."""

    white: Path | None
    bayer: str | None
    overlay: bool
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None


def run(paths: list[Path], keys: Keys) -> int:
    """Write each file's grid."""
    keys.into_folder |= len(paths) > 1
    labels = Labels(keys.bayer, keys.bits, keys.black, keys.dark, keys.headerless)
    targets = {path: keys.output_for(path.parent / f"{path.name}.grid.json") for path in paths}
    check_targets([Job(path, target) for path, target in targets.items()])
    return console.each_input(paths, keys, lambda p: _calibrate(p, targets[p], keys, labels))


def _calibrate(path: Path, target: Path, keys: Keys, labels: Labels) -> None:
    inputs = [path, *companions(path), *filter(None, (keys.white, keys.dark))]
    picture = target.with_name(target.name.removesuffix(".json") + ".png")
    for output in (target, picture) if keys.overlay else (target,):
        check_free(output, keys.overwrite, inputs)
    with open_input(path, labels) as given:
        frame, embedded = given.reference, None if keys.white else given.embedded_white()
    found = calibrate(frame, choose_white(frame, keys.white, embedded))
    quality = {"fit_error": found.error, "origin": found.origin}
    write_bytes(target, grid_json(found.grid, **quality).encode(), keys.overwrite, inputs)
    if keys.overlay:
        with whole_file(picture, keys.overwrite, inputs) as partial:
            overlay(frame, found.grid).save(partial)
    files = {"input": path, "output": target, "overlay": picture if keys.overlay else None}
    record = {**files, **asdict(found.grid), **quality}
    console.report(keys, record, f"{path}: {_summary(found)} -> {target}")


def _summary(found: Calibration) -> str:
    grid = found.grid
    error = "unchecked" if found.error is None else f"fit error {found.error:.3f} px rms"
    return (
        f"{grid.tiling} grid, pitch {grid.pitch:.4f}, row pitch {grid.row_pitch:.4f}, "
        f"rotation {grid.rotation:.6f}, from the {found.origin}, {error}"
    )
