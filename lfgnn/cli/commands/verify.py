"""`lfgnn verify`."""

from pathlib import Path

from lfgnn.cli.batch import Running, caveats, run_batch
from lfgnn.collection.decode import CheckListed, verify
from lfgnn.collection.manifest import MANIFEST
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job
from lfgnn.collection.tree import Mirror

Keys = Running


def run(paths: list[Path], keys: Keys) -> int:
    """Decode and check each stream in `paths`, and compare each file with its manifest."""
    paths = [path.parent if path.name == MANIFEST else path for path in paths]
    work = CheckListed(verify, regardless=True)
    return run_batch("verify", paths, Mirror(paths).verifying(), work, keys, _line)


def _line(job: Job, outcome: Outcome) -> str:
    if outcome.facts.get("copy"):
        return f"{job.source}: ok, it has its hash in the manifest"
    what = "the original file's hash" if outcome.facts["exact"] else "its hash"
    remarks = caveats(outcome, spelled_out=True)
    return "; ".join([f"{job.source}: ok, it decodes to {what}", *remarks])
