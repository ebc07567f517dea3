"""Finds the white image that belongs to a frame, by serial number, then zoom, then focus."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from lfgnn.errors import CalibrationError, InputError
from lfgnn.io.frame import Camera, Frame
from lfgnn.io.jsontext import as_number, look_up, parse_json
from lfgnn.io.labels import Labels
from lfgnn.io.limits import MAX_JSON_BYTES
from lfgnn.io.lytro import raw
from lfgnn.io.lytro.bundles import Member, is_bundle, members
from lfgnn.io.lytro.metadata import frame_entries, sidecar_metadata, tagged
from lfgnn.io.source import describe, read_source
from lfgnn.io.unlabelled import with_black

log = logging.getLogger(__name__)

_NO_SIDECAR = "has no .TXT sidecar"
_MAX_TRIES = 4
_CALIBRATION_WORD = re.compile("mod|radiometry|(white|flat|flatfield|dark|darkframe)s?")


class _Candidate(NamedTuple):
    name: str
    shape: tuple[int, ...]
    camera: Camera
    load: Callable[[], Frame]
    exposure: float = 0
    marked: bool = True
    """Whether its name or its sidecar says that it is white."""


def find_white(path: str | os.PathLike[str], frame: Frame) -> Frame:
    """Return the white image for `frame` from a file, a folder or a camera's calibration archive.

    Raises CalibrationError if none matches, and a plain InputError if a file cannot be read.
    """
    path = Path(path)
    try:
        if path.is_dir() or is_bundle(path):
            name, white = _search(path, frame)
        else:
            name, white = str(path), _read(_beside_sidecar(path), frame)
            _warn_if_foreign(name, white.camera, frame.camera)
        check_white(white, frame)
    except CalibrationError as error:
        raise CalibrationError(f"white={path}: {error}") from None
    except (InputError, OSError) as error:  # Never a NotRawError: that would skip the picture.
        raise InputError(f"white={path}: {error}") from None
    log.info("white image: %s (%s)", name, _settings(white.shape, white.camera))
    return white


def _read(path: Path, frame: Frame) -> Frame:
    """A home-made white frame takes the Bayer phase and the black level of the frame."""
    headerless = frame.camera.headerless
    bayer = None if describe(path, headerless)["bayer"] else frame.bayer
    source = read_source(path, Labels(bayer, headerless=headerless))
    white = source.white or source.frame
    if white.camera.black == 0:
        return with_black(white, frame.camera.black / (1 << frame.bits))
    return white


def is_named_as_calibration(path: Path) -> bool:
    """Return whether a file's name calls it a white or a dark frame. No Lytro photo is one."""
    words = re.split("[^a-z]+", path.name.lower())
    return any(map(_CALIBRATION_WORD.fullmatch, words)) and not {"lfr", "lfp"}.intersection(words)


def check_white(white: Frame, frame: Frame) -> None:
    """Refuse a white image from a sensor of another size."""
    if white.shape != frame.shape:
        raise CalibrationError(
            f"the white image is {white.shape[1]}×{white.shape[0]} and the frame "
            f"{frame.shape[1]}×{frame.shape[0]}; give one from the same camera, or none"
        )


def _beside_sidecar(path: Path) -> Path:
    """A white image may be named by its sidecar."""
    if path.suffix.lower() not in (".txt", ".json"):
        return path
    same_name = filter(Path.is_file, map(path.with_suffix, (".RAW", ".raw")))
    return next(same_name, None) or (path.is_file() and raw.frame_beside(path)) or path


def _warn_if_foreign(name: str, white: Camera, camera: Camera) -> None:
    if white.serial and camera.serial and not _same_serial(white, camera):
        log.warning("%s is from camera %s, the frame from %s", name, white.serial, camera.serial)


def _same_serial(one: Camera, other: Camera) -> bool:
    return (one.serial or "").upper() == (other.serial or "").upper()


def _settings(shape: tuple[int, ...], camera: Camera) -> str:
    known = {"serial": camera.serial, "zoom": camera.zoom_step, "focus": camera.focus_step}
    words = [f"{key} {value}" for key, value in known.items() if value is not None]
    return ", ".join([*words, f"{shape[-1]}×{shape[-2]}"])


def _search(path: Path, frame: Frame) -> tuple[str, Frame]:
    problems: list[str] = []
    listed = list(members(path, problems))
    found = list(_factory_images(listed, problems))
    if frame.camera.headerless:  # Its .raw files need no sidecars.
        problems = [problem for problem in problems if not problem.endswith(_NO_SIDECAR)]
    matches = _matching(found, frame) or _home_made(listed, frame)
    for candidate in matches[:_MAX_TRIES]:
        white = candidate.load()
        if not _is_dark(white):
            for problem in problems[:3]:
                log.warning("among the white images, %s", problem)
            return candidate.name, white
    kinds = Counter(_settings(c.shape, Camera(serial=c.camera.serial)) for c in found)
    have = "; ".join(f"{count} of {kind}" for kind, count in kinds.most_common(5))
    have = "only dark frames" if matches else have or "no .RAW file with a sidecar"
    miss = f"wanted {_settings(frame.shape, frame.camera)}; found {have}"
    if problems:
        raise InputError(f"{problems[0]}. No other white image matches: {miss}")
    raise CalibrationError(
        f"no white image matches: {miss}. "
        "Name one file with white=, or leave white out to calibrate from the frame"
    )


