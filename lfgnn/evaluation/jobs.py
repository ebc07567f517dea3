"""One codec at one quality on one scene: measured once, then kept in the cache."""

import base64
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.evaluation.cache import write_shared
from lfgnn.evaluation.methods.method import Method, NotRun, Outcome
from lfgnn.evaluation.metrics import mean_psnr, psnr
from lfgnn.evaluation.scene import Scene, StoredScene
from lfgnn.io.view_layouts import png_bytes

Record = dict[str, Any]
"""It holds a `Point`'s measured fields and its `crop`, or only the `cause` of not being run."""


@dataclass(frozen=True, eq=False)
class Job:
    """A point to measure, and the file that keeps its record."""

    image: str
    scene: StoredScene
    method: Method
    qp: float | None
    file: Path

    def __str__(self) -> str:
        quality = "lossless" if self.qp is None else f"qp={self.qp:g}"
        return f"{self.image}, {self.method.name}, {quality}"

    def cached(self) -> Record | None:
        """Return the record of an earlier run, if it is whole."""
        try:
            return dict(json.loads(self.file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None


def run_job(job: Job, threads: int) -> Record:
    """Measure `job` and keep the record."""
    scene = job.scene.load()
    try:
        outcome = job.method.code(scene, job.qp, threads)
    except NotRun as error:
        return {"cause": str(error)}
    record = _cost(scene, outcome) | _quality(scene, outcome, job.qp is None)
    record |= {"threads": threads, "domain": scene.frame.domain}
    write_shared(job.file, json.dumps(record).encode())
    return record


def crop_text(scene: Scene, central: np.ndarray) -> str:
    """Return the crop of a central view, as a PNG in base 64."""
    return base64.b64encode(png_bytes(scene.crop(central))).decode()


def _cost(scene: Scene, outcome: Outcome) -> Record:
    needs = outcome.needs or [len(scene.raster.lattice.views) - 1]
    return {
        "bytes": outcome.size,
        "bps": 8 * outcome.size / scene.frame.samples.size,
        "bpp": 8 * outcome.size / scene.view_pixels,
        "encode_seconds": round(outcome.seconds[0], 3),
        "decode_seconds": round(outcome.seconds[1], 3),
        "worst_needs": max(needs),
        "mean_needs": sum(needs) / len(needs),
        "malvar_needs": outcome.malvar_needs,
        "note": outcome.note,
    }


def _quality(scene: Scene, outcome: Outcome, lossless: bool) -> Record:
    frame, mosaic_psnr = scene.frame, None
    if outcome.mosaic is not None:
        mosaic_psnr = psnr(frame.samples, outcome.mosaic, frame.bits)
    if lossless:
        if mosaic_psnr != np.inf:
            raise InputError("lossless coding changed a sample")
        return {"psnr": np.inf, "mosaic_psnr": np.inf, "crop": None}
    coded = list(outcome.coded or range(len(scene.order)))
    views, central = _decoded_views(scene, outcome), scene.order.index((0, 0))
    return {
        "psnr": mean_psnr([scene.reference[at] for at in coded], views, frame.bits),
        "mosaic_psnr": mosaic_psnr,
        "crop": crop_text(scene, views[coded.index(central)]) if central in coded else None,
    }


def _decoded_views(scene: Scene, outcome: Outcome) -> np.ndarray:
    if outcome.views is not None:
        return outcome.views
    if outcome.image is not None:
        return scene.views_of(outcome.image, scene.order)
    assert outcome.mosaic is not None
    return scene.render(outcome.mosaic, scene.order)
