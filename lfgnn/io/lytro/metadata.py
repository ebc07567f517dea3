"""Lytro's frame metadata, in its old and its new layout."""

import math
from typing import Any

from lfgnn.errors import InputError
from lfgnn.io.formats import Header
from lfgnn.io.frame import Camera
from lfgnn.io.jsontext import as_number, as_numbers, look_up
from lfgnn.io.lytro.packing import GROUP

UPPER_LEFT = {"r": "rggb", "gr": "grbg", "gb": "gbrg", "b": "bggr"}
"""The Bayer phase for each value of `mosaic.upperLeftPixel`."""


def frame_entries(tree: dict[str, Any]) -> list[Any]:
    """Return the frames that a table of contents, or a white image's sidecar, lists."""
    entries = look_up(tree, "frames", "picture.frameArray", "master.picture.frameArray")
    return entries if isinstance(entries, list) else []


def tagged(entry: Any, tag: str) -> bool:
    """Tell whether a frame's entry is marked as a `darkFrame` or a `modulationFrame`."""
    vendors = look_up(entry, "parameters.vendorContent")
    return isinstance(vendors, dict) and look_up(vendors.get("com.lytro.tags"), tag) is True


def sidecar_metadata(tree: dict[str, Any]) -> tuple[Any, Any]:
    """Return the frame's metadata and private metadata, wherever a sidecar nests them."""
    holder = look_up(frame_entries(tree), "0.frame") or tree
    return look_up(holder, "metadata") or holder, look_up(holder, "privateMetadata") or holder


def lytro_header(format: str, metadata: Any, private: Any, size: int) -> Header:
    """Return what the metadata says of a frame that is packed into `size` bytes."""
    height, width = (_number(metadata, f"image.{key}") for key in ("height", "width"))
    if height is None or width is None or min(height, width) < 1:
        raise InputError("has metadata without a valid image.width and image.height")
    shape = (int(height), int(width))
    details = look_up(metadata, "image.rawDetails", "image")
    bits = _number(details, "pixelPacking.bitsPerPixel")
    bits = bits or _number(metadata, "devices.sensor.bitsPerPixel") or 8 * size // math.prod(shape)
    if bits not in GROUP or math.prod(shape) % GROUP[int(bits)]:
        raise InputError(
            f"has {shape[1]}×{shape[0]} samples of {bits:g} bits by its metadata, which no Lytro "
            "packing holds; is it damaged or cut off?"
        )
    corner = look_up(details, "mosaic.upperLeftPixel")
    corner = corner or look_up(metadata, "devices.sensor.mosaic.upperLeftPixel")
    fields = {
        "black": look_up(details, "pixelFormat.black.gr"),
        "saturation": look_up(details, "pixelFormat.white.gr"),
        "gains": [look_up(metadata, f"image.color.whiteBalanceGain.{c}") for c in ("r", "gr", "b")],
        "colour_matrix": look_up(metadata, "image.color.ccm", "image.color.ccmRgbToSrgbArray"),
        "serial": look_up([private, metadata], "0.camera.serialNumber", "1.camera.serialNumber"),
        "model": look_up(metadata, "camera.model"),
        "zoom_step": look_up(metadata, "devices.lens.zoomStep"),
        "focus_step": look_up(metadata, "devices.lens.focusStep"),
        "lenslets": _lenslets(look_up(metadata, "devices"), shape),
        "exposure_bias": look_up(metadata, "image.modulationExposureBias"),
    }
    bayer = UPPER_LEFT.get(str(corner).lower())
    return Header(format, shape, int(bits), bayer, Camera.from_dict(fields))


def _number(tree: Any, path: str) -> float | None:
    return as_number(look_up(tree, path))


def _lenslets(devices: Any, shape: tuple[int, int]) -> tuple[float, ...] | None:
    """Return the grid that the lenslet array's data sheet gives, seen from the exit pupil."""
    sizes = as_numbers(
        [look_up(devices, "sensor.pixelPitch"), look_up(devices, "mla.lensPitch")], 2
    )
    if not sizes or min(sizes) <= 0:
        return None
    pixel, lens = sizes
    x, y, gap = (_number(devices, f"mla.sensorOffset.{axis}") or 0 for axis in "xyz")
    pitch = lens / pixel * (1 + gap / (_number(devices, "lens.exitPupilOffset.z") or math.inf))
    along, across = (_number(devices, f"mla.scaleFactor.{axis}") or 1 for axis in "xy")
    rotation = _number(devices, "mla.rotation") or 0
    # The offset runs from the central lenslet to the sensor's centre.
    centre = (shape[1] / 2 - x / pixel, shape[0] / 2 - y / pixel)
    return pitch * along, pitch * across * math.sqrt(3) / 2, rotation, *centre
