"""Composes configs with Hydra, and lists the points of a sweep."""

import copy
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.conf import HydraConf, JobConf
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lfgnn.cli.compose import Config, config_text
from lfgnn.errors import UsageError
from lfgnn.support.moved import CONF
from lfgnn.support.spelling import unknown

_FOLDERS = {
    "run": {"dir": "."},
    "sweep": {"dir": "${lfgnn.sweep_folder:}", "subdir": "${lfgnn.label:}"},
}
"""Our defaults for Hydra's folders. `launch` defines the two resolvers."""
_QUIET = {"output": "lfgnn", "hydra_logging": "none", "job_logging": "none"}
_PLUGINS = {"joblib": "hydra-joblib-launcher", "optuna": "hydra-optuna-sweeper"}
_PLUGINS |= dict.fromkeys(("submitit_local", "submitit_slurm"), "hydra-submitit-launcher")


@dataclass(frozen=True)
class Composer:
    """Composes one command's configs, while `composing` lasts."""

    command: str
    name: str
    """Of the primary config."""
    hydra_words: list[str]
    """The overrides of Hydra's own keys."""
    words: list[str]
    """The overrides of the command's keys."""

    def whole(self, words: list[str]) -> DictConfig:
        """Return the config that `words` give, with Hydra's own node."""
        kept = [word for word in words if not self._is_shadowed(word)]
        try:
            config = compose(self.name, [*self.hydra_words, *kept], return_hydra_config=True)
        except KeyError as error:
            if isinstance(error, OmegaConfBaseException):
                raise
            raise UsageError(f"hydra.job.env_copy names {error}, which is not set") from error
        for override in _parse([word for word in words if word not in kept]):
            OmegaConf.update(config, override.key_or_group, override.value(), force_add=True)
        return config

    def defaults(self) -> DictConfig:
        """Return hydra's own node, where nobody changes it."""
        return compose(None, [], return_hydra_config=True)

    def _is_shadowed(self, word: str) -> bool:
        """Return whether Hydra would take a plain key for a group, as it would encode's `codec`."""
        key = word.partition("=")[0].lstrip("+")
        return (CONF / key).is_dir() and key in yaml.safe_load(config_text(self.command))


@contextmanager
def composing(command: str, overrides: list[str], options: dict[str, str]) -> Iterator[Composer]:
    """Start Hydra, with the user's `--config-dir` on its path. Its errors become UsageError."""
    name = options.get("--config-name", command).removesuffix(".yaml")
    try:
        folder, own = CONF, [word for word in overrides if re.match(r"[+~]*hydra\b", word)]
        words = [word for word in overrides if word not in own]
        if swept := swept_words(own):
            raise UsageError(f"{swept[0]} has several values, and Hydra's own keys are not swept")
        if "--config-dir" in options:
            folder, own = _with_folder(Path(options["--config-dir"]).absolute(), name, own)
        with _our_defaults(), initialize_config_dir(str(folder), command, version_base="1.3"):
            yield Composer(command, name, own, words)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error) from error


@contextmanager
def _our_defaults() -> Iterator[None]:
    """Unless a user asks otherwise, Hydra writes no log, and a sweep fills `output`."""
    ours, store = HydraConf(output_subdir=None, job=JobConf(chdir=False)), ConfigStore.instance()
    ours.defaults = [{g: _QUIET.get(g, name) for g, name in one.items()} for one in ours.defaults]
    store.store("lfgnn", _FOLDERS, group="hydra/output", package="hydra", provider="lfgnn")
    store.store("config", ours, group="hydra", provider="lfgnn")
    try:
        yield
    finally:
        store.store("config", HydraConf(), group="hydra", provider="hydra")


def compose_hydra(command: str, overrides: list[str], options: dict[str, str]) -> Config:
    """Compose a command's config, with the user's `--config-dir` on Hydra's search path."""
    with composing(command, overrides, options) as composer:
        return plain(composer.whole(composer.words))


