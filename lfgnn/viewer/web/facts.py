"""What a page tells of its capture."""

from pathlib import Path
from typing import Any

from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.summary import summarise
from lfgnn.io.source import describe


def header_of(path: Path) -> dict[str, Any]:
    """What `lfgnn info` knows of a camera file or a stream."""
    if not is_stream(path):
        return describe(path)
    with Reader(path) as reader:
        return summarise(reader)


def capture_facts(header: dict[str, Any], size: int) -> dict[str, str]:
    """By their labels. The camera's serial number is left out, since pages get passed around."""
    camera, bayer = header["camera"], header["bayer"]
    colours = "" if bayer is None else ", mono" if bayer == "none" else f", {bayer.upper()}"
    steps = (
        f"{key} step {camera[f'{key}_step']}"
        for key in ("zoom", "focus")
        if f"{key}_step" in camera
    )
    facts = {
        "Camera": camera.get("model"),
        "Lens": ", ".join(steps),
        "Sensor": f"{header['width']} × {header['height']}, {header['bits']} bits{colours}",
        "Pages": f"{header['pages']:,}" if header["pages"] > 1 else None,
        "File": f"{header['format']}, {size / 1e6:.1f} MB" if size > 1e5 else header["format"],
    }
    if header["format"] == "lfg":
        quality = ", ".join(f"{key}={value:g}" for key, value in header["quality"].items())
        facts["Codec"] = f"{header['codec']}, {quality or 'lossless'}, {header['bps']:.2f} bps"
    return {label: text for label, text in facts.items() if text}
