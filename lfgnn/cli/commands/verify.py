"""`lfgnn verify`."""

from pathlib import Path

from lfgnn.cli.batch import Running, run_batch
from lfgnn.collection.decode import verify
from lfgnn.collection.outcome import Outcome
from lfgnn.collection.plan import Job, plan

Keys = Running


def run(paths: list[Path], keys: Keys) -> int:
    """Decode and check each stream in `paths`."""
    return run_batch("verify", paths, plan(paths, None, False, str), verify, keys, _line)


def _line(job: Job, outcome: Outcome) -> str:
    what = "the original file's hash" if outcome.facts["exact"] else "its hash"
    return f"{job.source}: ok, it decodes to {what}"
