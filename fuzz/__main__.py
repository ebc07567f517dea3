"""`python -m fuzz container|images|sources|stream [-max_total_time=SECONDS] [INPUT…]`.

The options are libFuzzer's. Given inputs, it runs just those. Otherwise the corpus and the findings
go to `runs/fuzz/`.
"""

import importlib
import logging
import os
import re
import sys
from pathlib import Path

import atheris
import numpy as np

_ROOT = Path(__file__).parents[1]
_COMPILED = re.compile(r"lfgnn\.support\.jit|numba|@_?inlined")
_FLAGS = ["-rss_limit_mb=2048", "-malloc_limit_mb=2048", "-timeout=60", "-max_len=500000"]


def main(target: str, *words: str) -> None:
    """Fuzz the module `target` of this package."""
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # A stray index raises IndexError.
    logging.disable(logging.WARNING)
    with atheris.instrument_imports(include=["lfgnn"], exclude=_compiled_modules()):
        module = importlib.import_module(f"fuzz.{target}")
        seeds = list(module.seeds())
        for seed in seeds:  # Compiles and imports all, outside the time limit of an input.
            module.check(seed)
    folder = Path("runs", "fuzz", target)
    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    inputs = [] if any(not word.startswith("-") for word in words) else [str(corpus)]
    flags = [*_FLAGS, f"-artifact_prefix={folder}/", *words, *inputs]

    def mutate(data: bytes, most: int, seed: int) -> bytes:
        return module.mutate(data, _change, np.random.default_rng(seed))[:most]

    atheris.Setup([sys.argv[0], *flags], module.check, custom_mutator=mutate)
    atheris.Fuzz()


def _change(data: bytes) -> bytes:
    return atheris.Mutate(data, len(data) + 32)


def _compiled_modules() -> list[str]:
    """numba cannot compile bytecode that has been instrumented."""
    return [
        ".".join(path.relative_to(_ROOT).with_suffix("").parts)
        for path in (_ROOT / "lfgnn").rglob("*.py")
        if _COMPILED.search(path.read_text(encoding="utf-8"))
    ]


if __name__ == "__main__":
    main(*sys.argv[1:])
