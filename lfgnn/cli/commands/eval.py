"""`lfgnn eval`: the paper's experiments, as tables, plots and a report."""

import importlib.util
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from lfgnn.cli import console
from lfgnn.cli.compose import CONF, instantiated
from lfgnn.cli.keys import Enhancing, Sensing, build
from lfgnn.codec.model import REFERENCE
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.registry import codec_names
from lfgnn.collection.cluster import ClusterError
from lfgnn.collection.plan import plan
from lfgnn.errors import InputError, UsageError
from lfgnn.evaluation.experiment import Anchor, Experiment
from lfgnn.evaluation.external import MODELLED, check_domain, read_external, with_rates
from lfgnn.evaluation.methods.enhanced import EnhancedCodec, is_served
from lfgnn.evaluation.methods.ours import OurCodec
from lfgnn.evaluation.methods.trained import extended_codec, trained_codecs
from lfgnn.evaluation.points import Point, printable, read_csv, write_csv
from lfgnn.evaluation.reporting.tables import Comparison, comparisons, distinct
from lfgnn.evaluation.run import CACHE, Entry, Input, Results, entries, evaluate
from lfgnn.evaluation.scene import Form
from lfgnn.io.view_reading import find_views, holds_views
from lfgnn.support.output import check_free, whole_file, write_bytes
from lfgnn.support.spelling import check_choice
from lfgnn.viewer.subject import Hints

_TABLE, _REPORT = "results.csv", "report.html"
_WITH_MAX = "archive", "tuned", "layered"
"""At `effort=max` they are slow, so they join only when `codecs=` names them."""


@dataclass(kw_only=True)
class Keys(Sensing, Enhancing):
    experiment: dict[str, Any]
    codecs: list[str] | str | None
    model: Path | None
    points: Path | None = None
    reference: str | None = None
    domain: Literal["display", "sensor"]
    vvenc: Path | None
    vtm: Path | None
    hm: Path | None
    threads: int | None
    cluster: str | None
    quantiser: Literal["scaled", "uniform"] | None = None
    parts: list[str] = field(default_factory=list)


def run(paths: list[Path], keys: Keys) -> int:
    importlib.import_module("matplotlib")  # The small install lacks it, and should say so now.
    if importlib.util.find_spec("jinja2") is None:
        raise UsageError("eval needs Jinja2 and PyAV: pip install jinja2 'av>=18.1'")
    from lfgnn.evaluation.reporting import papers
    from lfgnn.evaluation.reporting.report import report_html

    experiment, output = _experiment(keys.experiment), output_folder(keys)
    codecs, references = _codecs(keys, experiment)
    form = Form(keys.domain, experiment.crop, experiment.depth)
    if output.exists() and not output.is_dir():
        raise UsageError(f"output={output} is a file, and eval needs a folder")
    # A folder with a cache is an earlier run's, which goes on.
    replaces = keys.overwrite or (output / CACHE / "scenes").is_dir()
    sources = [*paths, *filter(None, [keys.points])]
    for name in (_TABLE, _REPORT, papers.BD_CSV, papers.BD_LATEX):
        check_free(output / name, replaces, sources)
    white, grid, dark = (_absolute(path) for path in (keys.white, keys.grid, keys.dark))
    hints = Hints(
        white,
        grid,
        keys.bayer,
        bits=keys.bits,
        black=keys.black,
        dark=dark,
        headerless=keys.headerless,
    )
    inputs = _inputs(paths, output, hints.white)
    external = _external(keys, inputs, codecs)
    with console.progress("eval") as progress, _counting_points(output):
        results = evaluate(
            inputs, codecs, hints, form, output, keys.threads, keys.cluster, progress
        )
    status = _conclude(keys, inputs, results, output)
    if not results.originals:
        return status
    cached = len(results.points) - results.measured
    results.points += [with_rates(point, results.sizes) for point in external]
    results.external = keys.points.name if keys.points else ""
    compared = comparisons(results.points, references)
    with whole_file(output / _TABLE, overwrite=True) as table:
        write_csv(results.points, table)
    write_bytes(output / _REPORT, report_html(results, compared).encode(), overwrite=True)
    write_bytes(output / papers.BD_CSV, papers.bd_csv(compared).encode(), overwrite=True)
    write_bytes(output / papers.BD_LATEX, papers.bd_latex(compared).encode(), overwrite=True)
    for name, data in papers.pdf_plots(results.points):
        write_bytes(output / papers.PLOTS / name, data, replaces)
    plain = [point.plain_codec for point in results.points if point.plain_codec]
    _say_deltas(compared, distinct([*references, *plain]))
    console.say(f"{results.measured} points measured, {cached} from the cache: {output / _REPORT}")
    return status


def unread(config: dict[str, Any], key: str, typed: bool) -> str:
    """Tell why the evaluation ignores the dotted `key`, if it does."""
    is_idle = key.startswith("network.") and not config["network"].get("_target_")
    return "it needs network._target_=" if is_idle and key != "network._target_" else ""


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


