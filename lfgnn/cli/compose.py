"""Turns overrides into a plain config, without starting Hydra where they are simple."""

import json
import re
from typing import Any

import yaml

from lfgnn.support.moved import CONF

Config = dict[str, Any]

_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?"
_PLAIN = re.compile(
    rf"([a-z_]+)=(?:(true|false|null|{_NUMBER}|\[{_NUMBER}(?:,{_NUMBER})*\])|(?!inf$|nan$)([a-z_]+))"
)


def config_text(command: str) -> str:
    """The packaged config, whose comments are the command's help."""
    return (CONF / f"{command}.yaml").read_text(encoding="utf-8")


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
    from lfgnn.cli.launching.composer import composing, plain

    with composing(command, overrides, options) as composer:
        return plain(composer.whole(composer.words))
