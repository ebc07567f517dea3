"""Where a command's time goes, and whether its kernels' machine code uses vector instructions.

`python -m benchmarks.hot_loops WARM_UP COMMAND` takes two JSON lists of lfgnn's arguments. It needs
an empty NUMBA_CACHE_DIR, since numba shows no code that it has loaded from its cache.
"""

import cProfile
import gc
import json
import pstats
import re
import sys
from pathlib import Path
from typing import Any

from numba.core.dispatcher import Dispatcher

from lfgnn.cli.main import main

_SHOWN = 0.05
"""The share of the time from which a function is listed."""
_INSTRUCTION = re.compile(r"^\t([a-z][\w.]*)\t(.*)$", re.MULTILINE)
_WIDE_OPERAND = re.compile(r"%[xyz]mm\d|\bv\d+\.\d+[bhsd]")
_NO_ARITHMETIC = re.compile(
    r"mov|xor|broadcast|ins|ext|^(ld|st|dup)|^v?(?!p)\w+s[sd]$|cvt\w*s[sdi]"
)


def vector_instructions(kernel: Dispatcher) -> int:
    """How many instructions of a kernel and its callees compute on several lanes at once."""
    code = "\n".join(kernel.inspect_asm().values())
    return sum(
        bool(_WIDE_OPERAND.search(operands)) and not _NO_ARITHMETIC.search(name)
        for name, operands in _INSTRUCTION.findall(code)
    )


def hot_functions(words: list[str]) -> list[dict[str, Any]]:
    """The functions in which the command spends the most time, on one thread."""
    with cProfile.Profile() as profile:
        assert main(words) == 0
    kernels = {
        (found.py_func.__code__.co_filename, found.py_func.__name__): found
        for found in gc.get_objects()
        if issubclass(type(found), Dispatcher)
    }
    stats: Any = pstats.Stats(profile)
    rows = []
    for (file, _, name), (_, _, seconds, *_) in stats.stats.items():
        if seconds >= _SHOWN * stats.total_tt:
            kernel = kernels.get((file, name))
            rows.append(
                {
                    "function": f"{Path(file).stem}.{name}".removeprefix("~."),
                    "share": seconds / stats.total_tt,
                    "vectors": vector_instructions(kernel) if kernel else None,
                }
            )
    return sorted(rows, key=lambda row: -row["share"])


if __name__ == "__main__":
    warm_up, command = map(json.loads, sys.argv[1:])
    assert main(warm_up) == 0
    print(json.dumps(hot_functions(command)))
