"""Turns overrides into a plain config, and a config's `_target_` into an object.

Starting Hydra takes a tenth of the time of decoding a whole frame, so simple cases go without it.
"""

import json
import re
from typing import Any

import yaml

from lfgnn.errors import UsageError
from lfgnn.support.moved import CONF

Config = dict[str, Any]

_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?"
_PLAIN = re.compile(
    rf"([a-z_]+)=(?:(true|false|null|{_NUMBER}|\[{_NUMBER}(?:,{_NUMBER})*\])|(?!inf$|nan$)([a-z_]+))"
)


def config_text(command: str) -> str:
    """Return the packaged config, whose comments are the command's help."""
    return (CONF / f"{command}.yaml").read_text(encoding="utf-8")


def compose_plain(command: str, overrides: list[str]) -> Config | None:
    """Return what Hydra would give for a flat config and plain values, or else None."""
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


def instantiated(config: dict[str, Any], **arguments: Any) -> Any:
    """Build the object that `config` names, with `arguments` too. Errors become one line."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    try:
        return instantiate(config, _convert_="all", **arguments)
    except InstantiationException as error:
        where = re.split(r":$|, set env var", str(error).splitlines()[0])[0]
        raise UsageError(f"{where}: {str(error.__cause__).splitlines()[0]}") from error
