"""Reads decoded views, in the layouts that `render` writes and that public data sets use."""

import configparser
import logging
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from lfgnn.errors import InputError, UsageError
from lfgnn.io.formats import NotRawError
from lfgnn.io.source import describe
from lfgnn.io.view_layouts import LAYOUTS, PICTURE_ENDINGS, Views
from lfgnn.support.spelling import check_choice

_log = logging.getLogger(__name__)

_ENDINGS = (*PICTURE_ENDINGS, ".ppm", ".pgm", ".bmp", ".webp")
_NAMES = {
    r"view_(\d+)_(\d+)": "rows",  # layout=png
    r"(\d{3})_(\d{3})": "columns",  # JPEG Pleno, and so the EPFL set
    r"input_cam(\d+)": "rows",  # HCI
    r"out_(\d\d)_(\d\d)(?:_[-\d._]*)?": "rows",  # Stanford's gantry
}
"""Views with these names state their order: row by row, or column by column."""
_NETPBM = re.compile(rb"P([56])" + rb"(?:\s|#.*\n)+(\d+)" * 3 + rb"\s")
_FEWEST, _MOST_A_SIDE, _TILE = 4, 64, 16
_UNLIT = 0.25
"""A view with less than this share of the central one's mean level lies outside the lenslet."""
_SAY_ORDER = "`lfgnn simulate views=` takes order=rows or order=columns, and views_shape=[R,C]"

Shape = tuple[int, int]


def holds_views(path: Path) -> bool:
    """Tell whether `path` is a folder, or a file that its name or header marks as decoded views."""
    name = path.name.lower()
    if path.is_dir() or (name.endswith(_ENDINGS) and re.search(r"eslf|\.sheet\.", name)):
        return True
    try:
        if name.endswith(".npy"):
            shape = np.load(path, mmap_mode="r").shape
            return len(shape) == 5 and shape[-1] <= 4
        if name.endswith(".mat"):
            from scipy.io import whosmat

            return any(entry[0] == "LF" for entry in whosmat(path))
    except NotImplementedError:  # MATLAB's version 7.3, of which reading will say more.
        return True
    except Exception:  # Whoever opens it as a frame reports the damage.
        return False
    return False


def find_views(folder: Path, files: Sequence[Path]) -> dict[Path, Path | None]:
    """Map those `files` of `folder` that are decoded views to their light field's folder or file.

    What `render` wrote beside its source maps to None, or that light field would count twice.
    """
    pictures: dict[Path, list[Path]] = defaultdict(list)
    for file in filter(_is_picture, files):
        pictures[file.parent].append(file)
    found = {file: file for file in files if file.is_file() and holds_views(file)}
    for parent, own in pictures.items():
        found |= dict.fromkeys(own if _known_names(own) else (), parent)
    if not found and len(pictures[folder]) >= _FEWEST and _has_no_frames(files, pictures[folder]):
        found = dict.fromkeys(pictures[folder], folder)  # Reading will say what is ambiguous.
    repeats = sorted(one for one in set(found.values()) if one != folder and _has_source(one))
    for one in repeats:
        _log.info("skipped %s, which was rendered from the file beside it", one)
    return {file: None if one in repeats else one for file, one in found.items()}


