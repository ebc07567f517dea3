"""One run, as Hydra's launcher calls it."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from lfgnn.cli import console
from lfgnn.cli.launching.composer import plain
from lfgnn.cli.task import Task
from lfgnn.errors import InputError, UsageError
from lfgnn.support.failure import explain


def key_of(word: str) -> str:
    """Return the key of an override."""
    return word.partition("=")[0]


@dataclass(frozen=True)
class Report:
    """What a run brings home from the process that it ran in."""

    status: int
    out: str = ""
    error: str = ""


class _Stop(BaseException):
    """Carries an error past Hydra's launcher, which would go on to the next run."""


@dataclass(frozen=True)
class Job:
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

    def label(self, hydra: Any) -> str:
        """Return the swept keys with their values, from the `hydra` node of the run's config."""
        words: Any = OmegaConf.to_container(hydra.overrides.task)
        trial = [f"trial={hydra.job.get('num', 0)}"] if self.numbered else []
        return ",".join([*trial, *(word for word in words if key_of(word) not in self.fixed)])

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

    def _in_turn(self, config: DictConfig) -> Report:
        try:
            return Report(self._run(config)[0])
        except Exception as error:
            raise _Stop from error

    def _apart(self, config: DictConfig) -> Report:
        """A launcher may send what a run prints to a file, so it is handed back instead."""
        with contextlib.redirect_stdout(io.StringIO()) as out:
            try:
                status = self._run(config)[0]
                error = "an input failed; the run's own messages name it" if status else ""
            except Exception as failure:
                status, error = 2 if isinstance(failure, UsageError) else 1, explain(failure)
        label = self.label(HydraConfig.get())
        return Report(status, out.getvalue(), f"{label}: {error}" if label and error else error)

    def _run(self, config: DictConfig) -> tuple[int, float | None]:
        hydra: Any = HydraConfig.get()
        label = self.label(hydra)
        keys = self.task.keys(plain(config), "" if self.placed else label)
        if self.placed == "hydra":
            sweep = hydra.mode == RunMode.MULTIRUN
            output = Path(hydra.sweep.dir, str(hydra.sweep.subdir)) if sweep else hydra.run.dir
            keys = dataclasses.replace(keys, output=Path(output))
        return self.task.run(keys, label)


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """Raise the error that stopped a run in this process as itself."""
    try:
        yield
    except _Stop as stop:
        raise stop.__cause__ from None  # type: ignore[misc]
