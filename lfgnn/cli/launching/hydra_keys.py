"""Refuses the keys that would have no effect: Hydra's own, and those within a command's groups."""

import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from lfgnn.errors import UsageError

LAUNCHED = ("train", "eval")
"""The commands that run through Hydra's sweeper and launcher."""

_EVERYWHERE = ("searchpath", "mode")
_OF_ANY_RUN = {"callbacks", "output_subdir", "job_logging", "hydra_logging", "verbose"}
_OF_ANY_RUN |= {"job.name", "job.env_set", "job.env_copy", "job.config"}
_FILLED_IN = ("runtime", "overrides", "job.override_dirname", "job.config_name")
"""Hydra sets these itself, whatever was asked."""


def changed_keys(config: DictConfig, defaults: DictConfig) -> set[str]:
    """Return the keys below `hydra` that differ from our defaults, such as `launcher.n_jobs`."""
    theirs, ours = (dict(_leaves(OmegaConf.to_container(c.hydra))) for c in (config, defaults))
    changed = {key for key in theirs | ours if theirs.get(key) != ours.get(key)}
    silent = [log for log in ("job_logging", "hydra_logging") if _writes_nothing(config, log)]
    return {key for key in changed if not is_under(key, *_FILLED_IN, *silent)}


def check_words(words: list[str]) -> None:
    """Refuse the overrides of which the composed config would keep no trace."""
    for word in words:
        key = word.lstrip("+~").partition("=")[0].replace("/", ".")
        if key.startswith("hydra.") and is_under(key[len("hydra.") :], *_FILLED_IN):
            raise UsageError(f"{word} cannot be honoured: Hydra sets that key itself")


def check(command: str, changed: set[str], sweeping: bool) -> None:
    """Raise UsageError unless `command` honours each of the `changed` keys."""
    for key in sorted(changed):
        if why := _objection(command, key, changed, sweeping):
            name = key.partition(".")[0] if is_under(key, "launcher", "sweeper") else key
            raise UsageError(f"hydra.{name} cannot be honoured: {why}")


def check_read(config: DictConfig, words: list[str], unread: Callable[..., str]) -> None:
    """Raise UsageError for a key that neither an interpolation nor the command reads.

    `unread(config, key, typed)` tells why the command ignores a key, if it does. A key that was
    forced with `++`, as a script does that serves several kinds of run, only gets a warning if the
    command would not have objected to it in a file.
    """
    tree: Any = OmegaConf.to_container(config)
    del tree["hydra"]
    paths = re.findall(r"\$\{(?:[\w.]+:)?\s*([\w.]+)", str(tree))
    relative = {path.rpartition(".")[2] for path in paths if path.startswith(".")}
    keys = [word.partition("=")[0] for word in words]
    for key, _ in _leaves(tree):
        if is_under(key, *paths) or relative & set(key.split(".")):
            continue
        typed = [word for word in keys if is_under(key, word.lstrip("+")) and "." in word]
        if why := unread(tree, key, bool(typed)):
            if not (typed and typed[-1].startswith("++")) or unread(tree, key, False):
                raise UsageError(f"nothing reads the key {key}: {why}")
            logging.getLogger(__name__).warning("%s is ignored: %s", key, why)


def is_under(key: str, *parents: str) -> bool:
    """Return whether `key` is one of `parents`, or lies below one."""
    return any(f"{key}.".startswith(f"{parent}.") for parent in parents)


def _objection(command: str, key: str, changed: set[str], sweeping: bool) -> str:
    if is_under(key, *_EVERYWHERE):
        return ""
    if key == "job.chdir":
        return "paths are taken as typed, from the current folder; use output="
    if command not in LAUNCHED:
        spreads = is_under(key, "launcher") and command in ("encode", "decode", "verify")
        advice = "; cluster= spreads its files over machines" if spreads else ""
        return f"only train and eval run through Hydra's launcher, and {command} does not{advice}"
    if {"run.dir", "sweep.dir"} <= changed and is_under(key, "run", "sweep"):
        return ""  # A config that names a folder for either kind of run.
    if key in ("sweep.dir", "sweep.subdir") or is_under(key, "launcher", "sweeper"):
        return "" if sweeping else "it applies to a sweep; add -m"
    if key == "run.dir":
        return "it applies to a single run; a sweep has hydra.sweep.dir" if sweeping else ""
    if is_under(key, "hydra_logging") and not sweeping:
        return "Hydra itself logs only in a sweep; a run has hydra/job_logging"
    if is_under(key, "verbose") and not any("_logging." in other for other in changed):
        return "there is no log; add hydra/job_logging=default"
    return "" if is_under(key, *_OF_ANY_RUN) else "lfgnn has no use for it"


def _writes_nothing(config: DictConfig, log: str) -> bool:
    return not OmegaConf.select(config.hydra, f"{log}.root.handlers") and not any(
        part in config.hydra[log] for part in ("handlers", "loggers")
    )


def _leaves(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict) and node:
        for name, child in node.items():
            yield from _leaves(child, f"{key}.{name}" if key else str(name))
    else:
        yield key, node
