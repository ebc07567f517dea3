"""Writes rendered views the way that other tools read them."""

import configparser
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from lfgnn.errors import InputError
from lfgnn.support.parallel import thread_map

PICTURE_ENDINGS = (".png", ".tif", ".tiff", ".jpg", ".jpeg")
_HCI_SIDE = 9
_HCI_UNKNOWN = {
    "intrinsics": "focal_length_mm sensor_size_mm fstop",
    "extrinsics": "baseline_mm focus_distance_m center_cam_x_m center_cam_y_m center_cam_z_m "
    "center_cam_rx_rad center_cam_ry_rad center_cam_rz_rad",
    "meta": "frustum_disp_min frustum_disp_max depth_map_scale",
}


@dataclass(frozen=True, eq=False)
class Views:
    """Rendered views."""

    pixels: np.ndarray
    """`[view row, view column, y, x, colour]`, with 3 colours or 1."""
    depth: int
    first: tuple[int, int] = (0, 0)
    """The row and column of `pixels[0, 0]` in the whole square of views."""
    weights: np.ndarray | None = None
    """Each view's share of the light, from 0 to 1: `[view row, view column]`."""
    levels: tuple[int, int] | None = None
    """The levels of the source that became black and white."""
    enhanced: bool = False


@dataclass(frozen=True)
class Layout:
    """One way to store views."""

    write: Callable[[Views, Path, int | None], None]
    ending: str
    """What is added to the input's name to name the output."""
    is_folder: bool = False
    depth: int | None = None
    """The bits that the layout prescribes for colour."""
    reach: int | None = None
    """How far from the central view it goes, if not all the way."""


def write_picture(picture: np.ndarray, path: Path) -> None:
    """Write `[height, width, colours]` in the format that the path's ending names."""
    picture = np.ascontiguousarray(picture[..., 0] if picture.shape[-1] == 1 else picture)
    ending = path.suffix.lower()
    if ending in (".tif", ".tiff"):
        import tifffile

        tifffile.imwrite(path, picture, photometric="minisblack" if picture.ndim == 2 else "rgb")
    elif ending in (".jpg", ".jpeg"):
        path.write_bytes(imagecodecs.jpeg8_encode(_eight_bits(picture), level=95))
    else:
        path.write_bytes(png_bytes(picture))


def png_bytes(picture: np.ndarray) -> bytes:
    """Return a PNG, with the settings that are quickest on photographs for little loss in size."""
    png = imagecodecs.PNG
    return bytes(imagecodecs.png_encode(picture, strategy=png.STRATEGY.RLE, filter=png.FILTER.SUB))


def _eight_bits(picture: np.ndarray) -> np.ndarray:
    return picture if picture.dtype == np.uint8 else np.rint(picture / 257).astype(np.uint8)


def _each_view(
    views: Views, threads: int | None, write: Callable[[np.ndarray, int, int], None]
) -> None:
    def one(at: tuple[int, ...]) -> None:
        write(views.pixels[at], at[0] + views.first[0], at[1] + views.first[1])

    thread_map(one, list(np.ndindex(views.pixels.shape[:2])), threads)


def _png(views: Views, folder: Path, threads: int | None) -> None:
    def write(picture: np.ndarray, row: int, column: int) -> None:
        write_picture(picture, folder / f"view_{row:02}_{column:02}.png")

    _each_view(views, threads, write)


def _pleno(views: Views, folder: Path, threads: int | None) -> None:
    def write(picture: np.ndarray, row: int, column: int) -> None:
        height, width, colours = picture.shape
        magic, ending = ("P6", "ppm") if colours == 3 else ("P5", "pgm")
        header = f"{magic}\n{width} {height}\n{2**views.depth - 1}\n".encode()
        samples = picture.astype(picture.dtype.newbyteorder(">")).tobytes()
        (folder / f"{column:03}_{row:03}.{ending}").write_bytes(header + samples)

    _each_view(views, threads, write)


