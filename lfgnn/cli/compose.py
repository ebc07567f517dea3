"""Turns overrides into plain configs: one, or one for each point of a sweep."""

import itertools
import json
import re
from pathlib import Path
from typing import Any

import yaml

from lfgnn.cli.arguments import Arguments
from lfgnn.errors import UsageError
from lfgnn.support.moved import CONF
from lfgnn.support.spelling import unknown

Config = dict[str, Any]

_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?"
_PLAIN = re.compile(
    rf"([a-z_]+)=(?:(true|false|null|{_NUMBER}|\[{_NUMBER}(?:,{_NUMBER})*\])|(?!inf$|nan$)([a-z_]+))"
)


def config_text(command: str) -> str:
    """The packaged config, whose comments are the command's help."""
    return (CONF / f"{command}.yaml").read_text(encoding="utf-8")


def compose_all(command: str, arguments: Arguments) -> dict[str, Config]:
    """Each run's config, by a label such as `qp=16,seed=1`. A single run's label is empty."""
    config = None if arguments.options else compose_plain(command, arguments.overrides)
    if config is not None:
        return {"": config}

    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    try:
        points = _sweep(arguments.overrides, "--multirun" in arguments.options)
        return {
            label: compose_hydra(command, overrides, arguments.options)
            for label, overrides in points.items()
        }
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error) from error


def compose_plain(command: str, overrides: list[str]) -> Config | None:
    """What Hydra would give for a flat config and plain values, or None in any other case.

    Starting Hydra takes a tenth of the time of decoding a whole frame.
    """
    text = config_text(command)
    config = yaml.safe_load(text)
    if "defaults" in config or "${" in text or re.search(r"\d[eE][-+]?\d", text):
        return None
    for override in overrides:
        match = _PLAIN.fullmatch(override)
        if not match or match[1] not in config or isinstance(config[match[1]], dict):
            return None
        config[match[1]] = json.loads(match[2]) if match[2] else match[3]
    return dict(config)


def compose_hydra(command: str, overrides: list[str], options: dict[str, str]) -> Config:
    """The config that Hydra composes, with the user's `--config-dir` on its search path."""
    from hydra import compose, initialize_config_dir
    from hydra.core.override_parser.types import Quote, QuotedString
    from omegaconf import OmegaConf

    name = options.get("--config-name", command).removesuffix(".yaml")
    overrides, shadowed = _without_shadowed(command, overrides)
    folders = [CONF]
    if "--config-dir" in options:
        theirs = Path(options["--config-dir"]).absolute()
        if not theirs.is_dir():
            raise UsageError(f"--config-dir {theirs} is no folder")
        folders = [theirs, CONF] if (theirs / f"{name}.yaml").is_file() else [CONF, theirs]
        second = QuotedString(f"file://{folders[1]}", Quote.single).with_quotes()
        overrides = [*overrides, f"hydra.searchpath=[{second}]"]
    with initialize_config_dir(str(folders[0]), version_base="1.3"):
        config = OmegaConf.to_container(
            compose(name, overrides), resolve=True, throw_on_missing=True
        )
    assert isinstance(config, dict)
    return {str(key): value for key, value in config.items()} | shadowed


def _without_shadowed(command: str, overrides: list[str]) -> tuple[list[str], Config]:
    """Sets aside plain keys that Hydra would take for a group, as it would encode's `codec`."""
    from hydra.core.override_parser.overrides_parser import OverridesParser

    plain = yaml.safe_load(config_text(command))
    rest, shadowed = [], {}
    for word in overrides:
        key = word.partition("=")[0].lstrip("+")
        if key in plain and (CONF / key).is_dir():
            shadowed[key] = OverridesParser.create().parse_override(word).value()
        else:
            rest.append(word)
    return rest, shadowed


def _sweep(overrides: list[str], multirun: bool) -> dict[str, list[str]]:
    from hydra import initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra
    from hydra.core.override_parser.overrides_parser import OverridesParser

    with initialize_config_dir(str(CONF), version_base="1.3"):  # For `glob(*)`.
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    fixed, axes = [], []
    parsed = parser.parse_overrides(overrides)
    for word, override in zip(overrides, parsed, strict=True):
        key = override.get_key_element()
        if not override.is_sweep_override():
            fixed.append(word)
        elif not multirun:
            raise UsageError(f"{word} has several values; add -m to sweep, or [ ] for a list")
        else:
            axes.append([f"{key}={value}" for value in override.sweep_string_iterator()])
    return {",".join(point): [*fixed, *point] for point in itertools.product(*axes)}


def _explain(error: Exception) -> UsageError:
    """Hydra's complaint in a line, with a suggestion where a name is mistyped."""
    missing = re.search(r"Could not find '(.+)/(.+)'", str(error))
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
