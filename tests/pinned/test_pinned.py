"""Streams that every later release must decode to the same samples."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lfgnn
from lfgnn.codec.registry import ENGINES, codec_names

HERE = Path(__file__).parent
HASHES = json.loads((HERE / "hashes.json").read_text())
FILES = json.loads((HERE / "files/hashes.json").read_text())
DECODE_ALL = """
import hashlib, json, pathlib, sys, lfgnn
from lfgnn.cli.main import main
paths = list(pathlib.Path(sys.argv[1]).glob("*.lfg"))
for threads in (1, 2):
    frames = {p.name: lfgnn.decode(p, threads=threads) for p in paths}
    hashes = {n: hashlib.sha256(f.samples.astype("<u2")).hexdigest() for n, f in frames.items()}
    print(json.dumps(hashes))
sys.exit(main(["verify", sys.argv[1]]) or "torch" in sys.modules)
"""
GENERIC = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}


@pytest.mark.parametrize(
    "build",
    [{}, pytest.param(GENERIC, marks=pytest.mark.slow)],
    ids=["native", "generic CPU with bounds checks"],
)
def test_the_pinned_streams_decode_to_their_hashes(build):
    command = [sys.executable, "-c", DECODE_ALL, HERE]
    done = subprocess.run(command, env=os.environ | build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [json.loads(line) for line in done.stdout.splitlines()[:2]] == [HASHES, HASHES]


def test_every_codec_and_the_archive_refiner_are_pinned():
    refined = lfgnn.open((HERE / "archive-refined.lfg").read_bytes())
    assert "refiner" in refined.frame_track.group(0).tables
    assert {lfgnn.open((HERE / name).read_bytes()).codec for name in HASHES} == set(codec_names())


@pytest.mark.parametrize("name", FILES)
def test_a_pinned_file_comes_back(name, tmp_path):
    lfgnn.restore(stream := HERE / "files" / f"{name}.lfg", path := tmp_path / name)
    if FILES[name]:
        assert hashlib.sha256(path.read_bytes()).hexdigest() == FILES[name]
    else:
        with Image.open(path) as picture:
            assert np.array_equal(picture, lfgnn.decode(stream).samples)
        assert b"pinned" in path.read_bytes()


@pytest.mark.parametrize("name", ["parity.npy", "padded.npy"])
def test_a_pinned_stream_mends_its_header_and_its_kept_bytes(name):
    stream = (HERE / "files" / f"{name}.lfg").read_bytes()
    kept = lfgnn.open(stream).wrapper()
    for at in range(0, len(stream), 512):
        damaged = stream[:at] + bytes(len(stream[at : at + 4096])) + stream[at + 4096 :]
        assert lfgnn.open(damaged).wrapper() == kept


def test_a_pinned_recording_has_its_segments_and_its_negative_samples():
    with lfgnn.open(HERE / "files/created.lfg") as reader:
        assert len(list(reader.directory.containers())) > 1
        assert reader.array.shape == (70, 8, 12) and (reader.array[:, 0, 0] == -300).all()


def test_a_pinned_recording_has_its_metadata_and_its_records():
    with lfgnn.open(HERE / "files/annotated.lfg") as reader:
        assert (reader.pixel_size, reader.metadata) == (0.1625, {"fish": 3})
        records = [{"time": page / 4} if page % 2 else {} for page in range(70)]
        assert list(map(reader.page_metadata, range(reader.pages))) == records
        assert np.array_equal(
            reader.frame().samples, lfgnn.decode(HERE / "files/created.lfg").samples - (32768 - 300)
        )


def test_every_engine_is_pinned():
    readers = [lfgnn.open((HERE / name).read_bytes()) for name in HASHES]
    assert {reader.frame_track.group(0).engine.name for reader in readers} == set(ENGINES)
