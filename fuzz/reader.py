"""`python -m fuzz.reader [-max_total_time=SECONDS] [INPUT…]` fuzzes the reader in C.

It needs clang with libFuzzer, which CC may name. Given inputs, it runs just those. Otherwise the
corpus and the findings go to `runs/fuzz/reader/`.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import lfgnn
from fuzz import image_samples, stream
from fuzz.samples import capture
from lfgnn.codec.pipeline.restoring import write_files
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import restore

_ROOT = Path(__file__).parents[1]
_BUILD = ["-std=c99", "-D_GNU_SOURCE", "-g", "-O2", "-fsanitize=fuzzer,address,undefined"]
# Tracing every comparison in the engines' loops would cost most of the time.
_BUILD += ["-fno-sanitize-recover=all", "-fno-sanitize-coverage=trace-cmp"]
_FLAGS = ["-rss_limit_mb=1024", "-malloc_limit_mb=512", "-timeout=60", "-max_len=60000"]


def seeds() -> Iterator[bytes]:
    """The pinned streams, small recordings and lossy files: each whole, and taken apart."""
    streams = [path.read_bytes() for path in sorted((_ROOT / "tests" / "pinned").rglob("*.lfg"))]
    with tempfile.TemporaryDirectory() as folder:
        streams += stream.recordings(Path(folder, "a.lfg"))
        streams += _small_files(Path(folder))
    for data in streams:
        if lfgnn.open(data).header.codec == "archive":
            yield from (data, stream.take_apart(data), stream.take_apart(data, indexed=False))


def _small_files(folder: Path) -> Iterator[bytes]:
    for number, content in enumerate(image_samples.files()):
        (folder / str(number)).write_bytes(content)
    for bits, name in ((10, "a.LFR"), (12, "a.RAW")):
        shot, raw = capture(bits), name.endswith("RAW")
        source = lytro_source(shot.frame, None if raw else shot.white, raw)
        write_files(restore(source, folder / name), overwrite=True)
        for qp in (None, 24):
            yield lfgnn.encode(lfgnn.read(folder / name), qp=qp, grid=shot.grid)
    for path in sorted(folder.glob("[0-9]*")):
        yield lfgnn.encode(lfgnn.read(path), effort="live", max_error=2)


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
            (corpus / f"seed-{number}").write_bytes(seed)
        words = (*words, str(corpus))
    return subprocess.run([target, *_FLAGS, f"-artifact_prefix={folder}/", *words]).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
