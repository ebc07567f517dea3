"""`lfgnn decode`."""

from dataclasses import dataclass
from pathlib import Path

from lfgnn.cli.batch import Carrying, run_batch, run_with_others
from lfgnn.collection.decode import Decode, is_foreign, source_name
from lfgnn.collection.excerpt import Excerpt
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, check_targets, is_collection, plan
from lfgnn.errors import UsageError


@dataclass(kw_only=True)
class Keys(Carrying):
    """See conf/decode.yaml."""

    view: tuple[int, int] | None
    region: tuple[int, int, int, int] | None
    page: int | None = None
    salvage: bool


def run(paths: list[Path], keys: Keys) -> int:
    """Restore each stream in `paths`."""
    given = [key for key in ("view", "region", "salvage") if getattr(keys, key)]
    if keys.salvage and keys.page is not None:
        given.insert(0, "page")
    if len(given) > 1:
        raise UsageError(f"{'= and '.join(given)}= conflict; give one of them at most")
    resume = is_collection(paths) or bool(keys.cluster)
    work = Decode(Excerpt(keys.view, keys.region, keys.page), keys.salvage, keys.overwrite, resume)
    if keys.others == "copy" and is_collection(paths):
        return run_with_others("decode", paths, work, keys)
    jobs = plan(paths, keys.output, keys.into_folder, source_name)
    check_targets([job for job in jobs if not is_foreign(job)])
    return run_batch("decode", paths, jobs, work, keys, _line)


def _line(job: Job, outcome: Outcome) -> str:
    facts = outcome.facts
    exact = ", the original byte for byte" if facts.get("exact") else ""
    return f"{job.source} -> {facts['output']}: {facts['bytes']:,} bytes{exact}"
