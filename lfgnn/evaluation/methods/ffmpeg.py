"""x265, and FFmpeg's HEVC and VVC decoders, through PyAV."""

import csv
import re
import tempfile
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from lfgnn.errors import InputError
from lfgnn.evaluation.experiment import Anchor
from lfgnn.evaluation.methods.clip import Clip, CodedClip
from lfgnn.evaluation.methods.method import NotRun, timed

_FORMATS = {"400": "gray", "444": "gbrp", "420": "yuv420p"}
_START = b"\0\0\1"
_PARAMETER_SETS = (32, 33, 34)


@dataclass(frozen=True)
class X265:
    """Real x265 at a constant QP, tuned for PSNR."""

    def identity(self, anchor: Anchor) -> str:
        return f"{pyav('libx265').__version__} {_parameters(anchor)}"

    def code(self, clip: Clip, anchor: Anchor, qp: int, threads: int) -> CodedClip:
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder) / "pictures.csv"
            parameters = _parameters(anchor) | {
                "qp": qp,
                "ctu": next(size for size in (64, 32, 16) if size <= min(clip.shape[1:])),
                "pools": threads,
                "csv": re.sub(r"([\\:='])", r"\\\1", str(log)),
            }
            data, encoding = timed(lambda: _encode(clip, anchor.preset, parameters))
            references = _references(log) if anchor.gop > 1 else {}
        decoded, decoding = timed(lambda: decode(data, "hevc", clip, threads))
        return CodedClip(len(data), decoded, (encoding, decoding), references)


def pyav(codec: str) -> ModuleType:
    """Import PyAV, if it is installed and has `codec`."""
    try:
        import av
    except ImportError as error:
        raise NotRun("it needs PyAV: pip install 'av>=18.1'") from error
    if codec not in av.codecs_available:
        raise NotRun(f"this build of PyAV lacks {codec}")
    return av


def decode(data: bytes, codec: str, like: Clip, threads: int) -> Clip:
    """Decode a raw HEVC or VVC stream that has the form of `like`."""
    context = pyav(codec).CodecContext.create(codec, "r")
    context.thread_count = threads
    packets = [*context.parse(data), *context.parse(None), None]
    frames = [frame for packet in packets for frame in context.decode(packet)]
    if len(frames) != like.shape[0]:
        raise InputError(f"the {codec} stream gave {len(frames)} of {like.shape[0]} pictures")
    planes = [
        np.stack([_pixels(frame.planes[at], like.bits) for frame in frames])
        for at in range(len(like.planes))
    ]
    return Clip(planes, like.chroma, like.bits)


def _parameters(anchor: Anchor) -> dict[str, object]:
    filters = int(anchor.loop_filters)
    parameters: dict[str, object] = {
        "keyint": anchor.gop,
        "sao": filters,
        "no-deblock": 1 - filters,
    }
    parameters |= {"info": 0, "wpp": 0, "frame-threads": 1, "log-level": "error"}
    if anchor.gop == 1:
        return parameters | {"ipratio": 1}
    return parameters | {
        "min-keyint": anchor.gop,
        "bframes": anchor.gop - 1,
        "temporal-layers": anchor.gop.bit_length(),  # The whole hierarchy of B pictures.
        "b-adapt": 0,
        "scenecut": 0,
        "open-gop": 1,
        "rc-lookahead": 2 * anchor.gop,
        "csv-log-level": 1,
    }


def _encode(clip: Clip, preset: str, parameters: dict[str, object]) -> bytes:
    av = pyav("libx265")
    count, height, width = clip.shape
    context = av.CodecContext.create("libx265", "w")
    context.width, context.height, context.time_base = width, height, Fraction(1, 25)
    context.pix_fmt = _FORMATS[clip.chroma] + (f"{clip.bits}le" if clip.bits > 8 else "")
    words = ":".join(f"{key}={value}" for key, value in parameters.items())
    context.options = {"preset": preset, "tune": "psnr", "x265-params": words}
    packets = []
    for number in range(count):
        frame = av.VideoFrame(width, height, context.pix_fmt)
        for plane, source in zip(frame.planes, clip.planes, strict=True):
            _pixels(plane, clip.bits)[:] = source[number]
        frame.pts = number
        packets += context.encode(frame)
    return _without_repeats(b"".join(map(bytes, packets + context.encode(None))))


def _pixels(plane: Any, bits: int) -> np.ndarray:
    rows = np.frombuffer(plane, "u1" if bits == 8 else "<u2").reshape(plane.height, -1)
    return rows[:, : plane.width]


def _without_repeats(stream: bytes) -> bytes:
    """x265 repeats its parameter sets before every intra picture. One copy is enough."""
    kept, latest = [], dict[int, bytes]()
    for padded in stream.split(_START)[1:]:
        unit = padded.rstrip(b"\0")
        kind = unit[0] >> 1
        if kind not in _PARAMETER_SETS or latest.get(kind) != unit:
            kept.append(_START + unit)
        latest[kind] = unit
    return b"\0" + b"".join(kept)


def _references(log: Path) -> dict[int, set[int]]:
    with log.open(newline="") as file:
        rows = [row for row in csv.DictReader(file, skipinitialspace=True) if row.get("List 1")]
    return {
        int(row["POC"]): set(map(int, re.findall(r"\d+", f"{row['List 0']} {row['List 1']}")))
        for row in rows
    }
