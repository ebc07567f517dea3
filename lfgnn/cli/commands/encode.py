"""`lfgnn encode`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lfgnn.cli.batch import OTHER_BYTES, Carrying, run_batch
from lfgnn.cli.keys import Reading
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.collection.encode import Encode
from lfgnn.collection.others import Carry
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, Work, is_collection
from lfgnn.errors import InputError
from lfgnn.io.frame import BAYER_PHASES
from lfgnn.io.labels import Labels
from lfgnn.support.spelling import check_choice


@dataclass(kw_only=True)
class Keys(Carrying, Reading):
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
    quantiser: str | None = None
    model: Path | None
    verify: bool | None


def run(paths: list[Path], keys: Keys) -> int:
    """Write a stream for each light field in `paths`."""
    if keys.bayer is not None:
        check_choice("bayer", keys.bayer, BAYER_PHASES)
    settings, several = _settings(keys), is_collection(paths)
    work: Work = Encode(
        settings,
        Labels(keys.bayer, keys.bits, keys.black, _existing(keys, "dark"), keys.headerless),
        overwrite=keys.overwrite,
        resume=several or bool(keys.cluster),
        verify=not settings.quality if keys.verify is None else keys.verify,
    )
    mirror = keys.mirror(paths)
    if mirror.copies:
        work = Carry(work, restoring=False, overwrite=keys.overwrite, headerless=keys.headerless)
    inputs = [path for path in (keys.white, keys.grid, keys.dark, keys.model) if path]
    return run_batch("encode", paths, mirror.encoding(inputs), work, keys, _line)


def _settings(keys: Keys) -> Settings:
    return Settings(**{key.name: _existing(keys, key.name) for key in dataclasses.fields(Settings)})


def _existing(keys: Keys, key: str) -> Any:
    """Give the key's value. A path must exist, and a cluster's workers need it in full."""
    value = getattr(keys, key)
    if isinstance(value, Path) and not value.exists():
        raise InputError(f"{key}={value} does not exist; check the path")
    return value.absolute() if isinstance(value, Path) and keys.cluster else value


def _line(job: Job, outcome: Outcome) -> str:
    facts = outcome.facts
    if outcome.status == "kept":
        quality = "lossy, " * (facts["restores"] == "approximation")
        quality += outcome.reason or "made by an earlier run"
    elif facts["max_error"]:
        quality = f"lossy, {facts['psnr']:.2f} dB PSNR, errors up to {facts['max_error']}"
    elif facts["domain"] != "sensor":
        quality = "lossy, but exact in the display domain"
    elif facts["restores"] == "approximation":
        quality = "lossy, though no sample changed"
    elif facts["restores"] == "bytes":
        quality = "lossless, byte for byte" + ", stored as it is" * facts["stored"]
    else:
        quality = f"lossless: {OTHER_BYTES}"
    quality += ", not verified" * (not facts["verified"])
    noise = f"\nsensor noise: {facts['noise']['text']}" if facts["noise"] else ""
    if facts.get("bias") is not None:
        added = 100 * facts["added_variance"]
        noise += f"; coding adds {added:.0f} % to it, and a bias of {facts['bias']:+.3f} σ"
    return (
        f"{job.source} -> {job.target}: {facts['codec']}, {facts['bytes']:,} bytes, "
        f"{100 * facts['bytes'] / facts['input_bytes']:.1f} % of the source, "
        f"{facts['bps']:.3f} bps, {quality}{noise}"
    )
