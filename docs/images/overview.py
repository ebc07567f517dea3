"""Draws overview.jpg from a simulated capture: `python docs/images/overview.py`."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lfgnn
from lfgnn.io.frame import colour_tile
from lfgnn.optics.rendering.tone import encode_gamma
from lfgnn.optics.simulation.simulator import Design, simulate

SEED = 0
DESIGN = Design(shape=(2200, 2600), pitch=9.93, depth=9.0, bits=12)
NEAR, FAR = 0.6, -0.8


def raw_patch(frame: lfgnn.Frame, top: int, left: int, height: int, width: int) -> np.ndarray:
    """A few lenslets, with each sample in the colour of its filter."""
    light = frame.samples[top : top + height, left : left + width] / frame.saturation
    filters = np.tile(np.eye(3)[colour_tile(frame.bayer)], (height // 2, width // 2, 1))
    return encode_gamma(1.6 * (light - light.min()))[..., None] * (0.7 + 0.3 * filters)


def main() -> None:
    capture = simulate(SEED, DESIGN)
    with tempfile.TemporaryDirectory() as folder:
        stream = Path(folder) / "shot.lfg"
        stream.write_bytes(lfgnn.encode(capture.frame, white=capture.white, effort="fast"))
        pictures = {
            "the raw sensor, close up": raw_patch(capture.frame, 1100, 1300, 44, 52),
            "one of 81 views": lfgnn.render(stream, (0, 0)),
            "focused near": lfgnn.render(stream, focus=NEAR),
            "focused far": lfgnn.render(stream, focus=FAR),
        }
    figure = Figure(figsize=(12.4, 2.9))
    figure.subplots_adjust(0, 0.1, 1, 1, wspace=0.02)
    for axes, (title, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        axes.imshow(picture, interpolation="nearest" if len(picture) < 100 else "lanczos")
        axes.set_title(title, y=-0.11, fontsize=12, color="#424242")
        axes.set_axis_off()
    figure.savefig(Path(__file__).with_suffix(".jpg"), pil_kwargs={"quality": 85, "subsampling": 0})


if __name__ == "__main__":
    main()
