"""A bare packed frame (.RAW), with the sidecars that hold its metadata."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfgnn.errors import InputError
from lfgnn.io.formats import Bytes, Header, Source, map_file, unwrap, wrap
from lfgnn.io.frame import Frame
from lfgnn.io.jsontext import parse_json
from lfgnn.io.limits import MAX_JSON_BYTES, check_limit
from lfgnn.io.lytro.metadata import lytro_header, sidecar_metadata
from lfgnn.io.lytro.packing import pack, packed_size, unpack

CAMERA_OF_SIZE = {51_854_880: "Illum", 16_137_600: "F01"}
_PUBLIC = (".TXT", ".txt", ".Txt", ".json", ".JSON", ".Json", "_metadata.json", "_metadataRef.json")
_PRIVATE = ("_private_metadata.json", "_privateMetadataRef.json")
_MAX_TRAILING = 4096


def sidecar_path(path: Path, ending: str) -> Path:
    """Where the sidecar with this ending lies. Only known endings are allowed."""
    if ending not in _PUBLIC + _PRIVATE:
        raise ValueError(f"{ending!r} is no ending of a sidecar")
    stem = re.sub(r"_imageRef\d*$", "", path.stem) if "Ref" in ending else path.stem
    return path.with_name(stem + ending)


def sidecars(path: Path) -> dict[str, Path]:
    """By ending: the metadata beside `path`, then the private metadata if it is a file apart."""
    public, private = _existing(path, _PUBLIC), _existing(path, _PRIVATE)
    if len(public) > 1:  # A note may share the frame's name.
        public.sort(key=lambda item: not _describes_frame(item[1]))
    return dict(public[:1] + private[:1]) if public else {}


def _existing(path: Path, endings: tuple[str, ...]) -> list[tuple[str, Path]]:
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
    """What the sidecars `texts`, by ending, say of a file of `size` bytes."""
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
    """The bits that a sample takes in the file: lfpsplitter unpacks them to 16."""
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
    """What the sidecar says of the frame."""
    return parse_header(_texts(path), path.stat().st_size)


def read(path: Path) -> tuple[Header, Source]:
    """The frame at `path` with its sidecars."""
    return take_apart(map_file(path), _texts(path))


def take_apart(data: Bytes, texts: dict[str, bytes]) -> tuple[Header, Source]:
    """The frame, and as the wrapper's blobs the bytes after it and the sidecars."""
    found = parse_header(texts, len(data))
    word = _word_bits(found, len(data))
    size = packed_size(math.prod(found.shape), word)
    samples = unpack(np.frombuffer(data, np.uint8, size), word).reshape(found.shape)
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
    """The inverse of `take_apart`, for the frame's own file."""
    notes, (trailing, *_) = unwrap(source.wrapper)
    word = {8: 8, 10: 10, 12: 12, 16: 16}[notes["word"]]
    size = packed_size(source.frame.samples.size, word)
    data = bytearray(size + len(trailing))
    data[size:] = trailing
    pack(source.frame.samples, word, np.frombuffer(data, np.uint8, size))
    return data


def kept_texts(wrapper: bytes) -> dict[str, bytes]:
    """The sidecars in a wrapper, by ending."""
    notes, (_, *texts) = unwrap(wrapper)
    return dict(zip(notes["sidecars"], texts, strict=True))


def sidecar_files(wrapper: bytes, path: Path) -> dict[Path, bytes]:
    """The sidecars in a wrapper, by their places beside a frame at `path`."""
    files = {sidecar_path(path, ending): text for ending, text in kept_texts(wrapper).items()}
    if path in files:
        raise InputError(f"{path.name} is the name of the frame's sidecar; end the output in .RAW")
    return files
