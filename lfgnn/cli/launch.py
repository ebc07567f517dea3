"""Runs a command whose config needs Hydra. `train` and `eval` sweep through Hydra's own plugins."""

import contextlib
import dataclasses
import io
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from lfgnn.cli import console, hydra_keys
from lfgnn.cli.compose import config_text
from lfgnn.cli.composer import Composer, composing, plain, points, swept_words
from lfgnn.cli.task import SWEEPS, Task, file_name
from lfgnn.errors import InputError, LfgnnError, UsageError
from lfgnn.support.failure import explain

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
        configs = {label: plain(composer.whole(point)) for label, point in runs.items()}
        if options.get("--cfg") == "hydra":
            print(OmegaConf.to_yaml({"hydra": first.hydra}), end="")
            return 0
        if "--cfg" in options:
            return task.show(list(configs.values()))
        keys = {label: task.keys(config, label) for label, config in configs.items()}
        if task.name not in hydra_keys.LAUNCHED or not (sweeping or changed):
            return max(task.run(one, label)[0] for label, one in keys.items())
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
    """Whether the sweeper is a plugin, which picks its own points and may read their figures."""
    return not config.hydra.sweeper._target_.startswith(_BUILT_IN)


def _params(config: DictConfig, words: list[str]) -> list[str]:
    """The overrides in `hydra.sweeper.params`, but for those that `words` replace."""
    typed = {_key(word) for word in words}
    params = config.hydra.sweeper.get("params") or {}
    return [f"{key}={value}" for key, value in params.items() if key not in typed]


def _key(word: str) -> str:
    return word.partition("=")[0]


@dataclass(frozen=True)
class _Report:
    """What a run brings home from the process that it ran in."""

    status: int
    out: str = ""
    error: str = ""


class _Stop(BaseException):
    """Carries an error past Hydra's launcher, which would go on to the next run."""


@dataclass(frozen=True)
class _Job:
    """The function that Hydra calls for each run, in this process or in another."""

    task: Task
    fixed: frozenset[str]
    """The keys that were given one value, and so are no part of a run's label."""
    placed: str
    """Who names a run's folder: `hydra`, a `config` that asks Hydra for it, or else lfgnn."""
    numbered: bool
    """Whether the sweeper is a plugin. It may try a point twice, and it wants the run's figure."""
    in_turn: bool
    """Whether the runs happen in this process, one after another."""
    folder: Path

    def label(self, hydra: DictConfig) -> str:
        words: Any = OmegaConf.to_container(hydra.overrides.task)
        trial = [f"trial={hydra.job.get('num', 0)}"] if self.numbered else []
        return ",".join([*trial, *(word for word in words if _key(word) not in self.fixed)])

    def __call__(self, config: DictConfig) -> Any:
        with contextlib.chdir(self.folder), console.logging_to_stderr():
            if self.numbered:
                return self._figure(config)
            return self._in_turn(config) if self.in_turn else self._apart(config)

    def _figure(self, config: DictConfig) -> float | None:
        status, figure = self._run(config)
        if status:
            raise InputError(f"the run {self.label(HydraConfig.get())} failed")
        return figure

    def _in_turn(self, config: DictConfig) -> _Report:
        try:
            return _Report(self._run(config)[0])
        except Exception as error:
            raise _Stop from error

    def _apart(self, config: DictConfig) -> _Report:
        """A launcher may send what a run prints to a file, so it is handed back instead."""
        with contextlib.redirect_stdout(io.StringIO()) as out:
            try:
                status = self._run(config)[0]
                error = "an input failed; the run's own messages name it" if status else ""
            except Exception as failure:
                status, error = 2 if isinstance(failure, UsageError) else 1, explain(failure)
        label = self.label(HydraConfig.get())
        return _Report(status, out.getvalue(), f"{label}: {error}" if label and error else error)

    def _run(self, config: DictConfig) -> tuple[int, float | None]:
        hydra: Any = HydraConfig.get()
        label = self.label(hydra)
        keys = self.task.keys(plain(config), "" if self.placed else label)
        if self.placed == "hydra":
            sweep = hydra.mode == RunMode.MULTIRUN
            output = Path(hydra.sweep.dir, str(hydra.sweep.subdir)) if sweep else hydra.run.dir
            keys = dataclasses.replace(keys, output=Path(output))
        return self.task.run(keys, label)


