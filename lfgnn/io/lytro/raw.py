"""A bare packed frame (.RAW), with the sidecars that hold its metadata."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Bytes, FileBytes, Header, Source, unwrap, view_of, wrap
from lfgnn.io.frame import Frame
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_JSON_BYTES, check_limit
from lfgnn.io.lytro.metadata import lytro_header, sidecar_metadata
from lfgnn.io.lytro.packing import pack, packed_size, unpack

CAMERA_OF_SIZE = {51_854_880: "Illum", 16_137_600: "F01"}
VOLUME_PREFIX = re.compile(r"(?i)(?<![^/])(data\.c\.)(\d{1,2})__")
"""LFP Reader starts a file's name with that of the volume that held it, such as `data.C.3__`."""
_PLAIN = (".TXT", ".txt", ".Txt", ".json", ".JSON", ".Json")
_PUBLIC = (*_PLAIN, "_metadata.json", "_metadataRef.json")
_PRIVATE = ("_private_metadata.json", "_privateMetadataRef.json")
_NUMBERED = re.compile(r"_(?:metadata|privateMetadata)Ref[0-9]{1,3}\.json")
_OTHER_VOLUME = re.compile(r"([0-9]{1,2})__(\.\w+)")
_FRAME_NUMBER = re.compile(r"_imageRef(\d*)$")
_MOST_VOLUMES, _MOST_SECTIONS = 32, 8
_MAX_TRAILING = 4096
_LYTRO_WORDS = re.compile(rb"rawDetails|pixelPacking|frameArray|com\.lytro")


def sidecar_path(path: Path, ending: str) -> Path:
    """Return where the sidecar with this ending lies. Only known endings are allowed.

    An ending such as `3__.TXT` stands for `.TXT`, under the prefix of volume 3.
    """
    if (other := _OTHER_VOLUME.fullmatch(ending)) and other[2] in _PLAIN:
        return path.with_name(VOLUME_PREFIX.sub(rf"\g<1>{other[1]}__", path.stem) + other[2])
    if ending not in _PUBLIC + _PRIVATE and not _NUMBERED.fullmatch(ending):
        raise ValueError(f"{ending!r} is no ending of a sidecar")
    return path.with_name(
        (_FRAME_NUMBER.sub("", path.stem) if "Ref" in ending else path.stem) + ending
    )


def sidecars(path: Path) -> dict[str, Path]:
    """Find, by ending, the metadata beside `path` and then any private metadata."""
    public = _existing(path, [*_PUBLIC, *_numbered(path, "metadata"), *_in_other_volumes(path)])
    if len(public) > 1:  # A note may share the frame's name.
        public.sort(key=lambda item: not _describes_frame(item[1]))
    if not public:
        return {}
    return dict(public[:1] + _existing(path, [*_PRIVATE, *_numbered(path, "privateMetadata")])[:1])


def has_own_sidecar(path: Path, or_broken: bool) -> bool:
    """Tell whether a sidecar is Lytro's, and no lab's notes. `or_broken` counts faulty JSON too."""
    for sidecar in sidecars(path).values():
        text = FileBytes(sidecar)[: MAX_JSON_BYTES + 1]
        letters = text.translate(None, b"\0\xef\xbb\xbf\xfe\xff").lstrip()
        if _LYTRO_WORDS.search(letters):
            return True
        if or_broken and letters.startswith(b"{"):
            try:
                parse_json(text)
            except InputError:
                return True
    return False


def frame_beside(sidecar: Path) -> Path | None:
    """Return the .RAW file whose sidecar this is."""
    near = (file for file in sorted(sidecar.parent.iterdir()) if file.suffix.lower() == ".raw")
    start = re.sub(r"_metadata(Ref\d*)?$", "", VOLUME_PREFIX.sub("", sidecar.stem))
    near = (file for file in near if start in file.name)
    return next((file for file in near if sidecar in sidecars(file).values()), None)


def _numbered(path: Path, role: str) -> list[str]:
    """List lfpsplitter's endings: with the frame's number, or one that no other frame has."""
    found = _FRAME_NUMBER.search(path.stem)
    stem, own = _FRAME_NUMBER.sub("", path.stem), found[1][:3] if found and found[1] else "0"
    others = [
        number
        for number in range(_MOST_SECTIONS if found else 0)
        if not _is_file(path.with_name(f"{stem}_imageRef{number}{path.suffix}"))
    ]
    return [f"_{role}Ref{number}.json" for number in (own, *others)]


def _in_other_volumes(path: Path) -> list[str]:
    """Return the endings for a sidecar that lay in another volume, the nearest first."""
    if not (prefix := VOLUME_PREFIX.match(path.name)):
        return []
    _, *others = sorted(range(_MOST_VOLUMES), key=lambda volume: abs(volume - int(prefix[2]) - 0.1))
    return [f"{volume}__{ending}" for volume in others for ending in _PLAIN]


