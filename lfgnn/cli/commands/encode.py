"""`lfgnn encode`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from lfgnn.cli.batch import Running, run_batch
from lfgnn.cli.keys import Writing
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.collection.encode import Encode, stream_name
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, check_targets, is_collection, plan
from lfgnn.errors import InputError
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.source import companions
from lfgnn.support.spelling import check_choice


@dataclass(kw_only=True)
class Keys(Writing, Running):
    """See conf/encode.yaml."""

    codec: str | None
    qp: float | None
    max_error: int | None
    noise: float | None
    psnr: float | None
    bps: float | None
    effort: str
    domain: str
    white: Path | None
    grid: Path | None
    bayer: str | None
    model: Path | None
    verify: bool | None


def run(paths: list[Path], keys: Keys) -> int:
    """Write a stream for each light field in `paths`."""
    if keys.bayer is not None:
        check_choice("bayer", keys.bayer, BAYER_PHASES)
    settings, several = _settings(keys), is_collection(paths)
    verify = several and not settings.quality if keys.verify is None else keys.verify
    work = Encode(settings, keys.bayer, keys.overwrite, several or bool(keys.cluster), verify)
    jobs = _sources(plan(paths, keys.output, keys.into_folder, stream_name))
    check_targets(jobs)
    return run_batch("encode", paths, jobs, work, keys, _line)


def _settings(keys: Keys) -> Settings:
    given = {field.name: getattr(keys, field.name) for field in dataclasses.fields(Settings)}
    for key, value in given.items():
        if isinstance(value, Path):
            if not value.exists():
                raise InputError(f"{key}={value} does not exist; check the path")
            given[key] = value.absolute() if keys.cluster else value
    return Settings(**given)


def _sources(jobs: list[Job]) -> list[Job]:
    """Without the run's own outputs, and the sidecars that go into the streams of their frames."""
    if len(jobs) == 1:
        return jobs
    taken = {path for job in jobs for path in (job.target, *companions(job.source))}
    return [job for job in jobs if job.source not in taken]


def _line(job: Job, outcome: Outcome) -> str:
    facts = outcome.facts
    if outcome.status == "kept":
        quality = "made by an earlier run"
    elif facts["max_error"]:
        quality = f"{facts['psnr']:.2f} dB PSNR, errors up to {facts['max_error']}"
    else:
        quality = "lossless" if facts["domain"] == "sensor" else "exact in the display domain"
    noise = f"\nsensor noise: {facts['noise']['text']}" if facts["noise"] else ""
    return (
        f"{job.source} -> {job.target}: {facts['codec']}, {facts['bytes']:,} bytes, "
        f"{100 * facts['bytes'] / facts['input_bytes']:.1f} % of the source, "
        f"{facts['bps']:.3f} bps, {quality}{noise}"
    )
