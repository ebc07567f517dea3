"""Each part of the benchmark, as a Markdown table."""

import json
import math
import operator
import re
import tempfile
from statistics import median

from benchmarks.jobs import ILLUM, Bench, inside
from benchmarks.measure import Run, run, spread, table

_NAMES = {
    "archive encode": "`archive` encode, lossless",
    "fast encode": "`archive` encode, `effort=fast`",
    "fast decode": "`archive` decode, `effort=fast`",
    "archive decode": "`archive` decode",
    "intra_lglt encode": "`intra_lglt` encode, QP 16",
    "intra_lglt decode": "`intra_lglt` decode",
    "tuned decode": "`tuned` decode, QP 16",
    "layered decode": "`layered` decode, QP 16",
    "enhanced decode": "`intra_lglt` decode, `enhance=true`",
    "render": "render all views to PNG",
    "html render": "render the viewer's page",
    "jxl encode": "JPEG XL effort 7 encode",
    "jxl decode": "JPEG XL decode",
    "x265 encode": "x265 medium encode",
}


PAIRS = {
    "archive": [
        ("archive encode", "jxl encode"),
        ("fast encode", "jxl encode"),
        ("archive decode", "jxl decode"),
        ("fast decode", "jxl decode"),
    ],
    "lifting": [("intra_lglt encode", "x265 encode"), ("intra_lglt decode", "jxl decode")],
    "learned": [("tuned decode", "intra_lglt decode"), ("layered decode", "intra_lglt decode")],
    "enhance": [("enhanced decode", "intra_lglt decode")],
    "render": [("render", "jxl encode"), ("html render", "render")],
}
"""For each part, its jobs and what each is compared with."""


def processes(bench: Bench, pairs: list[tuple[str, str]], rounds: int) -> str:
    """Whole processes against their peers. Each ratio is of two runs in the same round."""
    bench.time(list(dict.fromkeys(job for pair in pairs for job in reversed(pair))), rounds)
    rows, peers = [], dict(pairs)
    for job, runs in bench.runs.items():
        row = [_NAMES[job], f"{median(_seconds(runs)):.3g}", f"{max(r.gib for r in runs):.2f}"]
        if peer := peers.get(job):
            ratios = map(operator.truediv, _seconds(runs), _seconds(bench.runs[peer]))
            rows.append([*row, _NAMES[peer], spread(list(ratios))])
        else:
            rows.append([*row, "", ""])
    text = table(["job", "seconds", "peak GiB", "against", "ratio of times"], rows)
    return f"{text}\n\n{_sizes(bench)}" if "fast encode" in bench.runs else text


def _seconds(runs: list[Run]) -> list[float]:
    return [one.seconds for one in runs]


def instruments(bench: Bench, rounds: int) -> str:
    """`archive` beside JPEG XL on each of the instruments' frames, as whole processes."""
    rows, jobs = [], ["jxl encode", "archive encode", "jxl decode", "archive decode"]
    for one in bench.of_instruments():
        one.time(jobs, rounds)
        height, width = one.facts["shape"]
        name = f"`{one.frame.name}`, {width}×{height}"
        rows.append([name, *(spread(_seconds(one.runs[job])) for job in jobs)])
    return table(["seconds", *(_NAMES[job] for job in jobs)], rows)


def _sizes(bench: Bench) -> str:
    size = {name: bench.stream(name).stat().st_size for name in ("jxl", "archive", "fast")}
    saved = {name: 100 * (1 - size[name] / size["jxl"]) for name in size}
    bps = {name: 8 * size[name] / math.prod(bench.facts["shape"]) for name in size}
    return (
        f"JPEG XL, on {bench.facts['layout']}, takes {bps['jxl']:.3f} bps. `archive` takes "
        f"{bps['archive']:.3f}, {saved['archive']:.1f} % less, and with `effort=fast` "
        f"{bps['fast']:.3f}, {saved['fast']:.1f} % less."
    )


def view(bench: Bench, rounds: int) -> str:
    """One view of a `layered` stream, in a running process."""
    found = [inside("one_view", bench.stream("layered"), bench.threads) for _ in range(rounds)]
    ratios, read = [one["all"] / one["view"] for one in found], 100 * found[0]["read"]
    row = [f"{median(one['view'] for one in found):.3g}", spread(ratios), f"{read:.2f} %"]
    return table(["seconds for a `layered` view", "all ÷ one view", "most read"], [row])