def read_views(
    source: Path | np.ndarray, order: str | None = None, shape: Shape | None = None
) -> Views:
    """Read a light field's views, or raise InputError if their order is ambiguous.

    Args:
        source: a folder of pictures; a `.npy`, `.mat`, ESLF or sheet file; or an array.
        order: `rows` if the views come row by row, or `columns`, whatever their names say.
        shape: the rows and columns of views, where the source does not tell them.
    """
    if order is not None:
        check_choice("order", order, ("rows", "columns"))
    if shape is not None and min(shape) < 2:
        raise UsageError(f"views_shape needs 2 or more rows and columns, not {list(shape)}")
    if isinstance(source, Path) and source.is_dir():
        pixels, depth = _from_folder(source, order, shape)
    else:
        pixels, depth = _levels(_five_axes(source, shape))
        pixels = pixels.swapaxes(0, 1) if order == "columns" else pixels
    if shape is not None and pixels.shape[:2] != shape:
        raise InputError(f"it has {pixels.shape[0]}×{pixels.shape[1]} views, not {list(shape)}")
    if min(pixels.shape[:4]) < 2:
        raise InputError("a lenslet needs at least 2×2 views, of at least 2×2 pixels")
    pixels = _with_unlit_filled(pixels[..., : 3 if pixels.shape[-1] > 2 else 1])
    if depth == 16 and 0 < pixels.max() < 1024:
        _log.info("no level is above 1023, so the views are taken to have 10 bits")
        depth = 10
    return Views(np.ascontiguousarray(_oriented(pixels, is_told=order is not None)), depth)


def _is_picture(file: Path) -> bool:
    return file.suffix.lower() in _ENDINGS and not file.name.startswith(".")


def _has_no_frames(files: Sequence[Path], pictures: Sequence[Path]) -> bool:
    """Tell whether no file is a raw frame. A few black views pass for such, as they are grey."""
    raw = set(filter(_may_be_raw, files))
    is_alike = raw <= set(pictures) and len({file.suffix for file in pictures}) == 1
    return not raw or (is_alike and len(raw) < len(pictures) / 4)


def _may_be_raw(file: Path) -> bool:
    try:
        describe(file)
    except NotRawError:
        return file.suffix == ".lfg"
    except (InputError, OSError):
        pass
    return True


def _has_source(path: Path) -> bool:
    names = {path.name.removesuffix(layout.ending) for layout in LAYOUTS.values()} - {path.name}
    return any((path.parent / name).is_file() for name in names)


def _numbered(pictures: Sequence[Path], pattern: str) -> dict[Path, list[int]]:
    matches = {file: re.fullmatch(pattern, file.stem, re.IGNORECASE) for file in pictures}
    return {file: list(map(int, match.groups())) for file, match in matches.items() if match}


def _known_names(pictures: Sequence[Path]) -> list[str]:
    return [pattern for pattern in _NAMES if len(_numbered(pictures, pattern)) >= _FEWEST]


def _from_folder(folder: Path, order: str | None, shape: Shape | None) -> tuple[np.ndarray, int]:
    files = _arranged(folder, order, shape)
    first, depth = _picture(files[0, 0])
    pixels = np.empty((*files.shape, *first.shape), first.dtype)
    for place, file in np.ndenumerate(files):
        picture, bits = _picture(file)
        if (picture.shape, bits) != (first.shape, depth):
            raise InputError(
                f"{file.name} differs from {files[0, 0].name} in size, colours or depth"
            )
        pixels[place] = picture
    return pixels, depth


def _arranged(folder: Path, order: str | None, shape: Shape | None) -> np.ndarray:
    """Return the paths of the views as `[rows, columns]`."""
    pictures = sorted(filter(_is_picture, folder.iterdir()))
    if len(pictures) < _FEWEST:
        raise InputError(f"it holds {len(pictures)} pictures; name the folder of one light field")
    known = _known_names(pictures)
    if len(known) > 1:
        raise InputError("the order of the views is ambiguous: it holds two sets of them")
    numbers = _numbered(pictures, known[0]) if known else _varying_numbers(pictures)
    if not known and order is None:
        raise InputError(
            f"the order of the views is ambiguous: a name such as {pictures[0].name} does not say "
            f"whether rows or columns come first; {_SAY_ORDER}"
        )
    if len(numbers) < len(pictures):
        other = next(file for file in pictures if file not in numbers)
        _log.info("%s and any other picture that is not named as a view are left out", other)
    by_columns = (order or _NAMES[known[0]]) == "columns"
    places = np.array(list(numbers.values()))
    places -= places.min(0)
    if places.shape[1] == 1:
        rows, columns = shape or _stated_shape(folder) or _square(int(places.max()) + 1)
        size = (columns, rows) if by_columns else (rows, columns)
        if places.max() >= rows * columns:
            raise InputError(f"its views are numbered beyond {rows}×{columns}")
        places = np.hstack(np.divmod(places, size[1]))
    else:
        size = tuple(places.max(0) + 1)
    taken: dict[tuple[int, ...], Path] = {}
    for file, place in zip(numbers, map(tuple, places.tolist()), strict=True):
        if (other := taken.setdefault(place, file)) != file:
            raise InputError(
                f"the order of the views is ambiguous: {other.name} and {file.name} have one place"
            )
    if len(taken) < math.prod(size):
        raise InputError(
            f"the order of the views is ambiguous: {len(taken)} of {size[0]}×{size[1]} are there, "
            f"and the first that is missing follows {_before_gap(taken, size[1]).name}"
        )
    files = np.array([taken[place] for place in sorted(taken)], object).reshape(size)
    return files.T if by_columns else files


