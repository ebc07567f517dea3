"""`lfgnn train`."""

import json
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from lfgnn.cli import console
from lfgnn.cli.compose import instantiated
from lfgnn.cli.keys import Sensing, build
from lfgnn.codec.model import ENHANCER, load_model, shipped_model
from lfgnn.codec.stream.header import WORD
from lfgnn.errors import InputError, UsageError
from lfgnn.io.labels import Labels
from lfgnn.support.output import check_free
from lfgnn.support.parallel import thread_count

_SIMULATED_ALONE = 8
_NETWORK_STEPS = 3000


@dataclass(kw_only=True)
class Keys(Sensing):
    """See conf/train.yaml."""

    codec: dict[str, Any]
    steps: int | None
    seed: int
    device: str
    threads: int | None
    model: Path | None
    simulated: int | None
    microscopes: int | None = None
    simulated_shape: tuple[int, int]
    checkpoint_every: int
    network: dict[str, Any] = field(default_factory=dict)
    network_recipe: dict[str, Any] = field(default_factory=dict)
    estimate: bool = False
    task: Literal["codec", "enhance"] = "codec"
    enhance_recipe: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """Return what the model is called: its codec's name, or that of an enhancer."""
        return ENHANCER if self.task == "enhance" else str(self.codec.get("name"))


def run(paths: list[Path], keys: Keys) -> int:
    """Train on the frames in `paths`, or with none on simulated ones."""
    objective(paths, keys)
    return 0


def output_folder(keys: Keys) -> Path:
    """Return where the model goes."""
    return keys.output or Path("runs", keys.name)


def unread(config: dict[str, Any], key: str, typed: bool) -> str:
    """Tell why training ignores the dotted `key`, which may have been `typed` as an override."""
    group, name, *_ = *key.split("."), ""
    has_network = config.get("network", {}).get("_target_")
    if config.get("task") == "enhance":
        if group in ("codec", "network_recipe", "estimate"):
            return "task=enhance learns from the shipped codecs; see enhance_recipe" * typed
    elif group == "enhance_recipe":
        return "it needs task=enhance" * typed
    if group == "codec" and name not in ("name", "steps", "recipe"):
        return f"a codec has {', '.join(other for other in config['codec'] if other != name)}"
    if group == "codec" and name != "name" and has_network and typed:
        return "with a network, the codec's model stays as it is; see steps and network_recipe"
    if not has_network and group == "network" and name not in ("_target_", ""):
        return "it needs network._target_="
    return "it needs network._target_=" * (not has_network and group == "network_recipe" and typed)


def objective(paths: list[Path], keys: Keys) -> float | None:
    """Train, and give the last loss, which is what a sweeper minimises."""
    started, name = time.monotonic(), keys.name
    has_network = name == ENHANCER or keys.network.get("_target_")
    usual = _NETWORK_STEPS if has_network else keys.codec.get("steps", 0)
    steps = usual if keys.steps is None else keys.steps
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
    command = "eval" if _is_reference(keys) else "encode"
    use = "decode with enhance" if name == ENHANCER else f"{command} with model"
    console.report(keys, record | {"seconds": seconds}, f"{text}; {use}={output}")
    return loss


def _train(paths: list[Path], keys: Keys, output: Path, steps: int, simulated: int) -> float | None:
    """Return the last loss. torch is imported only here, so that mistakes need no wait."""
    labels = Labels(keys.bayer, keys.bits, keys.black, keys.dark, keys.headerless)

    import torch

    from lfgnn.training.loop import Run, forget_run, pick_device, train
    from lfgnn.training.mosaics import Mosaics, find_frames

    device, files = pick_device(keys.device), find_frames(paths, keys.white, keys.headerless)
    torch.set_num_threads(thread_count(keys.threads))
    torch.manual_seed(keys.seed)
    is_enhancer = keys.task == "enhance"
    recipe, config = _enhance_recipe(keys, steps, len(files)) if is_enhancer else _recipe(keys)
    data = {"files": [file.name for file in files], "simulated": [simulated, *keys.simulated_shape]}
    data["microscopes"] = [keys.microscopes]
    description = json.dumps({**config, **data})
    this = Run(keys.name, steps, keys.seed, keys.checkpoint_every, description)
    if keys.overwrite:
        forget_run(output, this)
    console.say(f"training {this.codec}; files: {len(files)}, simulated frames: {simulated}")
    with console.progress(f"train ({device})") as progress:
        mosaics = Mosaics(
            files,
            simulated,
            recipe.domains,
            shape=keys.simulated_shape,
            seed=keys.seed,
            white=keys.white,
            grid=keys.grid,
            bayer=labels,
            progress=progress,
            microscopes=keys.microscopes,
        )
        return train(recipe, mosaics, this, output, device, progress).get("loss")


