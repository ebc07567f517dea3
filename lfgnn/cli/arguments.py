"""Sorts a command's words into paths, values taken as typed, and Hydra's overrides."""

import glob
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from lfgnn.errors import UsageError
from lfgnn.support.spelling import unknown

_OVERRIDE = re.compile(r"(?:\+{0,2}|~)(?P<root>[A-Za-z_]\w*)(?P<rest>[\w./@-]*)(?P<equals>=|$)")
_OPTIONS = ("--help", "--multirun", "--config-dir", "--config-name", "--cfg")
_SHORT = {"-m": "--multirun", "-cd": "--config-dir", "-cn": "--config-name", "-c": "--cfg"}


@dataclass
class Arguments:
    """What was typed after the command's name."""

    paths: list[Path] = field(default_factory=list)
    typed: dict[str, str | None] = field(default_factory=dict)
    """The values of path keys, which Hydra's grammar never sees."""
    overrides: list[str] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    """By their long names."""


def parse(words: Iterable[str], keys: Collection[str], path_keys: Collection[str]) -> Arguments:
    """A word is an override if it starts with a known key and `=`; `./` makes it a path."""
    parsed, rest = Arguments(), iter(words)
    for word in rest:
        name, equals, value = word.partition("=")
        if word == "--":
            parsed.paths += (path for each in rest for path in _expanded(each))
        elif _SHORT.get(name, name) in _OPTIONS:
            option = _SHORT.get(name, name)
            parsed.options[option] = value if equals or option == "--multirun" else next(rest, "")
        elif equals and name.lstrip("+") in path_keys:
            parsed.typed[name.lstrip("+")] = None if value == "null" else value
        elif _is_override(word, keys):
            parsed.overrides.append(word)
        else:
            _check_path(word, keys)
            parsed.paths += _expanded(word)
    return parsed


def advice(arguments: Arguments, keys: Collection[str]) -> str | None:
    """Return what was probably meant, where the last of several paths does not exist."""
    words = list(map(str, arguments.paths))
    if len(words) < 2 or os.path.lexists(words[-1]):
        return None
    for first in range(len(words) - 1):
        if os.path.lexists(joined := " ".join(words[first:])):
            return f'a path with spaces needs quotes: "{joined}"'
    if "output" in keys and "output" not in arguments.typed and os.path.lexists(words[-2]):
        return f"every bare word is an input; to name the output, write output={words[-1]}"
    return None


def _expanded(word: str) -> list[Path]:
    """Match the wildcards that the shell left, as Windows' shells do, unless a file has that name.

    Brackets are common in names, so they are first taken as typed.
    """
    patterns = [] if os.path.lexists(word) else [word.replace("[", "[[]"), word]
    return [*map(Path, sorted(next(filter(None, map(glob.glob, patterns)), [word])))]


def _is_override(word: str, keys: Collection[str]) -> bool:
    match = _OVERRIDE.match(word)
    if not match or not (match["equals"] or word.startswith("~")):
        return False
    return match["root"] in keys or match["root"] == "hydra"


def _check_path(word: str, keys: Collection[str]) -> None:
    """Refuse a word that names no file and looks like a mistyped key or option."""
    if not word:
        raise UsageError("an input path is empty")
    if os.path.lexists(word):
        return
    name = word.lstrip("-").partition("=")[0]
    if word in keys or (word.startswith("-") and (name in keys or name == "o")):
        key = "output" if name == "o" else name
        raise UsageError(f"write {key}=VALUE, with no dashes or spaces")
    if word.startswith("-"):
        raise unknown("option", word, _OPTIONS)
    match = _OVERRIDE.match(word)
    if match and match["equals"] and "/" not in match["rest"]:
        raise unknown("key", match["root"], keys)