def _codecs(keys: Keys, experiment: Experiment) -> tuple[list[Entry], list[str]]:
    """Return the codecs to measure, and the names of those that the others are set against."""
    names = sorted({*codec_names(), *(file.stem for file in (CONF / "codec").glob("*.yaml"))})
    network = partial(instantiated, keys.network) if keys.network.get("_target_") else None
    trained = trained_codecs(keys.model, network, keys.parts) if keys.model else []
    programs = {key: _absolute(getattr(keys, key)) for key in ("vvenc", "vtm", "hm")}
    slow = [OurCodec(f"{name}_max", f"{name}, effort=max", effort="max") for name in _WITH_MAX]
    ours = [*(OurCodec(name, name) for name in names), *trained, *slow]
    ours = [c.with_quantiser(keys.quantiser) if isinstance(c, OurCodec) else c for c in ours]
    listed = {entry.method.name: entry for entry in entries(experiment, ours, programs)}
    if keys.codecs is None:
        wanted = listed.keys() - {REFERENCE, *(codec.name for codec in slow)}
    else:
        wanted = {keys.codecs} if isinstance(keys.codecs, str) else set(keys.codecs)
    for name in sorted(wanted):
        check_choice("codec", name, listed)
    models = [codec.model for codec in trained if codec.model]
    if any(REFERENCE in model.tables for model in models):
        wanted -= {REFERENCE}  # No model of it ships, so the name stands for the user's.
    if wanted & set(names):  # Beside the user's choice, a base that is only inferred is not added.
        models = [m for m in models if m.codec in names or extended_codec(m) in wanted]
    references = [keys.reference] if keys.reference else distinct(map(extended_codec, models))
    is_given = keys.points and keys.reference in {point.codec for point in read_csv(keys.points)}
    wanted |= {codec.name for codec in trained} | set(() if is_given else references)
    chosen = [entry for name, entry in listed.items() if name in wanted]
    if keys.quantiser and not any(getattr(entry.method, "quantiser", None) for entry in chosen):
        raise UsageError("quantiser= needs dglt, intra_dglt or intra_lglt, or a model like theirs")
    return [*chosen, *_enhanced(keys, chosen)], references


def _enhanced(keys: Keys, codecs: list[Entry]) -> list[Entry]:
    """Return the enhanced curves. The network is an enhancer's only if `enhance=` is a model."""
    is_trained = str(keys.enhance).lower() not in ("true", "false", "none")
    enhancement = (keys if is_trained else replace(keys, network={})).enhancement
    if enhancement is None:
        return []
    served = [entry for entry in codecs if is_served(entry.method)]
    return [Entry(EnhancedCodec(entry.method, enhancement), entry.lossy) for entry in served]


def _external(keys: Keys, inputs: list[Input], codecs: list[Entry]) -> list[Point]:
    """Read `points=`, and check that `reference=` names a curve."""
    names, points = [entry.method.name for entry in codecs], []
    if keys.points:
        points = read_external(keys.points, [one.name for one in inputs], names)
        check_domain(points, keys.domain, keys.points)
    if keys.reference:
        check_choice("reference", keys.reference, distinct([*names, *(p.codec for p in points)]))
    return points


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
    """Return the frames and the sets of views, each named as briefly as tells it from the rest."""
    jobs = plan(paths, output, into_folder=True, rename=str)
    views: dict[Path, Path | None] = {p: p for p in paths if p.is_file() and holds_views(p)}
    for folder in filter(Path.is_dir, paths):
        views |= find_views(folder, [j.source for j in jobs if j.source.is_relative_to(folder)])
    named: dict[Path, tuple[str, bool]] = {}
    for job in jobs:
        source, name = views.get(job.source, job.source), job.target.relative_to(output)
        if source is None:
            continue
        if source != job.source:
            name = name.parent if name.parent.name else Path(source.resolve().name)
        if not (job.found and white and _is_within(source.absolute(), white, paths)):
            named[source] = name.as_posix(), job.found
    counts, modelled = Counter(name for name, _ in named.values()), set(views.values())
    return [
        Input(
            (name if counts[name] == 1 else str(source)) + MODELLED * (source in modelled),
            source.absolute(),
            found,
        )
        for source, (name, found) in named.items()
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
            record["modelled"] = one.name.endswith(MODELLED)
            record["not_run"] = [gap.codec for gap in gaps]
            console.report(keys, record, f"{one.name}: {count} points")
    if not results.originals:
        if not status:
            console.say("error: no light field was found; name camera files, views or their folder")
        return 1
    return status


def _say_deltas(compared: Sequence[Comparison], references: list[str]) -> None:
    """Say how the codecs fare against each reference that was asked for."""
    for reference in references:
        comparison = next((one for one in compared if one.reference == reference), None)
        if comparison is None:
            console.say(
                f"note: there are no BD figures against {reference}; they need two curves of at "
                "least two points each that overlap"
            )
            continue
        for label, *cells in comparison.table.rows:
            console.say(
                f"{printable(label)} against {printable(reference)}, on the {comparison.measure}: "
                f"BD-rate {cells[-1]}, BD-PSNR {cells[len(cells) // 2 - 1]}"
            )
