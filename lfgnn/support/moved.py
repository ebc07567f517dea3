"""Keeps every module path of an earlier release importable, from one table."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

MOVED = {
    "cli.calibrate": "cli.commands.calibrate",
    "cli.decode": "cli.commands.decode",
    "cli.encode": "cli.commands.encode",
    "cli.eval": "cli.commands.eval",
    "cli.info": "cli.commands.info",
    "cli.render": "cli.commands.render",
    "cli.simulate": "cli.commands.simulate",
    "cli.train": "cli.commands.train",
    "cli.verify": "cli.commands.verify",
    "codec.archive.cells": "codec.archive.entropy.cells",
    "codec.archive.chunks": "codec.archive.entropy.chunks",
    "codec.archive.distribution": "codec.archive.entropy.distribution",
    "codec.archive.efforts": "codec.archive.fit.efforts",
    "codec.archive.examples": "codec.archive.fit.examples",
    "codec.archive.features": "codec.archive.predictor.sample_inputs",
    "codec.archive.fit": "codec.archive.fit.fitting",
    "codec.archive.gradient": "codec.archive.fit.gradient",
    "codec.archive.graph": "codec.archive.predictor.causal_graph",
    "codec.archive.layers": "codec.archive.predictor.dense_layers",
    "codec.archive.learner": "codec.archive.fit.learner",
    "codec.archive.levels": "codec.archive.predictor.sample_levels",
    "codec.archive.network": "codec.archive.predictor.sample_network",
    "codec.archive.noise": "codec.archive.fit.noise",
    "codec.archive.plain": "codec.archive.entropy.plain",
    "codec.archive.quality": "codec.archive.fit.quality",
    "codec.archive.rans": "codec.archive.entropy.rans",
    "codec.archive.records": "codec.archive.predictor.recorder",
    "codec.archive.refine": "codec.archive.predictor.refining",
    "codec.archive.regression": "codec.archive.fit.least_squares",
    "codec.archive.rounding": "codec.archive.fit.rounding",
    "codec.archive.soap": "codec.archive.fit.soap",
    "codec.archive.start": "codec.archive.fit.start",
    "codec.archive.sweep": "codec.archive.predictor.sweep",
    "codec.archive.tables": "codec.archive.header_tables",
    "codec.encoding": "codec.pipeline.encoding",
    "codec.lifting.agp": "codec.lifting.paper.agp",
    "codec.lifting.bank": "codec.lifting.paper.bank",
    "codec.lifting.base": "codec.lifting.base.layer",
    "codec.lifting.density": "codec.lifting.context.density",
    "codec.lifting.disparity": "codec.lifting.base.disparity",
    "codec.lifting.features": "codec.lifting.context.magnitudes",
    "codec.lifting.filters": "codec.lifting.paper.filters",
    "codec.lifting.graph": "codec.lifting.paper.graph",
    "codec.lifting.guides": "codec.lifting.context.guides",
    "codec.lifting.modelled": "codec.lifting.context.modelled",
    "codec.lifting.network": "codec.lifting.context.scale_network",
    "codec.lifting.records": "codec.lifting.state",
    "codec.lifting.regression": "codec.lifting.context.running_fit",
    "codec.lifting.steering": "codec.lifting.paper.steering",
    "codec.lifting.tables": "codec.lifting.model_tables",
    "codec.lifting.tensor": "codec.lifting.paper.tensor",
    "codec.lifting.transform": "codec.lifting.paper.transform",
    "codec.lifting.trellis": "codec.lifting.context.trellis",
    "codec.lifting.warp": "codec.lifting.base.warp",
    "codec.lifting.waves": "codec.lifting.wavefront",
    "codec.preparation": "codec.pipeline.preparation",
    "codec.provenance": "codec.pipeline.provenance",
    "codec.restoring": "codec.pipeline.restoring",
    "codec.settings": "codec.pipeline.settings",
    "codec.simd": "support.simd",
    "codec.stream.track": "codec.stream.pages.track",
    "codec.targets": "codec.pipeline.targets",
    "codec.vectors": "support.vectors",
    "evaluation.anchors": "evaluation.methods.anchors",
    "evaluation.clip": "evaluation.methods.clip",
    "evaluation.ffmpeg": "evaluation.methods.ffmpeg",
    "evaluation.lossless": "evaluation.methods.lossless",
    "evaluation.method": "evaluation.methods.method",
    "evaluation.ours": "evaluation.methods.ours",
    "evaluation.plots": "evaluation.reporting.plots",
    "evaluation.programs": "evaluation.methods.programs",
    "evaluation.report": "evaluation.reporting.report",
    "evaluation.tables": "evaluation.reporting.tables",
    "failure": "support.failure",
    "io.bundles": "io.lytro.bundles",
    "io.container": "io.lytro.container",
    "io.dng": "io.images.dng",
    "io.lytro_writer": "io.lytro.writer",
    "io.metadata": "io.lytro.metadata",
    "io.npy": "io.images.npy",
    "io.packing": "io.lytro.packing",
    "io.pictures": "io.images.pictures",
    "io.raw": "io.lytro.raw",
    "io.sections": "io.lytro.sections",
    "io.tiff": "io.images.tiff",
    "jit": "support.jit",
    "nn.archive": "nn.archive.predictor",
    "nn.archive_network": "nn.archive.layers",
    "nn.archive_refiner": "nn.archive.refiner",
    "nn.context": "nn.context.model",
    "nn.density": "nn.context.density",
    "nn.exported": "nn.export.searches",
    "nn.features": "nn.context.features",
    "nn.guides": "nn.context.guides",
    "nn.network": "nn.context.network",
    "nn.regression": "nn.context.regression",
    "optics.calibration": "optics.calibration.finding",
    "optics.catseye": "optics.calibration.catseye",
    "optics.demosaic": "optics.rendering.demosaic",
    "optics.develop": "optics.rendering.develop",
    "optics.grid": "optics.geometry.grid",
    "optics.gridfile": "optics.geometry.gridfile",
    "optics.gridfit": "optics.calibration.gridfit",
    "optics.lattice": "optics.geometry.lattice",
    "optics.levels": "optics.statistics",
    "optics.offsets": "optics.geometry.offsets",
    "optics.overlay": "optics.calibration.overlay",
    "optics.patches": "optics.calibration.patches",
    "optics.raster": "optics.geometry.raster",
    "optics.refocus": "optics.rendering.refocus",
    "optics.render": "optics.rendering.render",
    "optics.resample": "optics.rendering.resample",
    "optics.scenes": "optics.simulation.scenes",
    "optics.shading": "optics.rendering.shading",
    "optics.simulator": "optics.simulation.simulator",
    "optics.slicing": "optics.rendering.slicing",
    "optics.spectrum": "optics.calibration.spectrum",
    "optics.textures": "optics.simulation.textures",
    "optics.tiles": "optics.calibration.phases",
    "optics.tone": "optics.rendering.tone",
    "optics.view_demosaic": "optics.rendering.view_demosaic",
    "optics.viewmap": "optics.geometry.viewmap",
    "optics.waves": "optics.calibration.waves",
    "output": "support.output",
    "parallel": "support.parallel",
    "spelling": "support.spelling",
    "subject": "viewer.subject",
    "views": "viewer.pictures",
}
"""Below `lfgnn`: a released path, and the module that has its names now."""

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf/__init__.py").is_file() else _PACKAGE.parent / "conf"
"""Hydra's configs: inside the package once it is installed, and at the top of a checkout."""


def names_of(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that was a single module once."""

    def attribute(name: str) -> Any:
        is_module = (_PACKAGE.parent.joinpath(*package.split(".")) / f"{name}.py").is_file()
        if is_module or name.startswith("__"):
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(_present(package), name)

    return attribute


def _present(name: str) -> ModuleType:
    return importlib.import_module(f"lfgnn.{MOVED[name.removeprefix('lfgnn.')]}")


class _Importer:
    """Answers the import of an old path with the present module itself, not with a copy."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        top, _, rest = name.partition(".")
        if name == "lfgnn.conf":
            from importlib.util import spec_from_file_location

            return spec_from_file_location(name, CONF / "__init__.py")
        if top != "lfgnn" or rest not in MOVED or MOVED[rest].startswith(f"{rest}."):
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """A blank module will do, as `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _present(module.__name__)


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.insert(0, _Importer())
