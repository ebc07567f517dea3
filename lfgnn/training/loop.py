"""The training loop that every codec shares: seeds, checkpoints, TensorBoard and the export."""

import contextlib
import io
import logging
import os
import pickle
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from lfgnn.codec.engine import Tables
from lfgnn.codec.model import Model, add_tables
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.support.output import write_bytes
from lfgnn.support.parallel import Progress
from lfgnn.training.descent import DivergenceCheck, DivergenceError, descend
from lfgnn.training.recipe import Mosaic, Recipe

MODEL, CHECKPOINT = "model.pt", "checkpoint.pt"
_REPORTS = 4
_POINTS = 200
"""How many means of each scalar TensorBoard gets."""
_MOST_WAITING = 20
_UNREADABLE = pickle.UnpicklingError, RuntimeError, KeyError, EOFError, TypeError


@dataclass(frozen=True)
class Run:
    """One training run. A checkpoint resumes only the run that it came from."""

    codec: str
    steps: int
    seed: int = 0
    checkpoint_every: int = 200
    description: str = ""
    """Whatever else sets the run apart, such as its config. The model keeps it."""


def pick_device(name: str) -> torch.device:
    """Return the device `name`, where `auto` is CUDA, or else MPS, or else the CPU."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if name == "auto":
        name = next((kind for kind, here in present.items() if here), "cpu")
    if not present.get(name.partition(":")[0], name == "cpu"):
        raise UsageError(f"device={name} is not available here; use auto, or cpu")
    return torch.device(name)


def load_weights(path: Path, module: torch.nn.Module) -> dict[str, Any]:
    """Give `module` the weights in a model or a checkpoint. No code is unpickled."""
    try:
        saved = torch.load(path / MODEL if path.is_dir() else path, "cpu", weights_only=True)
        module.load_state_dict(saved["module"])
    except _UNREADABLE as error:
        raise InputError(f"{path} holds no weights that fit this codec's modules") from error
    return dict(saved)


def forget_run(output: Path, run: Run | None = None) -> None:
    """Remove an earlier run's checkpoint and events. Its model stays until a new one is whole.

    Slurm repeats the command of a job that it requeues. Such a job keeps its own `run`.
    """
    if run and os.environ.get("SLURM_RESTART_COUNT", "0") != "0":
        with contextlib.suppress(OSError, *_UNREADABLE):
            if torch.load(output / CHECKPOINT, "cpu", weights_only=True)["run"] == vars(run):
                return
    for path in (output / CHECKPOINT, *output.glob("events.out.tfevents.*")):
        path.unlink(missing_ok=True)


def train(
    recipe: Recipe,
    mosaics: Sequence[Mosaic],
    run: Run,
    output: Path,
    device: torch.device,
    progress: Progress | None = None,
) -> dict[str, float]:
    """Write `model.pt` and TensorBoard events into `output`. Gives the last scalars."""
    recipe.module.to(device)
    _seed(run, 0)
    with _repeatable(device):
        recipe.prepare(mosaics, device, run.seed)
        optimizer = recipe.optimizer()
        rates = [group["lr"] for group in optimizer.param_groups]
        first = _resume(output / CHECKPOINT, run, recipe, optimizer)
        with SummaryWriter(output, purge_step=first + 1 if first else None) as writer:
            log = _Log(writer, run.steps)
            for step in range(first, run.steps):
                share, random, done = step / run.steps, _seed(run, step + 1), step + 1
                with _tables_in_range(done):
                    if step % run.checkpoint_every == 0:
                        if step > first:
                            log.fetch()
                            _save_checkpoint(output / CHECKPOINT, run, step, recipe, optimizer)
                        recipe.refresh(share, random)
                    for group, rate in zip(optimizer.param_groups, rates, strict=True):
                        group["lr"] = rate * recipe.rate_factor(share)
                    log.add(done, *_descend(recipe, optimizer, share, random))
                    if done % max(run.steps // _REPORTS, 100) == 0 and done < run.steps:
                        recipe.report(writer, done)
                if progress:
                    progress(done, run.steps)
            with _tables_in_range(run.steps):
                _save_model(output / MODEL, run, recipe)
            (output / CHECKPOINT).unlink(missing_ok=True)
            recipe.report(writer, run.steps)
    return log.last


@contextlib.contextmanager
def _repeatable(device: torch.device) -> Iterator[None]:
    """On CUDA, scatter sums add in any order unless torch is told to be deterministic."""
    switch = device.type == "cuda" and not torch.are_deterministic_algorithms_enabled()
    if switch:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        if switch:
            torch.use_deterministic_algorithms(False)


@contextlib.contextmanager
def _tables_in_range(step: int) -> Iterator[None]:
    """A recipe's tables fit the format when it is built, so only training can have spoilt them."""
    try:
        yield
    except StreamError as error:
        raise DivergenceError(step, f"the weights no longer fit the codec ({error})") from error