def _existing(path: Path, endings: list[str]) -> list[tuple[str, Path]]:
    beside = {ending: sidecar_path(path, ending) for ending in endings}
    return [(ending, file) for ending, file in beside.items() if file != path and _is_file(file)]


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # The name is too long to exist.
        return False


def _describes_frame(sidecar: Path) -> bool:
    try:
        return "image" in sidecar_metadata(parse_json(_text(sidecar)))[0]
    except (InputError, TypeError):
        return False


def _text(sidecar: Path) -> bytes:
    check_limit(sidecar.stat().st_size, MAX_JSON_BYTES, "bytes in its sidecar")
    return sidecar.read_bytes()


def _texts(path: Path) -> dict[str, bytes]:
    texts = {ending: _text(file) for ending, file in sidecars(path).items()}
    if not texts:
        camera = CAMERA_OF_SIZE.get(path.stat().st_size)
        raise InputError(
            f"is a bare {f'{camera} frame' if camera else '.RAW file'} without its sidecar; "
            f"put {path.stem}.TXT or {path.stem}.json, which has its metadata, beside it"
        )
    return texts


def parse_header(texts: dict[str, bytes], size: int) -> Header:
    """Return what the sidecars `texts`, by ending, say of a file of `size` bytes."""
    trees = []
    for ending, text in texts.items():
        try:
            trees.append(parse_json(text))
        except InputError as error:
            raise InputError(f"its {ending} sidecar {error}") from None
    metadata, private = sidecar_metadata(trees[0])
    found = lytro_header("lytro-raw", metadata, trees[1] if trees[1:] else private, size)
    _word_bits(found, size)
    return found


def _word_bits(found: Header, size: int) -> int:
    """Return the bits that a sample takes in the file: lfpsplitter unpacks them to 16."""
    count = math.prod(found.shape)
    needed = packed_size(count, found.bits)
    if size == 2 * count:
        return 16
    if not 0 <= size - needed <= _MAX_TRAILING:
        raise InputError(
            f"has {size:,} bytes, but its sidecar describes {found.shape[1]}×{found.shape[0]} "
            f"samples of {found.bits} bits, {needed:,} bytes; is it cut off, or the wrong sidecar?"
        )
    return found.bits


def header(path: Path) -> Header:
    """Return what the sidecar says of the frame."""
    return parse_header(_texts(path), path.stat().st_size)


def read(path: Path) -> tuple[Header, Source]:
    """Return the frame at `path` with its sidecars."""
    return take_apart(FileBytes(path), _texts(path))


def take_apart(data: Bytes, texts: dict[str, bytes]) -> tuple[Header, Source]:
    """Return the frame, and as the wrapper's blobs the bytes after it and the sidecars."""
    found = parse_header(texts, len(data))
    word = _word_bits(found, len(data))
    size = packed_size(math.prod(found.shape), word)
    samples = unpack(np.frombuffer(view_of(data, 0, size), np.uint8), word).reshape(found.shape)
    frame = Frame(samples, found.bits, found.bayer or "none", found.camera)
    if word > found.bits and int(samples.max()) >> found.bits:  # They fill the word from the top.
        spare = word - found.bits
        black, full = (
            min(level << spare, 65535) for level in (frame.camera.black, frame.saturation)
        )
        frame = replace(
            frame, bits=word, camera=replace(found.camera, black=black, saturation=full)
        )
    wrapper = wrap({"word": word, "sidecars": list(texts)}, [bytes(data[size:]), *texts.values()])
    return found, Source(frame, "lytro-raw", wrapper)


def write_frame(source: Source) -> bytearray:
    """Invert `take_apart`, for the frame's own file."""
    notes, (trailing, *_) = unwrap(source.wrapper)
    word = {8: 8, 10: 10, 12: 12, 16: 16}[notes["word"]]
    size = packed_size(source.frame.samples.size, word)
    data = bytearray(size + len(trailing))
    data[size:] = trailing
    pack(source.frame.samples, word, np.frombuffer(data, np.uint8, size))
    return data


def kept_texts(wrapper: bytes) -> dict[str, bytes]:
    """Return the sidecars in a wrapper, by ending."""
    notes, (_, *texts) = unwrap(wrapper)
    return dict(zip(notes["sidecars"], texts, strict=True))


def sidecar_files(wrapper: bytes, path: Path) -> dict[Path, bytes]:
    """Return the sidecars in a wrapper, by their places beside a frame at `path`."""
    files = {sidecar_path(path, ending): text for ending, text in kept_texts(wrapper).items()}
    if path in files:
        raise InputError(f"{path.name} is the name of the frame's sidecar; end the output in .RAW")
    return files
