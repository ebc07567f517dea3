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
    for name, source in (
        ("container", lytro_source(frame, hexagonal.white)),
        ("raw", lytro_source(frame, raw=True)),
    ):
        write_files(restore(source, scratch / name), overwrite=False)
        yield f"archive-{name}", lfgnn.read(scratch / name), {"grid": grid}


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
    listing.write_text(json.dumps(hashes, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
