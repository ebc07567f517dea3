"""What `unlfg` does about damage, wrong usage and failing outputs, and the library on its own."""

import functools
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import lfgnn
from lfgnn.codec.stream.labels import LABEL_SIZE, VERSION, parse_label

resource = pytest.importorskip("resource")
ROOT = Path(__file__).parents[2]
PINNED = ROOT / "tests" / "pinned"
STACK, CREATED = PINNED / "files" / "00.tif.lfg", PINNED / "files" / "created.lfg"


def damaged(stream, start, size=1):
    data = np.frombuffer(stream, np.uint8).copy()
    data[start:][:size] ^= 0x5A
    return data.tobytes()


@pytest.mark.parametrize(
    "name", ["archive-stack-no-grid.lfg", "files/00.tif.lfg", "files/created.lfg"]
)
def test_a_damaged_header_or_label_is_made_good_and_reported(unlfg, name):
    stream = (PINNED / name).read_bytes()
    expected, label = unlfg.samples(stream), parse_label(stream)
    header = len(label.to_bytes())
    spots = [(0, 9), (header, 128), (header + label.header_size - 100, 100), (-5, 5), (-60, 3)]
    for bad in [*(damaged(stream, *spot) for spot in spots), stream + b"more"]:
        assert "warning" in unlfg("--samples", bad, "out").splitlines()[-1]
        assert unlfg.take()["out"] == expected.tobytes()
        assert "still decodes exactly" in unlfg("--verify", bad, status=1)


def test_no_damaged_byte_escapes(unlfg):
    stream = CREATED.read_bytes()
    for at in np.random.default_rng(0).integers(len(stream), size=20):
        assert "damaged" in unlfg("--verify", damaged(stream, at), status=1)


def test_a_damaged_chunk_costs_only_its_own_pages(unlfg):
    bad = damaged(CREATED.read_bytes(), 3000)
    assert "salvage=true" in unlfg("--samples", bad, "out", status=1)
    unlfg("--pages", "64:", bad, "out.tif")
    pages = tifffile.imread(unlfg.folder / "out.tif")
    assert np.array_equal(pages, lfgnn.open(CREATED).array[64:])


def test_kept_bytes_are_mended_from_their_parity(unlfg):
    stream = (PINNED / "files" / "parity.npy.lfg").read_bytes()
    bad = damaged(stream, LABEL_SIZE + parse_label(stream).header_size + 9, 40)
    assert "a chunk is damaged, and was mended" in unlfg(bad, "out")
    assert unlfg.take()["out"] == unlfg.restored(stream)


def test_a_recording_that_was_never_closed_gives_its_pages(unlfg):
    stream = CREATED.read_bytes()
    for cut in (stream[: parse_label(stream).size], stream[: parse_label(stream).size + 99]):
        assert "only its pages 0:64" in unlfg("--samples", cut, "out", status=1)
        assert "never closed" in unlfg("--pages", ":", cut, "out.tif", "--overwrite")
        pages = tifffile.imread(unlfg.folder / "out.tif")
        assert np.array_equal(pages, lfgnn.open(CREATED).array[:64])


def test_what_is_no_whole_stream_is_named(unlfg):
    stream = STACK.read_bytes()
    for size in (0, 5, 60, len(stream) // 2, len(stream) - 1):
        assert "cut off" in unlfg(stream[:size], "out", status=1)
    assert "no .lfg stream" in unlfg(b"II*\0" * 30, "out", status=1)
    assert "No such file" in unlfg("absent.lfg", "out", status=1)
    newer = stream[:8] + bytes([VERSION + 1]) + stream[9:-1]
    assert f"version {VERSION + 1}, and this reader knows up to {VERSION}" in unlfg(
        newer, "out", status=1
    )
    assert "no source file" in unlfg(CREATED, "out", status=1)


@pytest.mark.parametrize(
    "line", ["", "S", "S a b", "--verify S a", "--fast S a", "--samples --verify S", "--pages"]
)
def test_wrong_usage(unlfg, line):
    unlfg(*(STACK if word == "S" else word for word in line.split()), status=2)


@pytest.mark.parametrize("pages", ["3", "3:3", "5:2", "-1:4", "a:b", "0:1x", "70:", "0:9999999999"])
def test_wrong_pages(unlfg, pages):
    assert "pages" in unlfg("--pages", pages, STACK, "out.tif", status=2)


def test_it_says_what_a_stream_holds(unlfg):
    said = unlfg("--info", CREATED)
    assert "pages=70 height=8 width=12 bits=16 bayer=none word=int16 offset=-32768" in said
    assert "lossless" in said
    for name in ("archive-max-error.lfg", "live-noise.lfg"):
        assert "lossy" in unlfg("--verify", PINNED / name)
        assert "warning: it is lossy" in unlfg("--samples", PINNED / name, name)


def test_nothing_is_replaced_unasked(unlfg):
    (unlfg.folder / "out").write_text("mine")
    (own := unlfg.folder / "own.lfg").write_bytes(STACK.read_bytes())
    assert "--overwrite" in unlfg(own, "out", status=1)
    assert "the stream itself" in unlfg("--overwrite", own, "./own.lfg", status=1)
    assert "no ordinary file" in unlfg("--overwrite", own, ".", status=1)
    own.chmod(0o600)
    os.utime(own, (10**9, 10**9))
    unlfg("--overwrite", own, "out")
    status = (unlfg.folder / "out").stat()
    assert (status.st_mode & 0o777, status.st_mtime) == (0o600, 10**9)
    assert unlfg.files().keys() == {"own.lfg", "out"} and unlfg.files()["out"][:2] == b"II"


def test_a_full_disk_leaves_no_output(unlfg):
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (5000, 5000))
    for words in ([], ["--samples"], ["--pages", ":"]):
        assert "File too large" in unlfg(*words, STACK, "out", status=1, preexec_fn=limit)
    assert "cannot be written" in unlfg(STACK, "absent/out", status=1)


