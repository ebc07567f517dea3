"""`make pins` adds a stream for each case that has none. A released stream is never replaced."""

import hashlib
import json
import tempfile
from pathlib import Path

import numpy as np

import lfgnn
from lfgnn.codec.pipeline.restoring import write_files
from lfgnn.codec.registry import codec_names
from lfgnn.io.lytro.writer import lytro_source
from lfgnn.io.source import restore
from lfgnn.optics.simulation.simulator import Design, simulate
from tests.pinned.file_pins import pin_files
from tests.pinned.layered_pins import layered_cases
from tests.pinned.lifting_pins import lifting_cases
from tests.pinned.recording_pins import recording_cases

HERE = Path(__file__).parent


def cases(scratch):
    hexagonal = simulate(1, Design((96, 128), pitch=6.3, rotation=0.01, scene="leaves"))
    mono = simulate(2, Design((75, 91), "square", 5.4, -0.07, bits=16, bayer="none"))
    for codec in codec_names():
        yield f"{codec}-lossless", hexagonal.frame, {"codec": codec, "grid": hexagonal.grid}
        yield f"{codec}-qp16", hexagonal.frame, {"codec": codec, "qp": 16, "grid": hexagonal.grid}
    for codec in ("archive", "layered"):
        yield f"{codec}-mono16", mono.frame, {"codec": codec, "qp": 4, "grid": mono.grid}

    frame, grid = hexagonal.frame, hexagonal.grid
    patchy = lfgnn.Frame(5 + frame.samples // 16 * 8, frame.bits, frame.bayer)
    patchy.samples[:52, :60], patchy.samples[52:, 64:] = 5, 405
    yield "intra_lglt-sparse-flat", patchy, {"codec": "intra_lglt", "grid": grid}
    yield "tuned-sparse-flat", patchy, {"codec": "tuned", "qp": 28, "grid": grid}
    yield "tuned-display", frame, {"codec": "tuned", "qp": 22, "domain": "display", "grid": grid}
    yield "archive-max-error", frame, {"max_error": 3, "effort": "fast", "grid": grid}
    yield "archive-noise", frame, {"noise": 1, "effort": "max", "grid": grid}
    levels = np.random.default_rng(0).integers(0, 20, (2, 9, 700), np.uint8) * 12
    yield "archive-stack-no-grid", lfgnn.Frame(levels, 8), {}
    wide = simulate(4, Design((24, 2100), pitch=6.3))
    wide.frame.samples[:, 1050:] = np.arange(1050) % 7 * 100  # The second tile is a pattern.
    yield "archive-two-tiles", wide.frame, {"grid": wide.grid}
    large = simulate(3, Design((520, 640), scene="leaves"))
    yield "archive-refined", large.frame, {"qp": 24, "grid": large.grid}
    yield from live_cases(frame, grid)
    yield from lifting_cases(frame, grid)
    yield from layered_cases()
    yield from recording_cases(frame, grid)
    for name, source in (
        ("container", lytro_source(frame, hexagonal.white)),
        ("raw", lytro_source(frame, raw=True)),
    ):
        write_files(restore(source, scratch / name), overwrite=False)
        yield f"archive-{name}", lfgnn.read(scratch / name), {"grid": grid}


def live_cases(bayer, grid):
    random, live = np.random.default_rng(5), {"effort": "live"}
    light = np.tile(random.uniform(30, 900, (7, 9)), (6, 6))[:37] * random.uniform(1, 1.2, (37, 54))
    pages = random.poisson(light, (12, *light.shape)).astype(np.uint16)
    channels = np.where(np.arange(12)[:, None, None] % 2, pages[:, ::-1] // 3, pages)
    yield "live-bayer", bayer, live | {"grid": grid}
    yield "live-noise", lfgnn.Frame(pages, 12), live | {"noise": 1}
    yield "live-max-error", lfgnn.Frame(pages[:4] * 50, 16), live | {"max_error": 2}
    yield "live-channels", lfgnn.Frame(channels, 12), live
    tall = np.add.outer(np.arange(300) * 90, random.integers(0, 9000, 12)).astype(np.uint16)
    tall[160:] = random.integers(0, 65536, (140, 12))  # The second tile is stored.
    yield "live-two-tiles", lfgnn.Frame(tall, 16), live


def main():
    listing = HERE / "hashes.json"
    hashes = json.loads(listing.read_text()) if listing.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, frame, keys in cases(Path(scratch)):
            path = HERE / f"{name}.lfg"
            if not path.exists():
                path.write_bytes(lfgnn.encode(frame, **keys))
                lossy = keys.keys() & {"qp", "max_error", "noise"}
                samples = (lfgnn.decode(path) if lossy else frame).samples
                hashes[path.name] = hashlib.sha256(samples.astype("<u2").tobytes()).hexdigest()
        pin_files(Path(scratch))
    listing.write_text(json.dumps(hashes, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