def _job(task: Task, config: DictConfig, words: list[str], changed: set[str]) -> _Job:
    default = yaml.safe_load(config_text(task.name))["output"]
    unresolved: Any = OmegaConf.to_container(config)
    output = (unresolved | task.arguments.typed).get("output")
    folders = changed & {"run.dir", "sweep.dir"}
    placed = "hydra" if folders or "sweep.subdir" in changed else ""
    if "output" not in task.arguments.typed and "${hydra:" in str(output):
        placed = "config"
    elif folders and (output != default or task.arguments.typed.get("output")):
        raise UsageError(f"output= and hydra.{folders.pop()} both name the folder; give one")
    fixed = frozenset(map(_key, set(words) - set(swept_words(words))))
    in_turn = config.hydra.launcher._target_.startswith(_BUILT_IN)
    return _Job(task, fixed, placed, _chooses(config), in_turn, Path.cwd())


def _sweep_folder(job: _Job, config: DictConfig, labelled: bool) -> Path:
    """The folder that holds the folders of the runs."""
    if job.placed == "config":
        return SWEEPS
    if job.placed or labelled or job.numbered:
        return Path(job.task.keys(plain(config), "label").output.parent)
    return Path(job.task.command.output_folder(job.task.keys(plain(config))))


def _run_once(job: _Job, config: DictConfig) -> int:
    config.hydra.mode = RunMode.RUN
    _name_folders(job, _sweep_folder(job, config, labelled=False))
    if config.hydra.run.dir == ".":  # Hydra's own files go beside the results.
        config.hydra.run.dir = "${lfgnn.sweep_folder:}"
    context, name = _context(config), config.hydra.job.config_name
    context.callbacks.on_run_start(config=config, config_name=name)
    with _unwrapped():
        done = run_job(job, config, "hydra.run.dir", None, context)
    context.callbacks.on_run_end(config=config, config_name=name, job_return=done)
    return int(done.return_value.status)


def _sweep(
    job: _Job, composer: Composer, config: DictConfig, folder: Path, changed: set[str]
) -> int:
    """As Hydra's `multirun`, but for `config`, which is the first run's.

    Hydra composes it with the default of a swept group, which may lack a key that was overridden.
    """
    config.hydra.mode = RunMode.MULTIRUN
    config.hydra.overrides.hydra = [*composer.hydra_words, "hydra.mode=MULTIRUN"]
    config.hydra.overrides.task = composer.words
    _name_folders(job, folder)
    context, name = _context(config), config.hydra.job.config_name
    keep_record = bool(changed & {"sweep.dir", "output_subdir"})
    notes = () if any(key.startswith("hydra_logging") for key in changed) else ("hydra_plugins",)
    with _tidied(Path(config.hydra.sweep.dir), keep_record), console.showing(*notes), _unwrapped():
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


def _name_folders(job: _Job, folder: Path) -> None:
    """Define Hydra's folders by resolvers, so that its grammar never sees a path."""

    def label(*, _root_: DictConfig) -> str:
        return file_name(job.label(_root_.hydra))

    OmegaConf.register_new_resolver("lfgnn.sweep_folder", lambda: str(folder), replace=True)
    OmegaConf.register_new_resolver("lfgnn.label", label, replace=True)


@contextlib.contextmanager
def _unwrapped() -> Iterator[None]:
    try:
        yield
    except _Stop as stop:
        raise stop.__cause__ from None  # type: ignore[misc]


@contextlib.contextmanager
def _tidied(folder: Path, keep_record: bool) -> Iterator[None]:
    """Takes away Hydra's record of the sweep, and the folders that it made and nothing filled."""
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