def _is_dark(white: Frame) -> bool:
    """The F01's set holds dark frames, which its sidecars do not always mark."""
    black, full = white.camera.black, white.camera.saturation or 0
    return bool(white.pages[0, ::7, ::7].mean() <= black + 0.02 * (full - black))


def _matching(found: list[_Candidate], frame: Frame) -> list[_Candidate]:
    """Rank the white images. Where either side lacks a serial number, all must be of one camera."""
    camera = frame.camera
    sized = [candidate for candidate in found if candidate.shape == frame.shape]
    same = [candidate for candidate in sized if _same_serial(candidate.camera, camera)]
    serials = {candidate.camera.serial for candidate in sized}
    if not same and len(serials) == 1 and None in (camera.serial, *serials):
        same = sized

    def distance(candidate: _Candidate) -> tuple[float, ...]:
        other = candidate.camera
        steps = ((camera.zoom_step, other.zoom_step), (camera.focus_step, other.focus_step))
        gaps = [1e10 if ours is None or its is None else abs(ours - its) for ours, its in steps]
        return not candidate.marked, *gaps, -candidate.exposure

    return sorted(same, key=distance)


def _factory_images(listed: list[Member], problems: list[str]) -> Iterator[_Candidate]:
    """Yield every .RAW with a sidecar that does not mark it as a picture or a dark frame."""
    by_name = {member.name.lower(): member for member in listed}
    in_any_volume = {raw.VOLUME_PREFIX.sub("", name): member for name, member in by_name.items()}
    serials = _unit_serials(listed)
    for name, member in by_name.items():
        if not name.endswith(".raw"):
            continue
        try:
            ending, sidecar = _sidecar(name, by_name, in_any_volume)
            texts = {ending: sidecar.read(MAX_JSON_BYTES)}
            header = raw.parse_header(texts, member.size)
        except InputError as error:
            problems.append(f"{member.name}: {error}")
            continue
        tree = parse_json(texts[ending])
        entry = look_up(frame_entries(tree), "0")
        named = any(map(_sounds_white, PurePosixPath(name).parts[-2:]))
        # Only the factory's sidecars nest their metadata in an entry.
        if (named or entry is not None) and not tagged(entry, "darkFrame"):
            serial = serials.get(PurePosixPath(name).parent, header.camera.serial)
            camera = replace(header.camera, serial=serial)
            shutter = look_up(sidecar_metadata(tree)[0], "devices.shutter.frameExposureDuration")
            marked = named or tagged(entry, "modulationFrame")
            load = _loader(member, texts)
            yield _Candidate(
                member.name, header.shape, camera, load, as_number(shutter) or 0, marked
            )


def _sidecar(
    name: str, by_name: dict[str, Member], in_any_volume: dict[str, Member]
) -> tuple[str, Member]:
    """Return the ending and the file of a .RAW's metadata. All names are in lower case."""
    stem = name.removesuffix(".raw")
    split = re.sub(r"_imageref(\d*)$", r"_metadataref\1", stem)
    tries = [(by_name, stem), (in_any_volume, raw.VOLUME_PREFIX.sub("", stem)), (by_name, split)]
    for files, start in [*tries, (by_name, re.sub(r"(?<=_metadataref)\d+$", "", split))]:
        for ending in (".txt", ".json"):
            if start + ending in files:
                return ending, files[start + ending]
    raise InputError(_NO_SIDECAR)


def _sounds_white(name: str) -> bool:
    return any(word in name.lower() for word in ("mod_", "white", "flat", "radiometry"))


def _loader(member: Member, texts: dict[str, bytes]) -> Callable[[], Frame]:
    def load() -> Frame:
        try:
            return raw.take_apart(member.read(member.size), texts)[1].frame
        except InputError as error:
            raise InputError(f"{member.name}: {error}") from None

    return load


def _unit_serials(listed: list[Member]) -> dict[PurePosixPath, str]:
    """Map each folder to the serial in its unit_info.json, which overrides the sidecars'."""
    serials = {}
    for member in listed:
        name = PurePosixPath(member.name.lower())
        if name.name.endswith("unit_info.json"):
            try:
                serial = look_up(parse_json(member.read(MAX_JSON_BYTES)), "camera.serialNumber")
            except InputError:
                continue
            if serial := Camera.from_dict({"serial": serial}).serial:
                serials[name.parent] = serial
    return serials


def _home_made(listed: list[Member], frame: Frame) -> list[_Candidate]:
    """Return the one image of the frame's size in a folder whose name says that it is white."""
    sized = []
    for member in listed:
        if member.path and (frame.camera.headerless or member.path.suffix.lower() != ".raw"):
            try:
                facts = describe(member.path, frame.camera.headerless)
            except InputError:
                continue
            serial = facts["camera"].get("serial", frame.camera.serial)
            if (facts["height"], facts["width"], serial) == (*frame.shape, frame.camera.serial):
                sized.append(member.path)
    named = [path for path in sized if _sounds_white(path.name)]
    named = named or [path for path in sized if _sounds_white(path.parent.name)]
    if len(named) != 1:
        return []
    return [_Candidate(str(named[0]), frame.shape, frame.camera, lambda: _read(named[0], frame))]