def threads(bench: Bench, rounds: int) -> str:
    """All threads against one: in a running process that has the frame, and as whole processes."""
    rows = []
    for setting in ("archive", "intra_lglt"):
        arguments = bench.frame, bench.stream(setting), bench.threads
        found = [inside("scaling", *arguments) for _ in range(rounds)]
        for command in ("encode", "decode"):
            job, gains = (
                f"{setting} {command}",
                [one[command][0] / one[command][1] for one in found],
            )
            seconds = [f"{median(one[command][at] for one in found):.3g}" for at in (0, 1)]
            one, many = (["-m", "lfgnn", *bench.words(job, n)] for n in (1, bench.threads))
            whole = [run(*one).seconds / run(*many).seconds for _ in range(rounds)]
            rows.append([_NAMES[job], *seconds, spread(gains), spread(whole)])
    head = ["coding only", "1 thread, s", f"{bench.threads} threads, s", "gain"]
    return table([*head, "gain of the whole process"], rows)


def start(bench: Bench, rounds: int) -> str:
    """The commands that must load neither torch nor numba."""
    rows = []
    for words in (["--help"], ["info", bench.small.stream("fast")]):
        log = run("-X", "importtime", "-m", "lfgnn", *words).err
        heavy = sorted(set(re.findall(r"(?m)\| +(torch|numba)$", log)))
        seconds = spread([run("-m", "lfgnn", *words).seconds for _ in range(rounds)])
        rows.append([f"`lfgnn {words[0]}`", seconds, ", ".join(heavy) or "no"])
    return table(["command", "seconds", "imports torch or numba"], rows)


def first_run(bench: Bench, rounds: int) -> str:
    """What each job takes with an empty compile cache, over what it takes with a full one."""
    rows = []
    for job in [
        f"{s} {c}" for s in ("archive", "intra_lglt", "layered") for c in ("encode", "decode")
    ]:
        extra = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                cold, warm = (bench.small.run(job, {"NUMBA_CACHE_DIR": cache}) for _ in range(2))
            extra.append(cold.cpu - warm.cpu)
            if "compiling" not in cold.err or "compiling" in warm.err:
                raise SystemExit(f"{job} should say that it compiles, and on its first run alone")
        rows.append([job, spread(extra)])
    return table(["first run of", "CPU seconds of compiling"], rows)


def hot_loops(bench: Bench, rounds: int) -> str:
    """The functions that take a twentieth of a job's time or more, on one thread."""
    rows = []
    for job in ("archive encode", "archive decode", "intra_lglt encode", "intra_lglt decode"):
        words = (json.dumps(one.words(job, threads=1)) for one in (bench.small, bench))
        with tempfile.TemporaryDirectory() as cache:
            # With any of numba's options set, all kernels run through numba, which can show them.
            env = {"NUMBA_CACHE_DIR": cache, "NUMBA_OPT": "3"}
            found = run("-m", "benchmarks.hot_loops", *words, env=env).record
        for one in found:
            vectors = {None: "not a kernel", 0: "**none**"}.get(one["vectors"], one["vectors"])
            rows.append([_NAMES[job], f"`{one['function']}`", f"{one['share']:.0%}", vectors])
    return table(["job", "function", "share of the time", "vector instructions"], rows)


def growth(bench: Bench, rounds: int) -> str:
    """A simulated frame of ten times an Illum's samples, against one of an Illum's size."""
    jobs = ["fast encode", "fast decode", "intra_lglt encode", "intra_lglt decode"]
    one = bench.simulated("one", ILLUM)
    ten = bench.simulated("ten", (ILLUM[0] * 5 // 2, ILLUM[1] * 4))
    for each in (one, ten):
        each.time(jobs, rounds)
    rows = []
    for job in jobs:
        pairs = list(zip(one.runs[job], ten.runs[job], strict=True))
        time, memory = [b.cpu / a.cpu for a, b in pairs], [b.gib / a.gib for a, b in pairs]
        figures = [f"{ten.runs[job][0].cpu:.3g}", spread(time), f"{ten.runs[job][0].gib:.2f}"]
        rows.append([_NAMES[job], *figures, spread(memory)])
    return table(["at 10× the samples", "CPU s", "growth", "peak GiB", "growth"], rows)
