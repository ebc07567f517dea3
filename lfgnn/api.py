"""`lfgnn.read`, `encode`, `decode`, `restore`, `open` and `create`. None needs Hydra or torch."""

import dataclasses
import logging
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from lfgnn.codec.model import Model
from lfgnn.codec.pipeline.settings import PathLike, Settings
from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.pages.cache import CACHE_BYTES
from lfgnn.codec.stream.reader import Reader
from lfgnn.codec.stream.series import SeriesReader
from lfgnn.codec.stream.summary import restores
from lfgnn.errors import UsageError
from lfgnn.io.frame import BAYER_PHASES, Frame, Headerless
from lfgnn.io.labels import Labels, relabelled
from lfgnn.io.stack import Stack
from lfgnn.nn.enhance.streams import Enhancement, open_stream
from lfgnn.optics.geometry.grid import Grid
from lfgnn.support.parallel import Progress
from lfgnn.support.spelling import check_choice

if TYPE_CHECKING:
    import torch
    from numpy.typing import DTypeLike

    from lfgnn.codec.pipeline.recorder import Writer
    from lfgnn.nn.enhance.enhancer import Enhancer

_log = logging.getLogger(__name__)
Stream = PathLike | bytes | bytearray | memoryview | BinaryIO
"""A path, a URL, a stream's bytes, or an open file."""


def read(
    path: PathLike,
    bayer: str | None = None,
    *,
    bits: int | None = None,
    black: int | None = None,
    dark: PathLike | None = None,
    shape: tuple[int, int] | None = None,
    dtype: "DTypeLike | None" = None,
    skip: int = 0,
) -> Frame:
    """The frame in a camera file, a mosaic or a stream.

    A frame from a camera file remembers it, so that `encode` gives a stream that restores it.
    `bayer` names the top-left 2×2 of an image that does not say, and `bits` its depth. The camera's
    offset is the number `black`, or the dark frame in the file `dark`. A file with no header has
    pages of `shape`, in numbers of `dtype`, after `skip` bytes.
    """
    from lfgnn.codec.pipeline.provenance import read_frame

    headerless = Headerless.of(shape, dtype, skip)
    labels = dataclasses.replace(_labels(bayer, bits, black, dark), headerless=headerless)
    if not is_stream(path):
        return read_frame(Path(path), labels)
    if labels == Labels(bayer):
        return decode(path)
    return relabelled(Stack.of(decode(path)), labels).frame()