def _before_gap(taken: dict[tuple[int, ...], Path], columns: int) -> Path:
    gaps = (p for p in sorted(taken) if divmod(p[0] * columns + p[1] + 1, columns) not in taken)
    return taken[next(gaps)]


def _varying_numbers(pictures: Sequence[Path]) -> dict[Path, list[int]]:
    """Return the one or two numbers in which the names of `pictures` differ."""
    if len({re.sub(r"\d+", "0", file.name) for file in pictures}) == 1:
        numbers = np.array([re.findall(r"\d+", file.stem) for file in pictures], object)
        varying = numbers[:, (numbers != numbers[0]).any(0)]
        if varying.shape[1] in (1, 2) and all(len(number) < 10 for number in varying.flat):
            return dict(zip(pictures, varying.astype(int).tolist(), strict=True))
    raise InputError(
        f"the order of the views is ambiguous: names from {pictures[0].name} to "
        f"{pictures[-1].name} do not differ in just one or two numbers; name them view_ROW_COLUMN"
    )


def _stated_shape(folder: Path) -> Shape | None:
    """Read the rows and columns of views from the HCI set's `parameters.cfg`."""
    config = configparser.ConfigParser()
    try:
        config.read(folder / "parameters.cfg", encoding="utf-8")
        return config.getint("extrinsics", "num_cams_y"), config.getint("extrinsics", "num_cams_x")
    except (configparser.Error, ValueError):
        return None


def _square(count: int) -> Shape:
    if (side := math.isqrt(count)) ** 2 != count:
        raise InputError(
            f"the order of the views is ambiguous: {count} numbered views make no square; "
            f"{_SAY_ORDER}"
        )
    return side, side


def _picture(file: Path) -> tuple[np.ndarray, int]:
    """Return a picture `[height, width, channels]` and its bits."""
    data = file.read_bytes()
    try:
        if header := _NETPBM.match(data):
            kind, width, height, peak = map(int, header.groups())
            shape, word = (height, width, 3 if kind == 6 else 1), "u1" if peak < 256 else ">u2"
            levels = np.frombuffer(data, word, math.prod(shape), header.end()).reshape(shape)
            if peak & (peak + 1):
                return _levels(levels / peak)
            return levels.clip(0, peak).astype(word.lstrip(">")), peak.bit_length()
        picture = np.asarray(imagecodecs.imread(file))
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{file.name} is damaged, or is no picture") from error
    if picture.ndim != 2 and (picture.ndim != 3 or picture.shape[2] > 4):
        raise InputError(f"{file.name} is not one grey or RGB picture")
    return _levels(np.atleast_3d(picture))


