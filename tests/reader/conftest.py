"""Builds the reader in C, with warnings as errors and under the sanitisers.

LFGNN_UNLFG names a command to test in its place, such as another machine's build under qemu.
LFGNN_SEEDS names a folder that gets the streams which the tests make, for the fuzzer.
"""

import contextlib
import hashlib
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

READER = Path(__file__).parents[2] / "reader"
CC = shlex.split(os.environ.get("CC", "cc"))
FLAGS = ["-O1", "-Werror", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
PROBE = "#include <lzma.h>\n#include <zlib.h>\nint main(void) { return 0; }\n"
FINDING = "exitcode=99"


def what_is_missing(folder):
    if not (shutil.which(CC[0]) and shutil.which("make")):
        return "there is no C compiler, or no make"
    command = [*CC, *FLAGS, "-x", "c", "-", "-o", folder / "probe", "-lz", "-llzma"]
    if subprocess.run(command, input=PROBE.encode(), capture_output=True).returncode:
        return "the C compiler lacks zlib, liblzma or the sanitisers"
    return None


@pytest.fixture(scope="session")
def make(tmp_path_factory):
    """Gives a folder with `unlfg` and `liblfg.a`. The workers of one run share their builds."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    if missing := what_is_missing(own):
        (pytest.fail if os.environ.get("LFGNN_NEEDS_COMPILER") else pytest.skip)(missing)

    def run(name, setting):
        if not (shared / name).exists():
            folder = tmp_path_factory.mktemp("building")
            subprocess.run(["make", "-C", READER, f"BUILD={folder}", setting], check=True)
            with contextlib.suppress(OSError):  # Another worker was first.
                folder.rename(shared / name)
        return shared / name

    return run


@pytest.fixture
def build(make):
    return make("sanitised", f"CFLAGS={shlex.join(FLAGS)}")


@pytest.fixture
def compile_with_library(build):
    def run(source):
        words = ["-std=c99", "-Wall", *FLAGS, f"-I{READER}", source, build / "liblfg.a"]
        subprocess.run([*CC, *words, "-lz", "-llzma", "-o", source.with_suffix("")], check=True)
        return source.with_suffix("")

    return run


class Unlfg:
    """Runs in a folder of its own, and checks that a failure leaves it as it was."""

    def __init__(self, program, folder):
        self.command = shlex.split(os.environ.get("LFGNN_UNLFG", "")) or [program()]
        self.folder = folder
        folder.mkdir()

    def __call__(self, *words, status=0, **keys):
        """What it prints. A word that is bytes is a stream, and is written to a file."""
        for word in words:
            if isinstance(word, bytes):
                (self.folder.parent / "given.lfg").write_bytes(word)
                if seeds := os.environ.get("LFGNN_SEEDS"):
                    Path(seeds, hashlib.sha256(word).hexdigest()).write_bytes(word)
        words = ["../given.lfg" if isinstance(word, bytes) else word for word in words]
        before, env = self.files(), os.environ | {"ASAN_OPTIONS": FINDING, "UBSAN_OPTIONS": FINDING}
        done = subprocess.run(
            [*self.command, *words], cwd=self.folder, env=env, capture_output=True, **keys
        )
        assert done.returncode == status, done.stderr.decode()
        assert status == 0 or self.files() == before
        return (done.stdout + done.stderr).decode()

    def files(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir() if path.is_file()}

    def take(self):
        """All files by name, which are then deleted."""
        files = self.files()
        for name in files:
            (self.folder / name).unlink()
        return files

    def restored(self, stream, name="back"):
        self(stream, name)
        return self.take()[name]

    def samples(self, stream):
        self("--samples", stream, "samples")
        return np.frombuffer(self.take()["samples"], "<u2")


@pytest.fixture
def unlfg(request, tmp_path):
    return Unlfg(lambda: request.getfixturevalue("build") / "unlfg", tmp_path / "unlfg")


@pytest.fixture
def optimised_unlfg(make, tmp_path):
    """The build that users get."""
    return Unlfg(lambda: make("optimised", "CPPFLAGS=-Werror") / "unlfg", tmp_path / "optimised")