def _hci(views: Views, folder: Path, threads: int | None) -> None:
    side, _, height, width, _ = views.pixels.shape
    if side < _HCI_SIDE:
        raise InputError(f"layout=hci needs 9×9 views and this camera has {side}×{side}; use png")

    def write(picture: np.ndarray, row: int, column: int) -> None:
        write_picture(picture, folder / f"input_Cam{side * row + column:03}.png")

    _each_view(Views(views.pixels, views.depth), threads, write)
    config = configparser.ConfigParser()
    config.read_dict({part: dict.fromkeys(k.split(), "nan") for part, k in _HCI_UNKNOWN.items()})
    config.read_dict(
        {
            "intrinsics": {"image_resolution_x_px": width, "image_resolution_y_px": height},
            "extrinsics": {"num_cams_x": side, "num_cams_y": side},
            "meta": {"disp_min": -2, "disp_max": 2}
            | dict.fromkeys(["scene", "category", "date", "version", "authors", "contact"], "none"),
        }
    )
    with (folder / "parameters.cfg").open("w", encoding="ascii") as file:
        config.write(file)


def _tiled(pixels: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    tiles = pixels.transpose(*order, 4)
    return tiles.reshape(tiles.shape[0] * tiles.shape[1], -1, tiles.shape[4])


def _eslf(views: Views, path: Path, threads: int | None) -> None:
    write_picture(_tiled(views.pixels, (2, 0, 3, 1)), path)


def _sheet(views: Views, path: Path, threads: int | None) -> None:
    write_picture(_tiled(views.pixels, (0, 2, 1, 3)), path)


def _npy(views: Views, path: Path, threads: int | None) -> None:
    with path.open("wb") as file:
        np.save(file, views.pixels)


def _mat(views: Views, path: Path, threads: int | None) -> None:
    from scipy.io import savemat

    *axes, colours = views.pixels.shape
    field = np.empty((*axes, colours + 1), views.pixels.dtype, order="F")
    for y in range(axes[2]):  # A row at a time, the transposition stays in the cache.
        field[:, :, y, :, :colours] = views.pixels[:, :, y]
    weights = np.ones(axes[:2]) if views.weights is None else views.weights
    field[..., colours] = np.rint(weights * (2**views.depth - 1))[..., None, None]
    savemat(path, {"LF": field}, appendmat=False)


def _gif(views: Views, path: Path, threads: int | None) -> None:
    from PIL import Image

    radius = len(views.pixels) // 2
    angles = np.linspace(0, 2 * math.pi, 8 * radius + 1)[:, None] + [0, math.pi / 2]
    orbit = dict.fromkeys(map(tuple, np.rint(radius * (1 + np.sin(angles))).astype(int)))
    frames = [_eight_bits(views.pixels[at]) for at in orbit]
    pictures = [Image.fromarray(f[..., 0] if f.shape[-1] == 1 else f) for f in frames]
    if pictures[0].mode == "RGB":
        palette = pictures[0].quantize(256)  # One palette for all, or the colours would flicker.
        pictures = [picture.quantize(palette=palette) for picture in pictures]
    pictures[0].save(path, "GIF", save_all=True, append_images=pictures[1:], duration=60, loop=0)


LAYOUTS = {
    "png": Layout(_png, ".views", is_folder=True),
    "pleno": Layout(_pleno, ".pleno", is_folder=True, depth=10),
    "hci": Layout(_hci, ".hci", is_folder=True, depth=8, reach=_HCI_SIDE // 2),
    "eslf": Layout(_eslf, ".eslf.png"),
    "mat": Layout(_mat, ".mat", depth=16),
    "npy": Layout(_npy, ".views.npy"),
    "sheet": Layout(_sheet, ".sheet.png"),
    "gif": Layout(_gif, ".gif", depth=8, reach=3),
}
