"""`lfgnn eval`: the paper's experiments, as `results.csv` and `report.html`."""

import importlib.util
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

from lfgnn.cli import console
from lfgnn.cli.compose import CONF, instantiated
from lfgnn.cli.keys import Sensing, build
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.registry import codec_names
from lfgnn.collection.cluster import ClusterError
from lfgnn.collection.plan import plan
from lfgnn.errors import InputError, UsageError
from lfgnn.evaluation.experiment import Anchor, Experiment
from lfgnn.evaluation.methods.ours import OurCodec
from lfgnn.evaluation.methods.trained import trained_codecs
from lfgnn.evaluation.points import write_csv
from lfgnn.evaluation.run import CACHE, Entry, Input, Results, entries, evaluate
from lfgnn.evaluation.scene import Form
from lfgnn.support.output import check_free, whole_file, write_bytes
from lfgnn.support.spelling import check_choice
from lfgnn.viewer.subject import Hints

_TABLE, _REPORT = "results.csv", "report.html"
_WITH_MAX = "archive", "tuned", "layered"
"""At `effort=max` they are slow, so they join only when `codecs=` names them."""


@dataclass(kw_only=True)
class Keys(Sensing):
    experiment: dict[str, Any]
    codecs: list[str] | str | None
    model: Path | None
    domain: Literal["display", "sensor"]
    vvenc: Path | None
    vtm: Path | None
    hm: Path | None
    threads: int | None
    cluster: str | None
    network: dict[str, Any] = field(default_factory=dict)


def run(paths: list[Path], keys: Keys) -> int:
    if importlib.util.find_spec("jinja2") is None:
        raise UsageError("eval needs Jinja2 and PyAV: pip install jinja2 'av>=18.1'")
    from lfgnn.evaluation.reporting.report import report_html

    experiment = _experiment(keys.experiment)
    output, codecs = output_folder(keys), _codecs(keys, experiment)
    form = Form(keys.domain, experiment.crop, experiment.depth)
    if output.exists() and not output.is_dir():
        raise UsageError(f"output={output} is a file, and eval needs a folder")
    for name in (_TABLE, _REPORT):  # A folder with a cache is an earlier run's, which goes on.
        check_free(output / name, keys.overwrite or (output / CACHE / "scenes").is_dir(), paths)
    white, grid, dark = (_absolute(path) for path in (keys.white, keys.grid, keys.dark))
    hints = Hints(white, grid, keys.bayer, bits=keys.bits, black=keys.black, dark=dark)
    inputs = _inputs(paths, output, hints.white)
    with console.progress("eval") as progress, _counting_points(output):
        results = evaluate(
            inputs, codecs, hints, form, output, keys.threads, keys.cluster, progress
        )
    if results.originals:
        with whole_file(output / _TABLE, overwrite=True) as table:
            write_csv(results.points, table)
        write_bytes(output / _REPORT, report_html(results).encode(), overwrite=True)
    return _conclude(keys, inputs, results, output)


def output_folder(keys: Keys) -> Path:
    """Return where the table and the report go."""
    return keys.output or Path("results")


@contextmanager
def _counting_points(output: Path) -> Iterator[None]:
    """If a cluster fails, say how far the run has come."""
    try:
        yield
    except ClusterError as error:
        time.sleep(error.grace)
        count = sum(1 for _ in (output / CACHE / "points").glob("*.json"))
        kept = f"the cache holds {count} points, and the same command goes on from there"
        raise InputError(f"{error}; {kept}") from error


def _codecs(keys: Keys, experiment: Experiment) -> list[Entry]:
    """Return the codecs to compare: all that `conf/` holds, the user's models, and the anchors."""
    names = sorted({*codec_names(), *(file.stem for file in (CONF / "codec").glob("*.yaml"))})
    network = partial(instantiated, keys.network) if keys.network.get("_target_") else None
    trained = trained_codecs(keys.model, network) if keys.model else []
    programs = {key: _absolute(getattr(keys, key)) for key in ("vvenc", "vtm", "hm")}
    ours = [*(OurCodec(name, name) for name in names), *trained]
    if keys.codecs is None:
        return entries(experiment, ours, programs)
    ours += [OurCodec(f"{name}_max", f"{name}, effort=max", effort="max") for name in _WITH_MAX]
    listed = entries(experiment, ours, programs)
    wanted = [keys.codecs] if isinstance(keys.codecs, str) else keys.codecs
    for name in wanted:
        check_choice("codec", name, [entry.method.name for entry in listed])
    return [entry for entry in listed if entry.method.name in wanted or entry.method in trained]


def _experiment(config: dict[str, Any]) -> Experiment:
    anchors = {name: build(Anchor, keys) for name, keys in (config.get("anchors") or {}).items()}
    experiment = build(Experiment, config | {"anchors": anchors})
    for qp in experiment.all:
        Settings(qp=qp)
    return experiment


def _absolute(path: Path | None) -> Path | None:
    """Workers of a cluster, and the anchors' programs, run in other folders."""
    return path.absolute() if path else None


def _inputs(paths: list[Path], output: Path, white: Path | None) -> list[Input]:
    """Return the files, each named as briefly as tells it from the others."""
    jobs = plan(paths, output, into_folder=True, rename=str)
    names = [job.target.relative_to(output).as_posix() for job in jobs]
    return [
        Input(name if names.count(name) == 1 else str(job.source), job.source.absolute(), job.found)
        for name, job in zip(names, jobs, strict=True)
        if not (job.found and white and _is_within(job.source.absolute(), white, paths))
    ]


def _is_within(file: Path, white: Path, paths: list[Path]) -> bool:
    """Tell whether `file` is among the white images, unless those are where the inputs are."""
    return file.is_relative_to(white) and not any(p.absolute().is_relative_to(white) for p in paths)


def _conclude(keys: Keys, inputs: list[Input], results: Results, output: Path) -> int:
    """Say what was done, and give the exit status."""
    for codec, cause in dict.fromkeys((g.codec, g.cause) for g in results.gaps if not g.failed):
        console.say(f"note: {codec} was not run: {cause}")
    status = 0
    for one in inputs:
        gaps = [gap for gap in results.gaps if gap.image == one.name]
        causes = [f"{gap.codec}: {gap.cause}" for gap in gaps if gap.failed]
        causes += [results.unusable[one]] if one in results.unusable else []
        if causes:
            console.fail(keys, one.path, "; ".join(causes))
            status = 1
        elif one.name in results.originals:
            count = sum(point.image == one.name for point in results.points)
            record = {"input": one.path, "output": output, "points": count}
            record["not_run"] = [gap.codec for gap in gaps]
            console.report(keys, record, f"{one.name}: {count} points")
    if not results.originals:
        if not status:
            console.say("error: no light field was found; name camera files or their folder")
        return 1
    cached = len(results.points) - results.measured
    console.say(f"{results.measured} points measured, {cached} from the cache: {output / _REPORT}")
    return status
