"""Checks the reference codec's settings, and builds its parts from classes or from configs."""

import inspect
import math
import pkgutil
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from lfgnn.codec.model import QUANTISERS
from lfgnn.errors import UsageError
from lfgnn.nn.reference.coder import LARGEST_BLOCK
from lfgnn.support.spelling import check_choice

Part = torch.nn.Module | type[torch.nn.Module] | Mapping[str, Any] | None
"""A module, its class, or a config of its class as `_target_` and of its arguments."""

_WHOLE = {"block": (2, LARGEST_BLOCK), "modes": (1, 257), "taps": (1, 64), "levels": (0, 16)}


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse a value with which the paper's equations make no sense."""
    for key, value in settings.items():
        if key == "quantiser":
            check_choice(key, value, QUANTISERS)
        elif key in _WHOLE:
            low, high = _WHOLE[key]
            if type(value) is not int or not low <= value <= high:
                raise UsageError(f"{key} must be a whole number from {low} to {high}, not {value}")
        elif (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not 0 < value < math.inf
        ):
            raise UsageError(f"{key} must be a number above 0, not {value}")
    if settings["block"] % 2:
        raise UsageError(f"block must be even, as hex rows come in pairs, not {settings['block']}")


def class_name(kind: type) -> str:
    """Give the name that a config has for a class."""
    return f"{kind.__module__}.{kind.__qualname__}"


def config_of(part: Part) -> Mapping[str, Any] | None:
    """Describe a part for its model file. Of a module that is built, only the class is known."""
    if part is None or isinstance(part, Mapping):
        return part
    return {"_target_": class_name(part if isinstance(part, type) else type(part))}


def targets(config: Any) -> Iterator[str]:
    """Yield every class that a config names, at any depth."""
    if isinstance(config, Mapping):
        if "_target_" in config:
            yield str(config["_target_"])
        config = list(config.values())
    for item in config if isinstance(config, list) else ():
        yield from targets(item)


def build(name: str, part: Part, settings: Mapping[str, Any]) -> torch.nn.Module:
    """Build a part. Its class is given those of the codec's settings that its arguments name."""
    if isinstance(part, type) or (isinstance(part, Mapping) and "_target_" in part):
        try:
            part = _built(part if isinstance(part, Mapping) else {"_target_": part}, settings)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise UsageError(f"the codec's {name} cannot be built: {error}") from error
    if not isinstance(part, torch.nn.Module):
        raise UsageError(f"the codec's {name} must be a torch module, not {part!r}")
    return part


def _built(config: Any, settings: Mapping[str, Any]) -> Any:
    if isinstance(config, list):
        return [_built(item, {}) for item in config]
    if not isinstance(config, Mapping):
        return config
    arguments = {key: _built(value, {}) for key, value in config.items()}
    kind = arguments.pop("_target_", dict)
    kind = pkgutil.resolve_name(kind) if isinstance(kind, str) else kind
    named = inspect.signature(kind).parameters if settings else ()
    return kind(**{key: settings[key] for key in named if key in settings} | arguments)
