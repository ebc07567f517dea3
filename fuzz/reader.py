"""`python -m fuzz.reader [-max_total_time=SECONDS] [INPUT…]` fuzzes the reader in C.

It needs clang with libFuzzer, which CC may name. Given inputs, it runs just those. Otherwise the
corpus and the findings go to `runs/fuzz/reader/`.
"""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lfgnn
from fuzz.stream import SEPARATOR, take_apart
from lfgnn.codec.stream import packing

_ROOT = Path(__file__).parents[1]
_PINNED = _ROOT / "tests" / "pinned"
_BUILD = ["-std=c99", "-D_GNU_SOURCE", "-g", "-O2", "-fsanitize=fuzzer,address,undefined"]
# Tracing every comparison in the engines' loops would cost most of the time.
_BUILD += ["-fno-sanitize-recover=all", "-fno-sanitize-coverage=trace-cmp"]
_MOST_BYTES = 60_000
_FLAGS = ["-rss_limit_mb=1024", "-malloc_limit_mb=512", "-timeout=60", f"-max_len={_MOST_BYTES}"]


def seeds() -> Iterator[bytes]:
    """The pinned streams and those that the reader's tests make: each whole, and taken apart."""
    with tempfile.TemporaryDirectory() as folder:
        tests = [sys.executable, "-m", "pytest", "--quiet", str(_ROOT / "tests" / "reader")]
        subprocess.run(tests, env=os.environ | {"LFGNN_SEEDS": folder}, check=True)
        for path in [*Path(folder).iterdir(), *_PINNED.rglob("*.lfg")]:
            yield (data := path.read_bytes())
            with contextlib.suppress(lfgnn.LfgnnError):
                yield from {take_apart(data), take_apart(data, indexed=False)}
    yield _in_need_of_mending(take_apart((_PINNED / "files" / "01.tif.lfg").read_bytes()))


def _in_need_of_mending(data: bytes) -> bytes:
    """An input whose own checksums are wrong, and whose chunks have a parity."""
    header, *chunks = data.split(SEPARATOR)
    numbers = np.arange(len(chunks), dtype=np.uint32)
    index = {"checksums": numbers, "shared": numbers, "parity": np.arange(99, dtype=np.uint8)}
    return SEPARATOR.join([packing.to_plain(packing.from_plain(header) | index), *chunks])


def main(*words: str) -> int:
    """Build the target, and run it with these words of libFuzzer's."""
    logging.disable(logging.WARNING)
    folder = Path("runs", "fuzz", "reader")
    target, corpus = folder / "target", folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    compiler, source = os.environ.get("CC", "clang"), Path(__file__).with_suffix(".c")
    subprocess.run([compiler, *_BUILD, source, "-o", target, "-lz", "-llzma"], check=True)
    if all(word.startswith("-") for word in words):
        for number, seed in enumerate(seeds()):
            if len(seed) <= _MOST_BYTES:
                (corpus / f"seed-{number}").write_bytes(seed)
        words = (*words, str(corpus))
    return subprocess.run([target, *_FLAGS, f"-artifact_prefix={folder}/", *words]).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