def encode(
    frame: Frame,
    codec: str | None = None,
    *,
    qp: float | None = None,
    max_error: int | None = None,
    noise: float | None = None,
    psnr: float | None = None,
    bps: float | None = None,
    effort: str = "default",
    domain: str = "sensor",
    white: PathLike | Frame | None = None,
    grid: PathLike | Grid | None = None,
    model: "PathLike | Model | torch.nn.Module | None" = None,
    exact: bool = False,
    quantiser: str | None = None,
    verify: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> bytes:
    """The `.lfg` stream of `frame`: lossless, unless one quality key is given.

    Args:
        codec: `archive` by default, or the codec that `model` was trained as.
        qp: HEVC's quantiser parameter.
        max_error: a bound on every sample's error. For `archive` only.
        noise: a bound in standard deviations of the sensor's noise. For `archive` only.
        psnr: a target in dB, met within 0.1.
        bps: a target in bits a sample, met within 2 %.
        effort: `live`, `fast`, `default` or `max`. It trades the time of `archive` for size.
        domain: `sensor`, or `display` to devignette, balance and gamma-map to 8 bits first.
        white: a white image, or a folder or calibration archive to find one in.
        grid: the lenslet grid, or its file. By default it is calibrated.
        model: a `model.pt`, or a torch module to export. By default, the one that ships.
        exact: the file that `frame` was read from must come back byte for byte.
        quantiser: `scaled`, or `uniform` as the paper has it. For the paper's three codecs only.
        verify: decode the stream, and raise InputError unless it matches its hashes.
        threads: by default, one for each core.
        progress: called with the units of work that are done, and their total.
    """
    from lfgnn.codec.pipeline.encoding import encode_frame
    from lfgnn.codec.pipeline.proof import check_decodes

    if not isinstance(frame, Frame):
        raise UsageError(
            f"encode takes a Frame, not {type(frame).__name__}; "
            "use lfgnn.read(path), or lfgnn.Frame(samples, bits, bayer)"
        )
    settings = Settings(
        codec=codec,
        qp=qp,
        max_error=max_error,
        noise=noise,
        psnr=psnr,
        bps=bps,
        effort=effort,
        domain=domain,
        white=white,
        grid=grid,
        model=_exported(model, codec),
        exact=exact,
        quantiser=quantiser,
    )
    data = encode_frame(frame, settings, threads, progress).data
    if verify:
        check_decodes(Reader(data), threads, progress)
    return data


def decode(
    data: Stream,
    *,
    enhance: "bool | PathLike | Enhancer" = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Frame:
    """The frame in a stream's bytes or file. Damage raises StreamError.

    `enhance` runs the shipped enhancer, or a trained one, over a lossy stream. It needs torch, and
    the frame's `enhanced` says whether it served.
    """
    with open_stream(data, Enhancement.of(enhance), progress) as reader:
        reader.check_other_chunks()
        reader.warn_of_other_stacks()
        return reader.frame(threads, progress)


def restore(
    stream: Stream, path: PathLike, *, overwrite: bool = False, threads: int | None = None
) -> None:
    """Write the stream's source to `path`. An ending of .npy, .tif or .png gets the mosaic."""
    from lfgnn.codec.pipeline.restoring import Restorer, is_own_format, warn_if_misnamed

    with Reader(stream) as reader:
        sources = [reader.path] if reader.path else []
        own_format = is_own_format(Path(path), reader)
        Restorer(reader, threads).write(Path(path), own_format, overwrite, sources)
        if own_format:
            warn_if_misnamed(Path(path), reader)
        if restores(reader.header) == "approximation":
            _log.warning("the stream is lossy, so %s only approximates the original", path)


def open(stream: Stream | Sequence[Stream], *, cache_bytes: int = CACHE_BYTES) -> Reader:
    """A reader of single pages, views and regions of a stream, or of a list that makes one run.

    It keeps up to `cache_bytes` of decoded tiles, and those of the latest group in any case.
    """
    if not isinstance(cache_bytes, numbers.Real) or not cache_bytes >= 0:
        raise UsageError(f"cache_bytes must be a number from 0 on, not {cache_bytes!r}")
    if isinstance(stream, list | tuple):
        return SeriesReader(stream, cache_bytes)
    return Reader(stream, cache_bytes)


def create(
    path: PathLike,
    *,
    bits: int | None = None,
    bayer: str | None = None,
    black: int | None = None,
    dark: PathLike | None = None,
    pixel_size: float | None = None,
    metadata: Mapping[str, Any] | None = None,
    flush_every: float | None = 10,
    overwrite: bool = False,
    threads: int | None = None,
    **keys: Any,
) -> "Writer":
    """A new recording at `path`, to which pages are appended as they arrive.

    `bits` is the camera's depth; by default that of the pages' words. `bayer`, `black` and `dark`
    are those of `read`, and the other `keys` those of `encode`. `pixel_size` is in micrometres,
    and `metadata` is stored as JSON. A page reaches the disk within `flush_every` seconds.
    """
    from lfgnn.codec.pipeline.recorder import Writer

    for key in keys:
        check_choice("key", key, (field.name for field in dataclasses.fields(Settings)))
    labels = _labels(bayer, bits, black, dark)
    keys["model"] = _exported(keys.get("model"), keys.get("codec"))
    return Writer(
        Path(path),
        Settings(**keys),
        labels,
        threads,
        overwrite,
        pixel_size=pixel_size,
        metadata=metadata,
        flush_every=flush_every,
    )


def _exported(model: Any, codec: str | None) -> PathLike | Model | None:
    """Export `model` if it is a torch module. Nothing else makes this module import torch."""
    if model is None or isinstance(model, str | os.PathLike | Model):
        return model
    from lfgnn.training.exporting import model_of

    return model_of(model, codec)


def _labels(
    bayer: str | None, bits: int | None, black: int | None, dark: PathLike | None
) -> Labels:
    if bayer is not None:
        check_choice("bayer", bayer, BAYER_PHASES)
    return Labels(bayer, bits, black, None if dark is None else Path(dark))
