"""Describes lfgnn as ../pyproject.toml does, less four dependencies: an extra can only add some."""

import re
import tomllib
from pathlib import Path

from setuptools import setup

LEFT_OUT = {"matplotlib", "tensorboard", "torch", "torch-geometric"}

whole = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
project, layout = whole["project"], whole["tool"]["setuptools"]
entry_points = project["entry-points"] | {"console_scripts": project["scripts"]}

setup(
    name=project["name"],
    version=project["version"],
    description=project["description"],
    license_expression=project["license"],
    python_requires=project["requires-python"],
    install_requires=[
        line for line in project["dependencies"] if re.split(r"[^\w-]", line)[0] not in LEFT_OUT
    ],
    extras_require=project["optional-dependencies"],
    entry_points={
        group: [f"{name} = {target}" for name, target in entries.items()]
        for group, entries in entry_points.items()
    },
    packages=layout["packages"],
    package_dir={
        name: f"../{layout['package-dir'].get(name, name)}" for name in layout["packages"]
    },
    package_data=layout["package-data"],
)
