"""Runs a command whose config needs Hydra. `train` and `eval` sweep through Hydra's own plugins."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from lfgnn.cli import console
from lfgnn.cli.compose import config_text
from lfgnn.cli.launching import hydra_keys
from lfgnn.cli.launching.composer import Composer, composing, plain, points, swept_words
from lfgnn.cli.launching.job import Job, key_of, unwrapped
from lfgnn.cli.task import SWEEPS, Task, file_name
from lfgnn.errors import InputError, LfgnnError, UsageError

_BUILT_IN = "hydra._internal.core_plugins."


def launch(task: Task) -> int:
    """Check every run's config, then do the runs, and give the exit status."""
    options = task.arguments.options
    hydra_keys.check_words(task.arguments.overrides)
    with composing(task.name, task.arguments.overrides, options) as composer:
        first = composer.whole(next(points(composer.words, ranges=True))[1])
        changed = hydra_keys.changed_keys(first, composer.defaults())
        sweeping = _is_sweep(first, composer.words, "--multirun" in options)
        hydra_keys.check(task.name, changed, sweeping)
        words = [*_params(first, composer.words), *composer.words]
        listed = points(words, ranges=_chooses(first))
        runs = dict([next(listed)] if _chooses(first) else listed)
        wholes = {label: composer.whole(point) for label, point in runs.items()}
        configs = {label: plain(whole) for label, whole in wholes.items()}
        if options.get("--cfg") == "hydra":
            print(OmegaConf.to_yaml({"hydra": first.hydra}), end="")
            return 0
        if "--cfg" in options:
            return task.show(list(configs.values()))
        keys = {label: task.keys(config, label) for label, config in configs.items()}
        for whole in wholes.values() if hasattr(task.command, "unread") else ():
            hydra_keys.check_read(whole, words, task.command.unread)
        if task.name not in hydra_keys.LAUNCHED or not (sweeping or changed):
            return max(task.run(one, label)[0] for label, one in keys.items())
        changed -= {"run.dir"} if sweeping else {"sweep.dir", "sweep.subdir"}
        job = _job(task, first, words, changed)
        if not sweeping:
            return _run_once(job, first)
        return _sweep(job, composer, first, _sweep_folder(job, first, any(runs)), changed)


def _is_sweep(config: DictConfig, words: list[str], asked: bool) -> bool:
    if asked and config.hydra.mode == RunMode.RUN:
        raise UsageError("hydra.mode=RUN cannot be honoured together with -m")
    sweeping = asked or config.hydra.mode == RunMode.MULTIRUN
    if not sweeping and (swept := swept_words(words)):
        raise UsageError(f"{swept[0]} has several values; add -m to sweep, or [ ] for a list")
    return sweeping


def _chooses(config: DictConfig) -> bool:
    """Tell whether the sweeper is a plugin, which picks its own points by their figures."""
    return not config.hydra.sweeper._target_.startswith(_BUILT_IN)


def _params(config: DictConfig, words: list[str]) -> list[str]:
    """Return the overrides in `hydra.sweeper.params`, but for those that `words` replace."""
    typed = {key_of(word) for word in words}
    params = config.hydra.sweeper.get("params") or {}
    return [f"{key}={value}" for key, value in params.items() if key not in typed]


def _job(task: Task, config: DictConfig, words: list[str], changed: set[str]) -> Job:
    default = yaml.safe_load(config_text(task.name))["output"]
    unresolved: Any = OmegaConf.to_container(config)
    output = (unresolved | task.arguments.typed).get("output")
    folders = changed & {"run.dir", "sweep.dir"}
    placed = "hydra" if folders or "sweep.subdir" in changed else ""
    if "output" not in task.arguments.typed and "${hydra:" in str(output):
        placed = "config"
    elif folders and (output != default or task.arguments.typed.get("output")):
        raise UsageError(f"output= and hydra.{folders.pop()} both name the folder; give one")
    fixed = frozenset(map(key_of, set(words) - set(swept_words(words))))
    in_turn = config.hydra.launcher._target_.startswith(_BUILT_IN)
    return Job(task, fixed, placed, _chooses(config), in_turn, Path.cwd())


