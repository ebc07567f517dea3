"""Each part of the benchmark, as a Markdown table of figures beside their targets."""

import json
import math
import re
import tempfile
from statistics import median
from typing import NamedTuple

from benchmarks.jobs import ILLUM, Bench, inside
from benchmarks.measure import run, spread, table, verdict

ENCODE_GIB, DECODE_GIB = 1.2, 0.6
_NAMES = {
    "archive encode": "`archive` encode, lossless",
    "fast encode": "`archive` encode, `effort=fast`",
    "fast decode": "`archive` decode, `effort=fast`",
    "archive decode": "`archive` decode",
    "intra_lglt encode": "`intra_lglt` encode, QP 16",
    "intra_lglt decode": "`intra_lglt` decode",
    "tuned decode": "`tuned` decode, QP 16",
    "layered decode": "`layered` decode, QP 16",
    "render": "render all views to PNG",
    "jxl encode": "JPEG XL effort 7 encode",
    "jxl decode": "JPEG XL decode",
    "x265 encode": "x265 medium encode",
}


class Pair(NamedTuple):
    """A job may take `ratio` times as long as `peer`, and `gib` of memory."""

    job: str
    peer: str
    ratio: float
    gib: float


PAIRS = {
    "archive": [
        Pair("archive encode", "jxl encode", 0.6, ENCODE_GIB),
        Pair("fast encode", "jxl encode", 0.25, ENCODE_GIB),
        Pair("archive decode", "jxl decode", 1.25, DECODE_GIB),
    ],
    "lifting": [
        Pair("intra_lglt encode", "x265 encode", 0.4, ENCODE_GIB),
        Pair("intra_lglt encode", "jxl encode", 1, ENCODE_GIB),
        Pair("intra_lglt decode", "jxl decode", 2, DECODE_GIB),
    ],
    "learned": [
        Pair("tuned decode", "intra_lglt decode", 2, DECODE_GIB),
        Pair("layered decode", "intra_lglt decode", 2, DECODE_GIB),
    ],
    "render": [Pair("render", "jxl encode", 1, 3)],
}


def processes(bench: Bench, pairs: list[Pair], rounds: int) -> str:
    """Whole processes against their peers. Each ratio is of two runs in the same round."""
    bench.time(list(dict.fromkeys(job for pair in pairs for job in (pair.peer, pair.job))), rounds)
    rows = []
    for job, peer, most, most_gib in pairs:
        ours, theirs = ([one.seconds for one in bench.runs[name]] for name in (job, peer))
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        gib = max(one.gib for one in bench.runs[job])
        rows.append(
            [
                _NAMES[job],
                f"{median(ours):.3g}",
                f"{_NAMES[peer]}, {median(theirs):.3g} s",
                spread(ratios),
                f"≤ {most}, {verdict(median(ratios) <= most)}",
                f"{gib:.2f}",
                f"≤ {most_gib}, {verdict(gib <= most_gib)}",
            ]
        )
    text = table(["job", "seconds", "against", "ratio", "target", "peak GiB", "target"], rows)
    return f"{text}\n\n{_sizes(bench)}" if "fast encode" in bench.runs else text


def _sizes(bench: Bench) -> str:
    size = {name: bench.stream(name).stat().st_size for name in ("jxl", "archive", "fast")}
    saved = {name: 100 * (1 - size[name] / size["jxl"]) for name in size}
    bps = {name: 8 * size[name] / math.prod(bench.facts["shape"]) for name in size}
    return (
        f"JPEG XL, on {bench.facts['layout']}, takes {bps['jxl']:.3f} bps. `archive` takes "
        f"{bps['archive']:.3f}, {saved['archive']:.1f} % less, and with `effort=fast` "
        f"{bps['fast']:.3f}, {saved['fast']:.1f} % less "
        f"(target 15 %, {verdict(saved['fast'] >= 15)})."
    )


def view(bench: Bench, rounds: int) -> str:
    """One view of a `layered` stream, in a running process."""
    found = [inside("one_view", bench.stream("layered"), bench.threads) for _ in range(rounds)]
    ratios, read = [one["all"] / one["view"] for one in found], 100 * found[0]["read"]
    row = [f"{median(one['view'] for one in found):.3g}", spread(ratios)]
    row += [
        f"≥ 25, {verdict(median(ratios) >= 25)}",
        f"{read:.2f} %",
        f"≤ 5 %, {verdict(read <= 5)}",
    ]
    head = ["seconds for a `layered` view", "all ÷ one view", "target", "most read", "target"]
    return table(head, [row])


def threads(bench: Bench, rounds: int) -> str:
    """All threads against one, in a running process, with the frame read and calibrated."""
    rows = []
    for setting in ("archive", "intra_lglt"):
        arguments = bench.frame, bench.stream(setting), bench.threads
        found = [inside("scaling", *arguments) for _ in range(rounds)]
        for command in ("encode", "decode"):
            gains = [one[command][0] / one[command][1] for one in found]
            seconds = [f"{median(one[command][at] for one in found):.3g}" for at in (0, 1)]
            target = f"≥ 1.7, {verdict(median(gains) >= 1.7)}"
            rows.append([_NAMES[f"{setting} {command}"], *seconds, spread(gains), target])
    return table(
        ["coding only", "1 thread, s", f"{bench.threads} threads, s", "gain", "target"], rows
    )


def start(bench: Bench, rounds: int) -> str:
    """The commands that must load neither torch nor numba."""
    rows = []
    for words in (["--help"], ["info", bench.small.stream("fast")]):
        log = run("-X", "importtime", "-m", "lfgnn", *words).err
        heavy = sorted(set(re.findall(r"(?m)\| +(torch|numba)$", log)))
        seconds = spread([run("-m", "lfgnn", *words).seconds for _ in range(rounds)])
        rows.append([f"`lfgnn {words[0]}`", seconds, ", ".join(heavy) or "no", verdict(not heavy)])
    return table(["command", "seconds", "imports torch or numba", "target"], rows)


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
        met = median(extra) < 60 and "compiling" in cold.err and "compiling" not in warm.err
        rows.append([job, spread(extra), f"< 60 and says so, {verdict(met)}"])
    return table(["first run of", "CPU seconds of compiling", "target"], rows)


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
        met = max(median(time), median(memory)) <= 10
        figures = [f"{ten.runs[job][0].cpu:.3g}", spread(time), f"{ten.runs[job][0].gib:.2f}"]
        rows.append([_NAMES[job], *figures, spread(memory), f"≤ 10, {verdict(met)}"])
    return table(["at 10× the samples", "CPU s", "growth", "peak GiB", "growth", "target"], rows)