def _is_reference(keys: Keys) -> bool:
    """Tell whether the codec is the reference codec, under whatever name."""
    return "ReferenceCodec" in str(keys.codec.get("recipe"))


def _check(keys: Keys, name: str, steps: int, simulated: int, paths: list[Path]) -> None:
    if not {"name", "recipe"} <= keys.codec.keys() or not WORD.fullmatch(name):
        raise UsageError(
            "a codec's config needs a `recipe`, and a `name` of ASCII letters or digits"
        )
    if keys.network.get("_target_") and _is_reference(keys):
        raise UsageError("the reference codec takes a network as a part, as codec.graph._target_=")
    if name == ENHANCER and keys.task != "enhance":
        raise UsageError(f"no codec may be called {name}; task=enhance trains an enhancer")
    if keys.estimate and not keys.network.get("_target_"):
        raise UsageError("estimate= needs network._target_=")
    least = {"steps": (steps, 0), "seed": (keys.seed, 0), "simulated": (simulated, int(not paths))}
    least["checkpoint_every"] = (keys.checkpoint_every, 1)
    least["simulated_shape"] = (min(keys.simulated_shape), 32)
    if keys.microscopes is not None and not 0 <= keys.microscopes <= simulated:
        raise UsageError(f"microscopes must be from 0 to simulated, which is {simulated}")
    for key, (value, low) in least.items():
        if not isinstance(value, int) or value < low:
            raise UsageError(f"{key} must be {low} or more, not {value}")


def _recipe(keys: Keys) -> tuple[Any, dict[str, Any]]:
    """Build the recipe with its starting weights. Also return the config that it came from."""
    from lfgnn.training.loop import load_weights

    if keys.network.get("_target_"):
        return _network_recipe(keys), {"network": keys.network, "recipe": keys.network_recipe}
    recipe = instantiated(keys.codec["recipe"])
    if keys.model:
        load_weights(keys.model, recipe.module)
    return recipe, {"recipe": keys.codec["recipe"]}


def _enhance_recipe(keys: Keys, steps: int, files: int) -> tuple[Any, dict[str, Any]]:
    from lfgnn.evaluation.methods.enhanced import x265_decode
    from lfgnn.nn.enhance.enhancer import Enhancer, load_enhancer
    from lfgnn.training.enhance.recipe import EnhanceRecipe, EnhanceSettings

    settings = build(EnhanceSettings, keys.enhance_recipe)
    # A short run could not use more decodes than it has tiles.
    settings = replace(settings, decodes=min(settings.decodes, max(steps, 1) * settings.tiles))
    network = partial(instantiated, keys.network) if keys.network.get("_target_") else None
    module = load_enhancer(keys.model, network) if keys.model else Enhancer(network)
    config = {"network": keys.network, "recipe": keys.enhance_recipe}
    return EnhanceRecipe(module, settings, files, x265_decode), config


def _network_recipe(keys: Keys) -> Any:
    from lfgnn.nn.export.refusals import ExportError
    from lfgnn.training.network.recipe import NetworkRecipe, NetworkSettings

    name = keys.codec["name"]
    base = load_model(keys.model) if keys.model else shipped_model(name)
    if base.codec != name:
        raise UsageError(f"the model was trained as {base.codec}; add codec.name={base.codec}")
    console.say(
        f"note: only the network learns; {keys.model or 'the shipped model'} stays as it is"
    )
    settings = build(NetworkSettings, keys.network_recipe)
    recipe = NetworkRecipe(base, partial(instantiated, keys.network), settings)
    try:
        recipe.check_exportable()
    except ExportError as error:
        if not keys.estimate:
            raise ExportError(f"{error}. estimate=true trains it anyway, for eval alone") from None
        console.say(f"warning: {error}. Its model will give estimates in eval, and no streams")
        recipe.exports = False
    return recipe