def _sweep_folder(job: Job, config: DictConfig, labelled: bool) -> Path:
    """Return the folder that holds the folders of the runs."""
    if job.placed == "config":
        return SWEEPS
    if job.placed or labelled or job.numbered:
        return Path(job.task.keys(plain(config), "label").output.parent)
    return Path(job.task.command.output_folder(job.task.keys(plain(config))))


def _run_once(job: Job, config: DictConfig) -> int:
    config.hydra.mode = RunMode.RUN
    _name_folders(job, _sweep_folder(job, config, labelled=False))
    if config.hydra.run.dir == ".":  # Hydra's own files go beside the results.
        config.hydra.run.dir = "${lfgnn.sweep_folder:}"
    context, name = _context(config), config.hydra.job.config_name
    context.callbacks.on_run_start(config=config, config_name=name)
    with unwrapped():
        done = run_job(job, config, "hydra.run.dir", None, context)
    context.callbacks.on_run_end(config=config, config_name=name, job_return=done)
    return int(done.return_value.status)


def _sweep(
    job: Job, composer: Composer, config: DictConfig, folder: Path, changed: set[str]
) -> int:
    """Do what Hydra's `multirun` does, but for `config`, which is the first run's.

    Hydra composes it with the default of a swept group, which may lack a key that was overridden.
    """
    config.hydra.mode = RunMode.MULTIRUN
    config.hydra.overrides.hydra = [*composer.hydra_words, "hydra.mode=MULTIRUN"]
    config.hydra.overrides.task = composer.words
    _name_folders(job, folder)
    context, name = _context(config), config.hydra.job.config_name
    keep_record = bool(changed & {"sweep.dir", "output_subdir"})
    notes = () if any(key.startswith("hydra_logging") for key in changed) else ("hydra_plugins",)
    with _tidied(Path(config.hydra.sweep.dir), keep_record), console.showing(*notes), unwrapped():
        context.callbacks.on_multirun_start(config=config, config_name=name)
        try:
            plugins = Plugins.instance()
            sweeper = plugins.instantiate_sweeper(
                config=config, hydra_context=context, task_function=job
            )
            batches = sweeper.sweep(arguments=composer.words)
        except (LfgnnError, HydraException, OSError):
            raise
        except Exception as error:
            if os.environ.get("LFGNN_DEBUG"):
                raise
            raise InputError(f"the sweep stopped: {str(error).strip().splitlines()[0]}") from error
        context.callbacks.on_multirun_end(config=config, config_name=name)
    if job.numbered:
        return 0
    reports = [done.return_value for batch in batches for done in batch]
    for report in reports:
        sys.stdout.write(report.out)
        if report.error:
            console.say(f"error: {report.error}")
    return max(report.status for report in reports)


def _context(config: DictConfig) -> HydraContext:
    return HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))


def _name_folders(job: Job, folder: Path) -> None:
    """Define Hydra's folders by resolvers, so that its grammar never sees a path."""

    def label(*, _root_: DictConfig) -> str:
        return file_name(job.label(_root_.hydra))

    OmegaConf.register_new_resolver("lfgnn.sweep_folder", lambda: str(folder), replace=True)
    OmegaConf.register_new_resolver("lfgnn.label", label, replace=True)


@contextlib.contextmanager
def _tidied(folder: Path, keep_record: bool) -> Iterator[None]:
    """Remove Hydra's record of the sweep, and the folders that it made and nothing filled."""
    if blocker := next(filter(Path.is_file, [folder, *folder.parents]), None):
        raise InputError(f"{blocker} is a file, not a folder; choose another output=")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    before = set(folder.iterdir()) if folder.is_dir() else set()
    try:
        yield
    finally:
        if not keep_record:
            (folder / "multirun.yaml").unlink(missing_ok=True)
        for path in [*(set(folder.glob("*")) - before), *made]:
            with contextlib.suppress(OSError):
                path.rmdir()
