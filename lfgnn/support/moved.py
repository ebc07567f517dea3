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
    "cli.instances": "cli.compose",
    "cli.render": "cli.commands.render",
    "cli.simulate": "cli.commands.simulate",
    "cli.train": "cli.commands.train",
    "cli.verify": "cli.commands.verify",
    "codec.archive.cells": "codec.archive.entropy.cells",
    "codec.archive.chunks": "codec.archive.entropy.chunks",
    "codec.archive.distribution": "codec.core.distribution",
    "codec.archive.efforts": "codec.archive.fit.efforts",
    "codec.archive.entropy.distribution": "codec.core.distribution",
    "codec.archive.entropy.plain": "codec.core.plain",
    "codec.archive.examples": "codec.fit.examples",
    "codec.archive.features": "codec.archive.predictor.sample_inputs",
    "codec.archive.fit": "codec.archive.fit.fitting",
    "codec.archive.fit.examples": "codec.fit.examples",
    "codec.archive.fit.gradient": "codec.fit.gradient",
    "codec.archive.fit.learner": "codec.fit.learner",
    "codec.archive.fit.least_squares": "codec.fit.least_squares",
    "codec.archive.fit.losses": "codec.fit.losses",
    "codec.archive.fit.noise": "codec.fit.noise",
    "codec.archive.fit.products": "codec.fit.products",
    "codec.archive.fit.rounding": "codec.fit.rounding",
    "codec.archive.fit.schedule": "codec.fit.schedule",
    "codec.archive.fit.soap": "codec.fit.soap",
    "codec.archive.gradient": "codec.fit.gradient",
    "codec.archive.graph": "codec.archive.predictor.causal_graph",
    "codec.archive.layers": "codec.core.dense_layers",
    "codec.archive.learner": "codec.fit.learner",
    "codec.archive.levels": "codec.core.levels",
    "codec.archive.network": "codec.core.network",
    "codec.archive.noise": "codec.fit.noise",
    "codec.archive.plain": "codec.core.plain",
    "codec.archive.predictor.dense_layers": "codec.core.dense_layers",
    "codec.archive.predictor.lanes": "codec.core.lanes",
    "codec.archive.predictor.sample_levels": "codec.core.levels",
    "codec.archive.predictor.sample_network": "codec.core.network",
    "codec.archive.quality": "codec.archive.fit.quality",
    "codec.archive.rans": "codec.archive.entropy.rans",
    "codec.archive.records": "codec.archive.predictor.recorder",
    "codec.archive.refine": "codec.archive.predictor.refining",
    "codec.archive.regression": "codec.fit.least_squares",
    "codec.archive.rounding": "codec.fit.rounding",
    "codec.archive.soap": "codec.fit.soap",
    "codec.archive.start": "codec.archive.fit.start",
    "codec.archive.sweep": "codec.archive.predictor.sweep",
    "codec.archive.tables": "codec.archive.header_tables",
    "codec.archive.tiled_decoder": "codec.core.tiled_decoder",
    "codec.archive.tiles": "codec.core.tiles",
    "codec.encoding": "codec.pipeline.encoding",
    "codec.layered": "codec.sectors",
    "codec.layered.chunks": "codec.sectors.chunks",
    "codec.layered.correction": "codec.sectors.correction",
    "codec.layered.cosines": "codec.sectors.cosines",
    "codec.layered.decoder": "codec.sectors.decoder",
    "codec.layered.encoder": "codec.sectors.encoder",
    "codec.layered.filters": "codec.sectors.filters",
    "codec.layered.fit": "codec.sectors.fit",
    "codec.layered.fit.base": "codec.sectors.fit.base",
    "codec.layered.fit.budget": "codec.sectors.fit.budget",
    "codec.layered.fit.moments": "codec.sectors.fit.moments",
    "codec.layered.fit.partition": "codec.sectors.fit.partition",
    "codec.layered.fit.program": "codec.sectors.fit.program",
    "codec.layered.fit.regression": "codec.sectors.fit.regression",
    "codec.layered.fit.rounds": "codec.sectors.fit.rounds",
    "codec.layered.fit.scales": "codec.sectors.fit.scales",
    "codec.layered.fit.selection": "codec.sectors.fit.selection",
    "codec.layered.fit.writing": "codec.sectors.fit.writing",
    "codec.layered.header": "codec.sectors.header",
    "codec.layered.numbers": "codec.sectors.numbers",
    "codec.layered.planes": "codec.sectors.planes",
    "codec.layered.prediction": "codec.sectors.prediction",
    "codec.layered.sectors": "codec.sectors.sectors",
    "codec.layered.stack": "codec.sectors.stack",
    "codec.layered.terms": "codec.sectors.terms",
    "codec.layered.trellis": "codec.sectors.trellis",
    "codec.lifting.agp": "codec.lifting.paper.agp",
    "codec.lifting.bank": "codec.lifting.paper.filter_cache",
    "codec.lifting.context.inputs": "codec.lifting.context.magnitudes",
    "codec.lifting.density": "codec.lifting.context.density",
    "codec.lifting.disparity": "codec.lifting.base.disparity",
    "codec.lifting.features": "codec.lifting.context.magnitudes",
    "codec.lifting.filters": "codec.lifting.paper.filters",
    "codec.lifting.graph": "codec.lifting.paper.graph",
    "codec.lifting.guides": "codec.lifting.context.guides",
    "codec.lifting.modelled": "codec.lifting.context.modelled",
    "codec.lifting.network": "codec.lifting.context.scale_network",
    "codec.lifting.paper.bank": "codec.lifting.paper.filter_cache",
    "codec.lifting.rangecoder": "codec.core.rangecoder",
    "codec.lifting.records": "codec.lifting.state",
    "codec.lifting.regression": "codec.lifting.context.running_fit",
    "codec.lifting.steering": "codec.lifting.paper.steering",
    "codec.lifting.tables": "codec.lifting.model_tables",
    "codec.lifting.tensor": "codec.lifting.paper.tensor",
    "codec.lifting.transform": "codec.lifting.paper.transform",
    "codec.lifting.trellis": "codec.lifting.context.trellis",
    "codec.lifting.warp": "codec.lifting.base.warp",
    "codec.lifting.waves": "codec.lifting.wavefront",
    "codec.logarithms": "codec.core.logarithms",
    "codec.preparation": "codec.pipeline.preparation",
    "codec.program": "codec.core.program",
    "codec.program.corrector": "codec.core.program.corrector",
    "codec.program.examples": "codec.core.program.examples",
    "codec.program.machine": "codec.core.program.machine",
    "codec.program.steps": "codec.core.program.steps",
    "codec.provenance": "codec.pipeline.provenance",
    "codec.recording": "codec.archive.recording",
    "codec.recording.blocks": "codec.archive.recording.blocks",
    "codec.recording.chunks": "codec.archive.recording.chunks",
    "codec.recording.decoder": "codec.archive.recording.decoder",
    "codec.recording.encoder": "codec.archive.recording.encoder",
    "codec.recording.fit": "codec.archive.recording.fit",
    "codec.recording.fit.edges": "codec.archive.recording.fit.edges",
    "codec.recording.fit.filters": "codec.archive.recording.fit.filters",
    "codec.recording.fit.footage": "codec.archive.recording.fit.footage",
    "codec.recording.fit.lineage": "codec.archive.recording.fit.lineage",
    "codec.recording.fit.planning": "codec.archive.recording.fit.planning",
    "codec.recording.fit.rehearsal": "codec.archive.recording.fit.rehearsal",
    "codec.recording.fit.scenes": "codec.archive.recording.fit.scenes",
    "codec.recording.likeness": "codec.archive.recording.likeness",
    "codec.recording.memory": "codec.archive.recording.memory",
    "codec.recording.noise": "codec.archive.recording.noise",
    "codec.recording.plan": "codec.archive.recording.plan",
    "codec.restoring": "codec.pipeline.restoring",
    "codec.settings": "codec.pipeline.settings",
    "codec.simd": "support.simd",
    "codec.stream.track": "codec.stream.pages.track",
    "codec.table_checks": "codec.core.table_checks",
    "codec.targets": "codec.pipeline.targets",
    "codec.vectors": "support.vectors",
    "evaluation.anchors": "evaluation.methods.anchors",
    "evaluation.clip": "evaluation.methods.clip",
    "evaluation.ffmpeg": "evaluation.methods.ffmpeg",
    "evaluation.lossless": "evaluation.methods.lossless",
    "evaluation.method": "evaluation.methods.method",
    "evaluation.methods.balancing": "evaluation.methods.anchors",
    "evaluation.methods.estimated": "evaluation.methods.trained",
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
    "nn.archive_network": "nn.archive.layers",
    "nn.archive_refiner": "nn.archive.refiner",
    "nn.blocks": "nn.exact.blocks",
    "nn.codec": "nn.exact.codec",
    "nn.context.stages": "nn.context.features",
    "nn.density": "nn.context.density",
    "nn.export.searches": "nn.exact.searches",
    "nn.exported": "nn.exact.searches",
    "nn.features": "nn.context.features",
    "nn.filters": "nn.paper.filters",
    "nn.gmrf": "nn.paper.gmrf",
    "nn.graphs": "nn.exact.graphs",
    "nn.guides": "nn.context.guides",
    "nn.integer_design": "nn.exact.integer_design",
    "nn.lifting": "nn.exact.lifting",
    "nn.network": "nn.context.network",
    "nn.pattern": "nn.exact.pattern",
    "nn.rate": "nn.exact.rate",
    "nn.regression": "nn.context.regression",
    "nn.steering": "nn.exact.steering",
    "nn.structure": "nn.exact.structure",
    "optics.calibration.phases": "optics.calibration.gridfit",
    "optics.calibration.planes": "optics.calibration.gridfit",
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
    "optics.refocus": "optics.rendering.slicing",
    "optics.render": "optics.rendering.render",
    "optics.rendering.linearising": "optics.rendering.scale",
    "optics.rendering.refocus": "optics.rendering.slicing",
    "optics.rendering.subimages": "optics.rendering.slicing",
    "optics.resample": "optics.rendering.resample",
    "optics.scenes": "optics.simulation.scenes",
    "optics.shading": "optics.rendering.shading",
    "optics.simulator": "optics.simulation.simulator",
    "optics.slicing": "optics.rendering.slicing",
    "optics.spectrum": "optics.calibration.spectrum",
    "optics.textures": "optics.simulation.textures",
    "optics.tiles": "optics.calibration.gridfit",
    "optics.tone": "optics.rendering.tone",
    "optics.view_demosaic": "optics.rendering.view_demosaic",
    "optics.viewmap": "optics.geometry.viewmap",
    "optics.waves": "optics.calibration.waves",
    "output": "support.output",
    "parallel": "support.parallel",
    "spelling": "support.spelling",
    "subject": "viewer.subject",
    "training.archive_check": "training.export_check",
    "training.archive_optimizer": "training.descent",
    "training.network.archive_ground": "training.network.archive_adapter",
    "training.network.ground": "training.network.adapter",
    "training.network.grounds": "training.network.recipe",
    "training.network.lifting_ground": "training.network.lifting_adapter",
    "training.network.sector_ground": "training.network.sector_adapter",
    "training.network.student": "training.network.trainer",
    "viewer.web.facts": "viewer.web.page",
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
