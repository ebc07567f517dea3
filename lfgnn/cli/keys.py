"""A command's keys as a dataclass, and the check of a composed config against it."""

import dataclasses
import math
import types
import typing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from lfgnn.cli.compose import instantiated
from lfgnn.errors import UsageError
from lfgnn.io.frame import Headerless
from lfgnn.support.spelling import check_choice

if TYPE_CHECKING:
    from lfgnn.nn.enhance.streams import Enhancement

Schema = TypeVar("Schema")
_PATHS = Path, Path | None, bool | Path | None
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "a word"}


@dataclass(kw_only=True)
class Common:
    """The keys of every command."""

    threads: int | None = None
    json: bool = False


@dataclass(kw_only=True)
class Writing(Common):
    """The keys of every command that writes."""

    output: Path | None = None
    overwrite: bool = False
    into_folder: bool = dataclasses.field(default=False, init=False)
    """Whether `output` names a folder for sure: it is one, ends in a slash, or is a sweep's."""

    def output_for(self, default: Path) -> Path:
        """Return where to write the file that would be `default` if `output` were not given."""
        if self.output is None:
            return default
        return self.output / default.name if self.into_folder else self.output


@dataclass(kw_only=True)
class Reading(Common):
    """These are the keys of every command that reads a mosaic, whose file may have no header."""

    shape: tuple[int, int] | None = None
    dtype: str | None = None
    skip: int = 0

    @property
    def headerless(self) -> Headerless | None:
        """Return these keys, checked."""
        return Headerless.of(self.shape, self.dtype, self.skip)


@dataclass(kw_only=True)
class Sensing(Writing, Reading):
    """These are the keys of a command that writes, and says what a frame's file leaves out."""

    white: Path | None
    grid: Path | None
    bayer: Literal["rggb", "bggr", "grbg", "gbrg", "none"] | None
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None


@dataclass(kw_only=True)
class Enhancing:
    """These are the keys of a command that can enhance what it decodes."""

    enhance: bool | Path | None = False
    network: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def enhancement(self) -> "Enhancement | None":
        """Return what the keys ask for. A path is taken as typed, so `true` comes as one."""
        enhance = {"true": True, "false": False}.get(str(self.enhance).lower(), self.enhance)
        network = partial(instantiated, self.network) if self.network.get("_target_") else None
        if not (enhance or network):
            return None
        from lfgnn.nn.enhance.streams import Enhancement

        return Enhancement.of(enhance, network)


def key_types(schema: type) -> dict[str, Any]:
    """Return the annotation of each key that a user can set."""
    hints = typing.get_type_hints(schema)
    return {field.name: hints[field.name] for field in dataclasses.fields(schema) if field.init}


def path_keys(schema: type) -> set[str]:
    """Return the keys whose values are taken as typed: paths, and a `dtype` such as `>u2`."""
    return {key for key, kind in key_types(schema).items() if kind in _PATHS or key == "dtype"}


def build(schema: type[Schema], config: dict[str, Any]) -> Schema:
    """Fill the dataclass `schema` from `config`. Wrong keys and values raise UsageError."""
    kinds = key_types(schema)
    for key in config:
        check_choice("key", key, kinds)
    try:
        return schema(**{key: _convert(key, value, kinds[key]) for key, value in config.items()})
    except TypeError as error:
        raise UsageError(f"the config lacks a key: {error}") from error


def _convert(key: str, value: Any, kind: Any) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return _convert_union(key, value, parts)
    if origin is Literal:
        check_choice(key, value, map(str, parts))
    elif origin in (tuple, list):
        return origin(_convert_items(key, value, parts if origin is tuple else (parts[0], ...)))
    elif origin is dict and not isinstance(value, dict):
        raise UsageError(f"{key} is a group of keys, not '{value}'; write {key}.KEY=VALUE")
    elif kind is Path:
        if not isinstance(value, str) or not value:
            raise UsageError(f"{key}= needs a path")
        return Path(value).expanduser() if value.startswith("~/") else Path(value)
    elif kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    elif kind in _WANTED and (kind is float or type(value) is not kind):
        raise UsageError(f"{key} must be {_WANTED[kind]}, not '{value}'")
    elif key == "threads" and value < 1:
        raise UsageError(f"threads must be 1 or more, not {value}")
    return value


def _convert_union(key: str, value: Any, kinds: tuple[Any, ...]) -> Any:
    if value is None and type(None) in kinds:
        return None
    first, *rest = (kind for kind in kinds if kind is not type(None))
    try:
        return _convert(key, value, first)
    except UsageError:
        if not rest:
            raise
        return _convert_union(key, value, tuple(rest))


def _convert_items(key: str, value: Any, kinds: tuple[Any, ...]) -> list[Any]:
    fixed = kinds[-1] is not ...
    if not isinstance(value, list) or (fixed and len(value) != len(kinds)):
        count = f" of {len(kinds)} values" if fixed else ""
        raise UsageError(f"{key} must be a list{count} in square brackets, not '{value}'")
    return [_convert(key, item, kinds[at if fixed else 0]) for at, item in enumerate(value)]
