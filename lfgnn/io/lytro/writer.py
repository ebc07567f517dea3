"""Makes a new Lytro container, or a .RAW with its sidecar, of a frame that had none."""

import json
import math
from typing import Any

import numpy as np

from lfgnn.errors import UsageError
from lfgnn.io.formats import Source, wrap
from lfgnn.io.frame import Frame
from lfgnn.io.lytro import container, sections
from lfgnn.io.lytro.metadata import UPPER_LEFT
from lfgnn.io.lytro.packing import GROUP, pack, packed_size

_PIXEL = 1.4e-6


def lytro_source(frame: Frame, white: Frame | None = None, raw: bool = False) -> Source:
    """Return a source that `restore` writes as a container, with `white` embedded, or as a .RAW."""
    if frame.bits not in GROUP or frame.samples.size % GROUP[frame.bits] or frame.samples.ndim > 2:
        raise UsageError(
            "a Lytro file holds one frame of 8, 10, 12 or 16 bits, with a multiple of 4 samples; "
            "write a .tif, .png or .npy instead"
        )
    metadata = _metadata(frame)
    private = {"camera": {"serialNumber": frame.camera.serial}}
    if raw:
        entry = {"frame": {"metadata": metadata, "privateMetadata": private}}
        sidecar = _text({"master": {"picture": {"frameArray": [entry]}}})
        notes = {"word": frame.bits, "sidecars": [".TXT"]}
        return Source(frame, "lytro-raw", wrap(notes, [b"", sidecar]))
    payloads = {"image": _packed(frame), "metadata": _text(metadata)}
    payloads["privateMetadata"] = _text(private)
    if white is not None:
        payloads["modulationData"] = _packed(white)
    references = {f"{key}Ref": sections.name_of(payload) for key, payload in payloads.items()}
    parts = [(sections.DATA, payload) for payload in payloads.values()]
    parts.append((sections.CONTENTS, _text({"frames": [{"frame": references}]})))
    return container.take_apart(sections.join(parts))[1]


def _text(tree: dict[str, Any]) -> bytes:
    return json.dumps(tree, indent="\t", separators=(",", " : ")).encode()


def _packed(frame: Frame) -> bytes:
    packed = np.empty(packed_size(frame.samples.size, frame.bits), np.uint8)
    pack(frame.samples, frame.bits, packed)
    return packed.tobytes()


def _metadata(frame: Frame) -> dict[str, Any]:
    """Return the new layout."""
    camera, (height, width) = frame.camera, frame.shape
    red, green, blue = camera.gains or (1, 1, 1)
    channels = ("r", "gr", "gb", "b")
    image = {
        "width": width,
        "height": height,
        "pixelFormat": {
            "black": dict.fromkeys(channels, camera.black),
            "white": dict.fromkeys(channels, frame.saturation),
        },
        "pixelPacking": {
            "bitsPerPixel": frame.bits,
            "endianness": "big" if frame.bits == 12 else "little",
        },
        "color": {
            "whiteBalanceGain": {"r": red, "gr": green, "gb": green, "b": blue},
            "ccm": camera.colour_matrix or (1, 0, 0, 0, 1, 0, 0, 0, 1),
        },
    }
    if camera.exposure_bias:
        image["modulationExposureBias"] = camera.exposure_bias
    for corner, bayer in UPPER_LEFT.items():
        if bayer == frame.bayer:
            image["mosaic"] = {"tile": "r,gr:gb,b", "upperLeftPixel": corner}
    devices: dict[str, Any] = {
        "sensor": {"pixelPitch": _PIXEL},
        "lens": {"zoomStep": camera.zoom_step, "focusStep": camera.focus_step},
    }
    if camera.lenslets:
        pitch, row_pitch, rotation, x, y = camera.lenslets
        devices["mla"] = {
            "tiling": "hexUniformRowMajor",
            "lensPitch": pitch * _PIXEL,
            "rotation": rotation,
            "scaleFactor": {"x": 1, "y": row_pitch / pitch * 2 / math.sqrt(3)},
            "sensorOffset": {"x": (width / 2 - x) * _PIXEL, "y": (height / 2 - y) * _PIXEL, "z": 0},
        }
    return {"camera": {"model": camera.model}, "image": image, "devices": devices}