def test_an_interrupted_run_leaves_no_output(unlfg):
    command = [*unlfg.command, "--samples", PINNED / "archive-refined.lfg", "out"]
    process = subprocess.Popen(command, cwd=unlfg.folder)
    while not any(unlfg.folder.iterdir()):
        assert process.poll() is None
        time.sleep(0.002)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 130 and not unlfg.files()


def test_the_manuals_program(compile_with_library, tmp_path):
    (code,) = re.findall(r"(?s)```c\n(.*?)```", (ROOT / "docs" / "reader.md").read_text("utf-8"))
    (source := tmp_path / "corner.c").write_text(code)
    program = compile_with_library(source)
    printed = subprocess.run([program, CREATED], capture_output=True, check=True).stdout
    assert list(map(int, printed.split())) == lfgnn.open(CREATED).array[:, 0, 0].tolist()


LIMITED = """
#include "lfg.h"
#include <stdio.h>
#include <stdlib.h>
static bool read_at(void *file, uint64_t at, void *data, size_t size) {
    return !fseek(file, (long)at, SEEK_SET) && fread(data, 1, size, file) == size;
}
int main(int count, char **words) {
    FILE *file = fopen(words[1], "rb");
    fseek(file, 0, SEEK_END);
    lfg_input input = {read_at, file, ftell(file)};
    for (int n = 2; n < count; n++) {
        lfg_stream *stream;
        input.memory_limit = atol(words[n]);
        lfg_status status = lfg_open_input(&stream, input);
        puts(status || lfg_verify(stream) ? lfg_message(stream) : "done");
        lfg_close(stream);
    }
    return fclose(file);
}
"""


def test_running_out_of_memory_is_an_error_and_leaks_none(compile_with_library, tmp_path):
    (source := tmp_path / "limited.c").write_text(LIMITED)
    limits = [str(1 << bits) for bits in range(8, 23)]
    command = [compile_with_library(source), STACK, *limits, str(8 << 20)]
    *short, enough = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    assert short == [b"there is not enough memory for this stream"] * len(limits)
    assert enough == b"done"


@pytest.mark.skipif(
    sys.platform != "linux" or "LFGNN_UNLFG" in os.environ,
    reason="only Linux keeps to a limit on memory, and an emulator needs more",
)
def test_a_recording_needs_the_memory_of_one_group(optimised_unlfg, tmp_path):
    """Its samples take 34 MB, and each group 2 MB."""
    with lfgnn.create(stream := tmp_path / "long.lfg", effort="live") as writer:
        for number in range(1024):
            writer.append(np.full((128, 128), number % 2, np.uint16))
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_AS, (24 << 20, 24 << 20))
    assert "intact" in optimised_unlfg("--verify", stream, preexec_fn=limit)


def test_the_library_has_no_variables_and_exports_only_its_own_names(build):
    symbols = subprocess.run(["nm", build / "liblfg.a"], capture_output=True, text=True).stdout
    defined = re.findall(r"(?m)^\w+ (\w) _?(\w+)$", symbols)
    header = (ROOT / "reader" / "lfg.h").read_text("utf-8")
    exported = {name for kind, name in defined if kind.isupper()}
    assert exported == set(re.findall(r"(lfg_\w+)\((?:const )?lfg_stream", header))
    assert not [name for kind, name in defined if kind in "bBC"]


def test_no_floating_point_type_is_used():
    for path in (ROOT / "reader").rglob("*.[ch]"):
        code = re.sub(r"(?s)/\*.*?\*/", "", path.read_text("utf-8"))
        assert not re.search(r'\b(float|double)\b(?!")', code), path