def plain(whole: DictConfig) -> Config:
    """Resolve the command's own keys. A run that Hydra has not started has no folder."""
    config, running = copy.deepcopy(whole), HydraConfig.instance().cfg
    try:
        if "hydra" in config:
            config.hydra.runtime.output_dir = str(Path.cwd())
            config.hydra.job.num = config.hydra.job.id = 0
            HydraConfig.instance().set_config(config)
        return {str(key): _resolved(config, key) for key in config if key != "hydra"}
    finally:
        HydraConfig.instance().cfg = running


def _resolved(config: DictConfig, key: Any) -> Any:
    value = config[key]
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def swept_words(words: list[str]) -> list[str]:
    """Return the overrides that give their key several values."""
    return [word for word, one in zip(words, _parse(words), strict=True) if one.is_sweep_override()]


def points(words: list[str], ranges: bool = False) -> Iterator[tuple[str, list[str]]]:
    """Yield each combination of the values in `words`: its label, as in `qp=16`, and its words.

    With `ranges`, keys that take any value in an interval are left out, for a sweeper to choose.
    """
    fixed, axes = [], []
    for word, override in zip(words, _parse(words), strict=True):
        if not override.is_sweep_override():
            fixed.append(word)
        elif override.is_discrete_sweep():
            key = override.get_key_element()
            axes.append([f"{key}={value}" for value in override.sweep_string_iterator()])
            if not axes[-1]:
                raise UsageError(f"{word} has no values")
        elif not ranges:
            raise UsageError(f"{word} needs a sweeper that picks values, such as optuna's")
    return ((",".join(point), [*fixed, *point]) for point in itertools.product(*axes))


def _parse(words: list[str]) -> list[Override]:
    hydra = GlobalHydra.instance()
    loader = hydra.config_loader() if hydra.is_initialized() else None  # For `glob(*)`.
    return OverridesParser.create(loader).parse_overrides(words) if words else []


def _with_folder(theirs: Path, name: str, words: list[str]) -> tuple[Path, list[str]]:
    """Return the primary config's folder, and `words` with the other on the search path."""
    if not theirs.is_dir():
        raise UsageError(f"--config-dir {theirs} is no folder")
    primary = theirs / f"{name}.yaml"
    first, second = (theirs, CONF) if primary.is_file() else (CONF, theirs)
    path: Any = None
    rest = []
    for word, override in zip(words, _parse(words), strict=True):
        if override.key_or_group == "hydra.searchpath":
            path = override.value()
        else:
            rest.append(word)
    if path is None and primary.is_file():
        path = OmegaConf.select(OmegaConf.load(primary), "hydra.searchpath")
    if isinstance(path, str | int | float):
        raise UsageError(f"hydra.searchpath must be a list in square brackets, not '{path}'")
    places = (QuotedString(str(at), Quote.single) for at in [*(path or []), f"file://{second}"])
    return first, [*rest, f"hydra.searchpath=[{','.join(at.with_quotes() for at in places)}]"]


def _explain(error: Exception) -> UsageError:
    """Return hydra's complaint in a line, with a suggestion where a name is mistyped."""
    missing = re.search(r"Could not find '(.+)/(.+)'", str(error))
    if missing and missing[1].startswith("hydra/") and missing[2] in _PLUGINS:
        return UsageError(f"{missing[1]}={missing[2]} needs: pip install {_PLUGINS[missing[2]]}")
    if missing and (options := getattr(error, "options", None)):
        return unknown(missing[1], missing[2], options)
    cause = error.__cause__
    parent: Any = getattr(cause, "parent_node", None)
    if hasattr(parent, "keys") and (key := getattr(cause, "key", None)) and key not in parent:
        return unknown("key", key, map(str, parent))
    lines = [line for line in str(error).splitlines() if line and not line.startswith("See ")]
    if override := getattr(error, "override", None):
        return UsageError(
            f"cannot read {override}; write a list as key=[1,2] with no spaces, "
            "and odd text as \"key='text'\""
        )
    return UsageError(lines[0].rstrip(":") if lines else str(cause))
