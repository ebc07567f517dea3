"""`lfgnn train`."""

import json
import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lfgnn.cli import console
from lfgnn.cli.keys import Writing
from lfgnn.codec.stream.header import WORD
from lfgnn.errors import InputError, UsageError
from lfgnn.support.output import check_free
from lfgnn.support.parallel import thread_count

_SIMULATED_ALONE = 8


@dataclass(kw_only=True)
class Keys(Writing):
    """See conf/train.yaml."""

    codec: dict[str, Any]
    steps: int | None
    seed: int
    device: str
    threads: int | None
    model: Path | None
    simulated: int | None
    microscopes: int | None
    simulated_shape: tuple[int, int]
    checkpoint_every: int
    white: Path | None
    grid: Path | None
    bayer: Literal["rggb", "bggr", "grbg", "gbrg", "none"] | None


def run(paths: list[Path], keys: Keys) -> int:
    """Train on the frames in `paths`, or with none on simulated ones."""
    objective(paths, keys)
    return 0


def output_folder(keys: Keys) -> Path:
    """Where the model goes."""
    return keys.output or Path("runs", str(keys.codec.get("name")))


def objective(paths: list[Path], keys: Keys) -> float | None:
    """Train, and give the last loss, which is what a sweeper minimises."""
    started, name = time.monotonic(), str(keys.codec.get("name"))
    steps = keys.codec.get("steps", 0) if keys.steps is None else keys.steps
    simulated = _SIMULATED_ALONE * (not paths) if keys.simulated is None else keys.simulated
    _check(keys, name, steps, simulated, paths)
    output = output_folder(keys)
    if output.exists() and not output.is_dir():
        raise InputError(f"the output {output} is a file, not a folder; choose another output=")
    check_free(model := output / "model.pt", keys.overwrite)
    loss = _train(paths, keys, output, steps, simulated)
    seconds = round(time.monotonic() - started, 1)
    record = {"output": output, "model": model, "codec": name, "steps": steps, "loss": loss}
    text = f"{model}: {name}, {steps} steps in {seconds:g} s"
    text += f", loss {loss:.4f}" if loss is not None else ""
    console.report(keys, record | {"seconds": seconds}, f"{text}; encode with model={output}")
    return loss


def _train(paths: list[Path], keys: Keys, output: Path, steps: int, simulated: int) -> float | None:
    """Gives the last loss. torch is imported here, so that mistakes are found without the wait."""
    import torch

    from lfgnn.training.loop import Run, forget_run, load_weights, pick_device, train
    from lfgnn.training.mosaics import Mosaics, find_frames

    device, files = pick_device(keys.device), find_frames(paths, keys.white)
    torch.set_num_threads(thread_count(keys.threads))
    torch.manual_seed(keys.seed)
    recipe = _recipe(keys.codec)
    if keys.model:
        load_weights(keys.model, recipe.module)
    if keys.overwrite:
        forget_run(output)
    data = {"files": [file.name for file in files], "simulated": [simulated, *keys.simulated_shape]}
    data["microscopes"] = [keys.microscopes]
    description = json.dumps({"recipe": keys.codec["recipe"], **data})
    this = Run(keys.codec["name"], steps, keys.seed, keys.checkpoint_every, description)
    console.say(f"training {this.codec}; files: {len(files)}, simulated frames: {simulated}")
    with console.progress(f"train ({device})") as progress:
        frames = (files, simulated, recipe.domains, keys.simulated_shape, keys.seed)
        mosaics = Mosaics(*frames, keys.white, keys.grid, keys.bayer, progress, keys.microscopes)
        return train(recipe, mosaics, this, output, device, progress).get("loss")


def _check(keys: Keys, name: str, steps: int, simulated: int, paths: list[Path]) -> None:
    if not {"name", "recipe"} <= keys.codec.keys() or not WORD.fullmatch(name):
        raise UsageError(
            "a codec's config needs a `recipe`, and a `name` of ASCII letters or digits"
        )
    least = {"steps": (steps, 0), "seed": (keys.seed, 0), "simulated": (simulated, int(not paths))}
    least["checkpoint_every"] = (keys.checkpoint_every, 1)
    least["simulated_shape"] = (min(keys.simulated_shape), 32)
    if keys.microscopes is not None and not 0 <= keys.microscopes <= simulated:
        raise UsageError(f"microscopes must be from 0 to simulated, which is {simulated}")
    for key, (value, low) in least.items():
        if not isinstance(value, int) or value < low:
            raise UsageError(f"{key} must be {low} or more, not {value}")


def _recipe(codec: dict[str, Any]) -> Any:
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    try:
        return instantiate(codec["recipe"], _convert_="all")
    except InstantiationException as error:
        where = re.split(r":$|, set env var", str(error).splitlines()[0])[0]
        raise UsageError(f"{where}: {str(error.__cause__).splitlines()[0]}") from error
