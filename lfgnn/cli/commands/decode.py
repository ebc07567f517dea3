"""`lfgnn decode`."""

from dataclasses import dataclass
from pathlib import Path

from lfgnn.cli.batch import Carrying, caveats, run_batch
from lfgnn.cli.keys import Enhancing, Reading
from lfgnn.collection.decode import CheckListed, Decode
from lfgnn.collection.excerpt import Excerpt
from lfgnn.collection.others import Carry
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, Work, is_collection
from lfgnn.errors import UsageError


@dataclass(kw_only=True)
class Keys(Carrying, Enhancing, Reading):
    """See conf/decode.yaml."""

    view: tuple[int, int] | None
    region: tuple[int, int, int, int] | None
    page: int | str | None = None
    salvage: bool


def run(paths: list[Path], keys: Keys) -> int:
    """Restore each stream in `paths`."""
    given = [key for key in ("view", "region", "salvage") if getattr(keys, key)]
    if keys.salvage and keys.page is not None:
        given.insert(0, "page")
    if (enhancement := keys.enhancement) and keys.salvage:
        given.insert(0, "enhance")
    if len(given) > 1:
        raise UsageError(f"{'= and '.join(given)}= conflict; give one of them at most")
    excerpt, mirror = Excerpt(keys.view, keys.region, keys.page), keys.mirror(paths)
    resume = is_collection(paths) or bool(keys.cluster)
    work: Work = Decode(excerpt, keys.salvage, keys.overwrite, resume, enhancement, keys.headerless)
    if mirror.copies:
        work = Carry(work, restoring=True, overwrite=keys.overwrite)
    if is_collection(paths) or not excerpt.kind:  # One view must not cost a read of the whole file.
        work = CheckListed(work, regardless=keys.salvage)
    return run_batch("decode", paths, mirror.decoding(), work, keys, _line)


def _line(job: Job, outcome: Outcome) -> str:
    facts = outcome.facts
    remarks = ["the original byte for byte"] * facts.get("exact", False) + caveats(outcome)
    remarks += ["enhanced"] * facts.get("enhanced", False)
    return ", ".join([f"{job.source} -> {facts['output']}: {facts['bytes']:,} bytes", *remarks])
