"""`lfgnn.read`, `encode`, `decode`, `restore` and `open`. None of them needs Hydra or torch."""

from pathlib import Path

from lfgnn.codec.model import Model
from lfgnn.codec.pipeline.settings import PathLike, Settings
from lfgnn.codec.stream.layout import is_stream
from lfgnn.codec.stream.reader import Reader
from lfgnn.errors import UsageError
from lfgnn.io.frame import BAYER_PHASES, Frame
from lfgnn.optics.geometry.grid import Grid
from lfgnn.support.parallel import Progress
from lfgnn.support.spelling import check_choice

Stream = PathLike | bytes | bytearray | memoryview


def read(path: PathLike, bayer: str | None = None) -> Frame:
    """The frame in a camera file, a mosaic or a stream.

    A frame from a camera file remembers it, so that `encode` gives a stream that restores it.
    `bayer` names the top-left 2×2 of an image that does not say.
    """
    from lfgnn.codec.pipeline.provenance import read_frame

    if bayer is not None:
        check_choice("bayer", bayer, BAYER_PHASES)
    return decode(path) if is_stream(path) else read_frame(Path(path), bayer)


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
    model: PathLike | Model | None = None,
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
        effort: `fast`, `default` or `max`. It trades the time of `archive` for size.
        domain: `sensor`, or `display` to devignette, balance and gamma-map to 8 bits first.
        white: a white image, or a folder or calibration archive to find one in.
        grid: the lenslet grid, or its file. By default it is calibrated.
        model: a `model.pt` from training. By default, the one that ships.
        threads: by default, one for each core.
        progress: called with the units of work that are done, and their total.
    """
    from lfgnn.codec.pipeline.encoding import encode_frame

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
        model=model,
    )
    return encode_frame(frame, settings, threads, progress).data


def decode(data: Stream, *, threads: int | None = None, progress: Progress | None = None) -> Frame:
    """The frame in a stream's bytes or file. Damage raises StreamError."""
    with Reader(data) as reader:
        reader.check_other_chunks()
        return reader.frame(threads, progress)


def restore(
    stream: Stream, path: PathLike, *, overwrite: bool = False, threads: int | None = None
) -> None:
    """Write the stream's source to `path`. An ending of .npy, .tif or .png gets the mosaic."""
    from lfgnn.codec.pipeline import restoring

    with Reader(stream) as reader:
        files = restoring.files_at(Path(path), reader, restoring.decode_source(reader, threads))
    restoring.write_files(files, overwrite)


def open(stream: Stream) -> Reader:
    """A reader of single views and regions of a stream's file or bytes."""
    return Reader(stream)