def _seed(run: Run, step: int) -> np.random.Generator:
    random = np.random.default_rng([run.seed, step])
    # Seeding devices that are not there would take as long as a small step.
    seed = (
        torch.manual_seed
        if torch.accelerator.is_available()
        else torch.default_generator.manual_seed
    )
    seed(int(random.integers(1 << 62)))
    return random


def _descend(
    recipe: Recipe, optimizer: torch.optim.Optimizer, share: float, random: np.random.Generator
) -> tuple[Mapping[str, torch.Tensor], torch.Tensor]:
    """Take one step, and return the recipe's scalars and the norm of the gradient."""
    optimizer.zero_grad()
    scalars = recipe.step(share, random)
    loss = scalars["loss"]
    if not loss.requires_grad:
        return scalars, torch.zeros_like(loss)
    return scalars, descend(loss, recipe.module.parameters(), optimizer, 5.0)


class _Log:
    """Writes the means of scalars over some steps. They wait on the device until then."""

    def __init__(self, writer: SummaryWriter, steps: int) -> None:
        self.writer, self.steps, self.check = writer, steps, DivergenceCheck()
        self.last: dict[str, float] = {}
        self._waiting: list[tuple[int, list[str], torch.Tensor]] = []
        self._values: dict[str, list[float]] = defaultdict(list)

    def add(self, step: int, scalars: Mapping[str, torch.Tensor], norm: torch.Tensor) -> None:
        row = torch.stack([x.detach().reshape(()).to(norm) for x in (norm, *scalars.values())])
        self._waiting.append((step, list(scalars), row))
        due = step % -(-self.steps // _POINTS) == 0 or step == self.steps
        if due or len(self._waiting) >= _MOST_WAITING:
            self.fetch()
        if due:
            self.last = {name: float(np.mean(values)) for name, values in self._values.items()}
            for name, value in self.last.items():
                self.writer.add_scalar(name, value, step)
            self._values.clear()

    def fetch(self) -> None:
        """Bring the waiting scalars to the host, all at once, and look for divergence."""
        if not self._waiting:
            return
        numbers = iter(torch.cat([row for _, _, row in self._waiting]).cpu().tolist())
        for step, names, _ in self._waiting:
            norm, scalars = next(numbers), {name: next(numbers) for name in names}
            self.check.add(step, scalars["loss"], norm, last=step == self.steps)
            for name, value in scalars.items():
                self._values[name].append(value)
        self._waiting.clear()


def write_model(path: Path, run: Run, module: torch.nn.Module, tables: Tables) -> None:
    """Write a `model.pt`, which holds the weights of `module` and its exported `tables`."""
    write_bytes(path, add_tables(_serialised(run, module), Model(run.codec, tables)), True)


def _serialised(run: Run, module: torch.nn.Module, **more: Any) -> bytes:
    weights = {name: value.cpu() for name, value in module.state_dict().items()}
    torch.save({"run": vars(run), "module": weights, **more}, saved := io.BytesIO())
    return saved.getvalue()


def _save_model(path: Path, run: Run, recipe: Recipe) -> None:
    for name, parameter in recipe.module.named_parameters():
        if not parameter.isfinite().all():
            raise DivergenceError(run.steps, f"{name} is not finite")
    write_model(path, run, recipe.module, recipe.export())


def _save_checkpoint(
    path: Path, run: Run, step: int, recipe: Recipe, optimizer: torch.optim.Optimizer
) -> None:
    data = _serialised(run, recipe.module, step=step, optimizer=optimizer.state_dict())
    write_bytes(path, data, overwrite=True)


def _resume(path: Path, run: Run, recipe: Recipe, optimizer: torch.optim.Optimizer) -> int:
    """Restore a checkpoint, if there is one, and return the steps that it has done."""
    if not path.exists():
        return 0
    saved = load_weights(path, recipe.module)
    if saved.get("run") != vars(run):
        raise InputError(
            f"{path} belongs to a run with other settings; repeat those to resume it, "
            "choose another output=, or add overwrite=true"
        )
    optimizer.load_state_dict(saved["optimizer"])
    logging.getLogger(__name__).info("resuming from step %d of %d", saved["step"], run.steps)
    return int(saved["step"])
