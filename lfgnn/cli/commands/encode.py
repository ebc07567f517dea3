"""`lfgnn encode`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lfgnn.cli.batch import OTHER_BYTES, Carrying, run_batch, run_with_others
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.collection.encode import Encode, stream_name
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, check_targets, is_collection, plan
from lfgnn.errors import InputError
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.labels import Labels
from lfgnn.io.source import companions
from lfgnn.support.spelling import check_choice


@dataclass(kw_only=True)
class Keys(Carrying):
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
    bits: int | None = None
    black: int | None = None
    dark: Path | None = None
    exact: bool = False
    model: Path | None
    verify: bool | None


def run(paths: list[Path], keys: Keys) -> int:
    """Write a stream for each light field in `paths`."""
    if keys.bayer is not None:
        check_choice("bayer", keys.bayer, BAYER_PHASES)
    settings, several = _settings(keys), is_collection(paths)
    verify = several and not settings.quality if keys.verify is None else keys.verify
    labels = Labels(keys.bayer, keys.bits, keys.black, _existing(keys, "dark"))
    work = Encode(settings, labels, keys.overwrite, several or bool(keys.cluster), verify)
    if keys.others == "copy" and several:
        return run_with_others("encode", paths, work, keys)
    jobs = _sources(plan(paths, keys.output, keys.into_folder, stream_name))
    check_targets(jobs)
    return run_batch("encode", paths, jobs, work, keys, _line)


def _settings(keys: Keys) -> Settings:
    return Settings(**{key.name: _existing(keys, key.name) for key in dataclasses.fields(Settings)})


def _existing(keys: Keys, key: str) -> Any:
    """The key's value. A path must exist, and a cluster's workers need it in full."""
    value = getattr(keys, key)
    if isinstance(value, Path) and not value.exists():
        raise InputError(f"{key}={value} does not exist; check the path")
    return value.absolute() if isinstance(value, Path) and keys.cluster else value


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
    elif facts["domain"] != "sensor":
        quality = "exact in the display domain"
    elif facts["restores"] == "bytes":
        quality = "lossless, byte for byte" + ", stored as it is" * facts["stored"]
    else:
        quality = f"lossless: {OTHER_BYTES}"
    noise = f"\nsensor noise: {facts['noise']['text']}" if facts["noise"] else ""
    return (
        f"{job.source} -> {job.target}: {facts['codec']}, {facts['bytes']:,} bytes, "
        f"{100 * facts['bytes'] / facts['input_bytes']:.1f} % of the source, "
        f"{facts['bps']:.3f} bps, {quality}{noise}"
    )
