"""A command with the paths that were typed: what each run of a sweep has in common."""

import dataclasses
import importlib
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from lfgnn.cli import console
from lfgnn.cli.arguments import Arguments
from lfgnn.cli.compose import Config
from lfgnn.cli.keys import Writing, build
from lfgnn.support.parallel import limited

SWEEPS = Path("multirun")
"""Where a sweep goes that is given no output."""


@dataclass(frozen=True)
class Task:
    """It is pickled to reach the processes of a Hydra launcher."""

    name: str
    arguments: Arguments

    @property
    def command(self) -> Any:
        return importlib.import_module(f"lfgnn.cli.commands.{self.name}")

    def show(self, configs: list[Config]) -> int:
        """Print the configs as the runs would get them."""
        whole = [config | self.arguments.typed for config in configs]
        print(yaml.safe_dump_all(whole, sort_keys=False, allow_unicode=True), end="")
        return 0

    def keys(self, config: Config, label: str = "") -> Any:
        """Check the keys. Each run of a sweep gets an output of its own, named after `label`."""
        config = config | self.arguments.typed
        keys = build(self.command.Keys, config)
        if re.search("'_target_': (?!None)", str(config)) and str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))  # A researcher's own modules.
        if not isinstance(keys, Writing):
            return keys
        output = keys.output
        folder = bool(output and (output.is_dir() or config["output"].endswith(("/", os.sep))))
        if label and output and output.suffix and not folder:
            output = output.with_suffix(f".{file_name(label)}{output.suffix}")
        elif label:
            output, folder = (output or SWEEPS) / file_name(label), True
        keys = dataclasses.replace(keys, output=output)
        keys.into_folder = folder
        return keys

    def run(self, keys: Any, label: str = "") -> tuple[int, float | None]:
        """Do one run. Return its exit status, and the figure that a sweeper may minimise."""
        if label:
            console.say(f"sweep: {label}")
        with limited(keys.threads):
            if hasattr(self.command, "objective"):
                return 0, self.command.objective(self.arguments.paths, keys)
            return self.command.run(self.arguments.paths, keys) or 0, None


def file_name(label: str) -> str:
    """Return a run's label, without the characters that a file's name should not hold."""
    return re.sub(r"[^\w=,.+-]", "_", label)