def _levels(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return `values` as whole numbers, with their bits."""
    if values.dtype.kind == "u" and values.itemsize <= 2:
        return values.astype(f"u{values.itemsize}", copy=False), 8 * values.itemsize
    if values.dtype.kind != "f" or not np.isfinite(values).all() or values.max(initial=0) > 2:
        raise InputError(
            f"views must be uint8, uint16 or floats from 0 to 1, and these {values.dtype} are not"
        )
    return np.rint(values.clip(0, 1) * np.float32(65535)).astype(np.uint16), 16


def _five_axes(source: Path | np.ndarray, shape: Shape | None) -> np.ndarray:
    """Return a file's or an array's `[view row, view column, y, x, channel]`."""
    if isinstance(source, Path) and _is_picture(source):
        return _from_tiles(source, shape)
    values = _array(source) if isinstance(source, Path) else np.asarray(source)
    told = f"an array of shape {values.shape}"
    if values.ndim == 4 and values.shape[-1] > 4:
        values = values[..., None]
    elif values.ndim == 4 and shape and len(values) == math.prod(shape):
        values = values.reshape(*shape, *values.shape[1:])
    is_plain = values.ndim == 5 and values.shape[-1] <= 4
    if not is_plain or (shape is None and max(values.shape[:2]) > min(values.shape[2:4])):
        raise InputError(
            f"the order of the views is ambiguous in {told}; give [view row, view column, y, x, "
            "colour], and views_shape=[R,C] if there are more views a side than pixels"
        )
    return values


def _array(file: Path) -> np.ndarray:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    if not file.is_file():
        raise InputError("no such file or folder")
    try:
        if file.suffix.lower() == ".npy":
            return np.asarray(np.load(file))
        if file.suffix.lower() == ".mat":
            return np.asarray(loadmat(file, variable_names=["LF"])["LF"])
    except NotImplementedError as error:
        raise InputError("it is of MATLAB's version 7.3; save its LF again with -v7") from error
    except KeyError as error:
        raise InputError("it has no variable LF") from error
    except (ValueError, EOFError, MatReadError) as error:
        raise InputError(f"it is damaged: {error}") from error
    raise InputError("views must be a folder of pictures, a .npy or .mat file, an ESLF or a sheet")


def _from_tiles(file: Path, shape: Shape | None) -> np.ndarray:
    """Cut up an ESLF, which has a tile for each pixel, or a sheet, which has one for each view."""
    is_eslf = "eslf" in file.name.lower()
    if not is_eslf and "sheet" not in file.name.lower():
        raise InputError(
            "the order of the views is ambiguous in one picture; put eslf in its name if it has a "
            "tile for each pixel, or sheet if it has one for each view"
        )
    picture, depth = _picture(file)
    height, width, channels = picture.shape
    rows, columns = shape or (_views_a_side(picture, is_eslf),) * 2
    if height % rows or width % columns:
        raise InputError(f"{width}×{height} pixels cannot hold {rows}×{columns} views")
    _log.info("%s is taken to hold %d×%d views", file, rows, columns)
    values = picture if depth in (8, 16) else picture / (2**depth - 1)
    if is_eslf:
        return values.reshape(-1, rows, width // columns, columns, channels).transpose(
            1, 3, 0, 2, 4
        )
    return values.reshape(rows, height // rows, columns, -1, channels).swapaxes(1, 2)


def _views_a_side(picture: np.ndarray, is_eslf: bool) -> int:
    """Find how many views a side `picture` holds, among the counts that divide both its sides."""
    grey = picture[..., :3].mean(-1, dtype=np.float32)
    most = min(_MOST_A_SIDE, math.isqrt(min(grey.shape)))
    sides = [side for side in range(2, most + 1) if math.gcd(*grey.shape) % side == 0]
    if is_eslf:  # The differences between adjacent pixels repeat with the tiles.
        steps = [np.abs(np.diff(grey, axis=1 - axis)).mean(axis) for axis in (0, 1)]
        fits = {side: sum(_periodicity(each, side) for each in steps) / 2 for side in sides}
    else:
        fits = {side: _likeness_of_tiles(grey, side) for side in sides}
    best = max(fits.values(), default=0)
    if best < 0.2 or not np.ptp(grey):
        raise InputError(f"the order of the views is ambiguous: no tiles show; {_SAY_ORDER}")
    # A multiple of the true period fits as well as that does.
    return min(side for side in sides if fits[side] >= (0.75 if is_eslf else 1) * best)


def _periodicity(values: np.ndarray, period: int) -> float:
    """Return the share of the variance of `values` that repeats with `period`."""
    periods = values[: len(values) // period * period].reshape(-1, period)
    return float(1 - periods.var(0, ddof=int(len(periods) > 1)).mean() / (periods.var() + 1e-9))


def _likeness_of_tiles(grey: np.ndarray, side: int) -> float:
    """Return how well adjacent tiles in the middle of a sheet agree: 1 if they are equal."""
    tiles = grey.reshape(side, len(grey) // side, side, -1).swapaxes(1, 2)
    middle = (side - 1) // 2
    tile, others = tiles[middle, middle], tiles[[middle, middle + 1], [middle + 1, middle]]
    return float(1 - np.square(others - tile).mean() / (2 * tile.var() + 1e-9))


def _with_unlit_filled(pixels: np.ndarray) -> np.ndarray:
    """Replace dark views by the nearest lit one. A modelled lenslet brings its own vignetting."""
    means = pixels[:, :, ::4, ::4].mean((2, 3, 4))
    unlit = means < _UNLIT * means[len(means) // 2, means.shape[1] // 2]
    if not unlit.any():
        return pixels
    _log.info("%d views are dark, so their nearest lit views stand in", unlit.sum())
    return pixels[tuple(distance_transform_edt(unlit, return_distances=False, return_indices=True))]


def _oriented(pixels: np.ndarray, is_told: bool) -> np.ndarray:
    """Hold the order to the parallax: a step right moves things along x as one down does along y.

    A gantry may have run either way, so a mirrored order is put right.
    """
    row, column = ((count - 1) // 2 for count in pixels.shape[:2])
    right, down = (
        _optical_flow(pixels[row, column], other)
        for other in (pixels[row, column + 1], pixels[row + 1, column])
    )
    energy = (np.square(right).sum() + np.square(down).sum()) / 2 + 1e-9
    if abs(right[:, 0] @ down[:, 1]) > 0.6 * energy:
        cause = "things move vertically along a row of views, so rows and columns seem swapped"
        if not is_told:
            raise InputError(f"the order of the views is ambiguous: {cause}; {_SAY_ORDER}")
        _log.warning("%s; order= is followed all the same", cause)
    if right[:, 1] @ down[:, 0] < -0.5 * energy:
        _log.info("rows and columns of views run against each other, so the columns are reversed")
        return pixels[:, ::-1]
    return pixels


def _optical_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Estimate each tile's motion (y, x) after Lucas and Kanade. Weak texture gives about zero."""
    a, b = (gaussian_filter(view.mean(-1, dtype=np.float64), 1.5) for view in (first, second))
    b *= a.mean() / (b.mean() + 1e-9)
    fields = np.stack([*np.gradient((a + b) / 2), a - b], -1)
    side = min(_TILE, *a.shape)
    rows, columns = (length // side for length in a.shape)
    tiles = fields[: rows * side, : columns * side].reshape(rows, side, columns, side, 3)
    moments = np.einsum("ryczi,ryczj->rcij", tiles, tiles).reshape(-1, 3, 3)
    ridge = (0.1 * moments[:, [0, 1], [0, 1]].mean() + 1e-9) * np.eye(2)
    flow = np.linalg.solve(moments[:, :2, :2] + ridge, moments[:, :2, 2:])
    # Motion that leaves most of the difference unexplained is noise.
    explained = (moments[:, 2:, :2] @ flow)[:, 0] / (moments[:, 2:, 2] + 1e-9)
    return flow[..., 0] if explained.mean() > 0.15 and len(flow) > 3 else 0 * flow[..., 0]
