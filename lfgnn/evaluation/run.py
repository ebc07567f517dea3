"""Runs an experiment on some frames: plans its points, and measures those that are not cached."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path

from lfgnn.collection.runner import Failure, run_jobs
from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.experiment import Experiment, Qualities
from lfgnn.evaluation.jobs import Job, Record, crop_text, run_job
from lfgnn.evaluation.methods.anchors import AnchorCodec
from lfgnn.evaluation.methods.lossless import PEERS, LosslessPeer
from lfgnn.evaluation.methods.method import Method, NotRun
from lfgnn.evaluation.points import Gap, Point
from lfgnn.evaluation.scene import Form, StoredScene, store_scenes
from lfgnn.io.formats import NotRawError
from lfgnn.support.parallel import Progress
from lfgnn.viewer.subject import Hints

CACHE = "cache"
"""This folder, inside the output, keeps scenes and finished points."""
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """A codec, and the points to measure of it."""

    method: Method
    lossy: Qualities
    lossless: bool = False

    def qps(self, bits: int) -> list[float | None]:
        """Return the QPs for a frame of this depth. None stands for lossless coding."""
        return [*dict.fromkeys(map(float, self.lossy.at(bits))), *[None] * self.lossless]


_Present = tuple[Entry, str]
"""This pairs an entry whose codec can run with that codec's identity."""


@dataclass(frozen=True)
class Input:
    """A file to evaluate."""

    name: str
    path: Path
    found: bool = False
    """A file that was found in a folder is skipped if it is no light field."""

    def __str__(self) -> str:
        return self.name


@dataclass
class Results:
    """All that a run found."""

    points: list[Point] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    crops: dict[Point, str] = field(default_factory=dict)
    originals: dict[str, str] = field(default_factory=dict)
    """Each image has one uncoded crop."""
    sizes: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The lossy points of each image have so many samples, and so many pixels in their views."""
    unusable: dict[Input, str] = field(default_factory=dict)
    """These inputs failed as a whole, each for the cause given."""
    external: str = ""
    """Some of the points were not measured here, but read from the file of this name."""
    measured: int = 0
    """So many of the points are new."""


def entries(
    experiment: Experiment, ours: Sequence[Method], programs: Mapping[str, Path | None]
) -> list[Entry]:
    """Return every codec of the comparison. `programs` tells where VVenC, VTM and HM are."""
    listed = [Entry(codec, experiment, experiment.lossless) for codec in ours]
    for name, anchor in experiment.anchors.items():
        listed.append(Entry(AnchorCodec(name, anchor, programs.get(anchor.program)), anchor))
    efforts = experiment.jpeg_xl_efforts
    peers = [LosslessPeer("jpeg_xl", e, further=at > 0) for at, e in enumerate(efforts)]
    peers += [LosslessPeer(name, 0) for name in PEERS if name != "jpeg_xl"]
    return listed + [Entry(peer, Qualities(qps=[]), True) for peer in peers if experiment.lossless]


def evaluate(
    inputs: Sequence[Input],
    codecs: Sequence[Entry],
    hints: Hints,
    form: Form,
    output: Path,
    threads: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Measure `codecs` on `inputs`: lossy points in `form`, and lossless ones as captured."""
    results, cache = Results(), output.absolute() / CACHE
    store = partial(_store, hints, [form, Form()], cache / "scenes")
    stored = dict(run_jobs(store, inputs, threads, cluster))
    present, absent = _by_availability(codecs)
    jobs: list[Job] = []
    for one in inputs:
        scenes = stored[one]
        if isinstance(scenes, Failure):
            results.unusable[one] = scenes.cause
        elif scenes:
            scene = scenes[form].load()
            central = scene.render(scene.frame.samples, [(0, 0)])[0]
            results.originals[one.name] = crop_text(scene, central)
            results.sizes[one.name] = scene.frame.samples.size, scene.view_pixels
            results.gaps += [dataclasses.replace(gap, image=one.name) for gap in absent]
            jobs += _jobs(one.name, scenes[form], scenes[Form()], present, cache / "points")
    _measure(jobs, results, threads, cluster, progress)
    return results


def _measure(
    jobs: Sequence[Job],
    results: Results,
    threads: int | None,
    cluster: str | None,
    progress: Progress | None,
) -> None:
    """Add each job's point to `results`, from the cache where that has it."""
    records: dict[Path, Record | Failure] = {}
    records |= {job.file: record for job in jobs if (record := job.cached())}
    pending = list({job.file: job for job in jobs if job.file not in records}.values())
    for done, (job, outcome) in enumerate(run_jobs(run_job, pending, threads, cluster), 1):
        records[job.file] = outcome
        results.measured += isinstance(outcome, dict) and "cause" not in outcome
        if progress:
            progress(done, len(pending))
    for job in jobs:
        _collect(results, job, records[job.file])


def _store(
    hints: Hints, forms: list[Form], folder: Path, one: Input, threads: int
) -> dict[Form, StoredScene]:
    try:
        return store_scenes(one.path, hints, forms, folder, threads)
    except NotRawError:
        if not one.found:
            raise
    _log.info("skipped %s, which is no light field", one.name)
    return {}


def _by_availability(codecs: Sequence[Entry]) -> tuple[list[_Present], list[Gap]]:
    """Return the codecs that can run, with their identities, and a gap for each of the others."""
    present, absent = [], []
    for entry in codecs:
        method = entry.method
        try:
            if not (entry.lossy.all or entry.lossless):
                raise NotRun("the experiment gives it no qps")
            present.append((entry, method.identity()))
        except NotRun as error:
            absent.append(Gap("", method.name, method.label, str(error)))
    return present, absent


def _jobs(
    image: str, lossy: StoredScene, exact: StoredScene, present: Sequence[_Present], folder: Path
) -> Iterator[Job]:
    for entry, identity in present:
        for qp in entry.qps(lossy.bits):
            scene = exact if qp is None else lossy
            key = digest(version("lfgnn"), scene.digest, identity, qp)
            yield Job(image, scene, entry.method, qp, folder / f"{key}.json")


def _collect(results: Results, job: Job, record: Record | Failure) -> None:
    method = job.method
    if isinstance(record, Failure) or "cause" in record:
        cause = record.cause if isinstance(record, Failure) else record["cause"]
        gap = Gap(job.image, method.name, method.label, cause, isinstance(record, Failure))
        results.gaps += [] if gap in results.gaps else [gap]
        return
    fields = dict(record)
    crop = fields.pop("crop")
    fields |= {"image": job.image, "codec": method.name, "label": method.label, "kind": method.kind}
    results.points.append(Point(qp=job.qp, **fields))
    if crop:
        results.crops[results.points[-1]] = crop
