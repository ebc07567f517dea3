"""The user's own VVenC, VTM and HM programs."""

import functools
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from lfgnn.errors import InputError
from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.experiment import Anchor
from lfgnn.evaluation.methods import ffmpeg
from lfgnn.evaluation.methods.clip import Clip, CodedClip
from lfgnn.evaluation.methods.method import NotRun, timed

_SOURCE, _STREAM, _DECODED = "source.yuv", "stream.bin", "decoded.yuv"
_PICTURE = re.compile(r"POC +(\d+).*\[L0([^\]]*)\] *\[L1([^\]]*)\]")


@dataclass(frozen=True)
class VVenC:
    """`vvencFFapp`, or a folder that holds it. FFmpeg decodes its streams."""

    path: Path | None

    def identity(self, anchor: Anchor) -> str:
        if anchor.source != "mosaic" and anchor.colour == "rgb":
            raise NotRun("VVenC codes 4:0:0 and 4:2:0 only; use program=vtm for RGB")
        ffmpeg.pyav("vvc")
        return _file_digest(self._encoder)

    def code(self, clip: Clip, anchor: Anchor, qp: int, threads: int) -> CodedClip:
        if clip.bits > 10:
            raise NotRun(f"VVenC codes at most 10 bits, and the frame has {clip.bits}")
        options = _common(clip, anchor, qp) | {"PerceptQPA": 0, "MCTF": 0, "BIM": 0, "Verbosity": 6}
        options |= {"Threads": threads if threads > 1 else 0, "GOPSize": anchor.gop}
        if not anchor.loop_filters:
            options |= {"LoopFilterDisable": 1, "EncDbOpt": 0, "SAO": 0, "ALF": 0, "CCALF": 0}
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / _SOURCE).write_bytes(clip.to_bytes())
            command = [str(self._encoder), "--preset", anchor.preset]
            log, encoding = timed(lambda: _run(command, options, folder))
            data = (folder / _STREAM).read_bytes()
        decoded, decoding = timed(lambda: ffmpeg.decode(data, "vvc", clip, threads))
        return CodedClip(len(data), decoded, (encoding, decoding), _references(log, clip, anchor))

    @property
    def _encoder(self) -> Path:
        if self.path is None:
            raise NotRun("give vvenc=PATH, the program vvencFFapp")
        return self.path if self.path.is_file() else _find(self.path, "vvencFFapp")


@dataclass(frozen=True)
class ReferenceSoftware:
    """A built checkout of VTM or HM: its encoder, its decoder and its `cfg` folder."""

    key: str
    """This is `vtm` or `hm`."""
    path: Path | None

    def identity(self, anchor: Anchor) -> str:
        files = [self._program("Encoder"), self._program("Decoder"), *self._configs(anchor)]
        return digest(*map(_file_digest, files))

    def code(self, clip: Clip, anchor: Anchor, qp: int, threads: int) -> CodedClip:
        options = _common(clip, anchor, qp) | self._options(clip, anchor)
        configs = [word for file in self._configs(anchor) for word in ("-c", str(file))]
        decoder = [str(self._program("Decoder")), "-b", _STREAM, "-o", _DECODED]
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            # They know RGB, and use their colour tools on it, only if they reorder it themselves.
            (folder / _SOURCE).write_bytes(
                clip.to_bytes((2, 0, 1) if clip.chroma == "444" else None)
            )
            encoder = [str(self._program("Encoder")), *configs]
            log, encoding = timed(lambda: _run(encoder, options, folder))
            _, decoding = timed(lambda: _run(decoder, {}, folder))
            size, decoded = (folder / _STREAM).stat().st_size, (folder / _DECODED).read_bytes()
        references = _references(log, clip, anchor)
        return CodedClip(size, clip.like(decoded), (encoding, decoding), references)

    def _options(self, clip: Clip, anchor: Anchor) -> dict[str, object]:
        is_rgb, is_vtm = clip.chroma == "444", self.key == "vtm"
        options: dict[str, object] = {"ReconFile": os.devnull, "ConformanceWindowMode": 1}
        options["InputColourSpaceConvert"] = "RGBtoGBR" if is_rgb else "UNCHANGED"
        if is_vtm:
            options |= {"TemporalSubsampleRatio": 1, "TemporalFilter": 0, "ReWriteParamSets": 0}
            options |= {"Level": "15.5", "Tier": "high"} | ({} if is_rgb else {"ColorTransform": 0})
        if not anchor.loop_filters:
            options |= {self._deblocking_key: 1, "SAO": 0}
            options |= {"ALF": 0, "CCALF": 0, "EncDbOpt": 0} if is_vtm else {}
        return options

    @property
    def _deblocking_key(self) -> str:
        """Name the option, which was renamed after VTM 11."""
        renamed = b"DeblockingFilterDisable" in self._program("Encoder").read_bytes()
        return "DeblockingFilterDisable" if renamed else "LoopFilterDisable"

    @property
    def _root(self) -> Path:
        if self.path is None:
            raise NotRun(f"give {self.key}=FOLDER, a built checkout of {self.key.upper()}")
        for folder in (self.path, *self.path.parents) if self.path.exists() else ():
            if any(folder.glob("cfg/encoder_*.cfg")):
                return folder
        raise NotRun(f"{self.path} is no checkout of {self.key.upper()} with its cfg folder")

    def _program(self, role: str) -> Path:
        return _find(self._root, f"{role}App" if self.key == "vtm" else f"TApp{role}")

    def _configs(self, anchor: Anchor) -> list[Path]:
        files = [self._root / "cfg" / name for name in anchor.configs]
        for file in files:
            if not file.is_file():
                raise NotRun(f"{file} is absent; this anchor needs a version that has it")
        return files


def _common(clip: Clip, anchor: Anchor, qp: int) -> dict[str, object]:
    """Return the options that all three programs share."""
    count, height, width = clip.shape
    return {
        "InputFile": _SOURCE,
        "BitstreamFile": _STREAM,
        "SourceWidth": width,
        "SourceHeight": height,
        "FramesToBeEncoded": count,
        "FrameRate": 25,
        "InputChromaFormat": clip.chroma,
        "InputBitDepth": clip.bits,
        "InternalBitDepth": clip.bits,
        "IntraPeriod": anchor.gop,
        "QP": qp,
    }


def _run(command: list[str], options: dict[str, object], folder: Path) -> str:
    """Run a program, and return what it printed."""
    words = [*command, *(f"--{key}={value}" for key, value in options.items())]
    done = subprocess.run(
        words,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode or not (folder / _STREAM).is_file():
        said = " ".join(done.stdout.split())[-300:]
        raise InputError(f"{Path(command[0]).name} ended with status {done.returncode}: {said}")
    return done.stdout


def _references(log: str, clip: Clip, anchor: Anchor) -> dict[int, set[int]]:
    if anchor.gop == 1:
        return {}
    lists = {int(poc): f"{before} {after}" for poc, before, after in _PICTURE.findall(log)}
    if len(lists) != clip.shape[0]:
        raise InputError(f"the encoder logged {len(lists)} of {clip.shape[0]} reference lists")
    return {poc: set(map(int, re.findall(r"\d+", text))) for poc, text in lists.items()}


@functools.cache
def _find(folder: Path, name: str) -> Path:
    """Find the program `name` under `folder`. Builds add `Static` to it, or `.exe`."""
    for ending in ("Static", "", ".exe"):
        for file in sorted(folder.rglob(name + ending)):
            if file.is_file() and os.access(file, os.X_OK):
                return file
    raise NotRun(f"{folder} holds no program {name}")


def _file_digest(file: Path) -> str:
    return digest(file.read_bytes())
