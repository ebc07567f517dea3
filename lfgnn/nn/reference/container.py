"""The reference codec's bytes: a mark, a header in deflated JSON, each view's chunk, and a CRC.

This is no part of the `.lfg` format, and it may change with any release.
"""

import json
import zlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lfgnn.codec.engine import quantiser_step
from lfgnn.codec.pipeline.preparation import lattice_for
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.io.frame import Camera, Frame, check_frame
from lfgnn.nn.reference.blocks import Picture
from lfgnn.optics.calibration.choice import choose
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.geometry.lattice import Lattice
from lfgnn.optics.geometry.viewmap import EMPTY, gather_view, view_sites

_MARK = b"lfgnn reference\0"


@dataclass(frozen=True, eq=False)
class Header:
    """What a decoder must be told. Once unpacked, its `frame` holds only zeros."""

    frame: Frame
    lattice: Lattice
    step: float
    peak: int
    means: list[int]
    weights: int = 0
    """The CRC of the module's weights."""
    decoded: int = 0
    """The CRC of the decoded samples."""

    @classmethod
    def of(cls, frame: Frame, qp: float, grid: Grid | None) -> "Header":
        """Describe a frame that is to be coded. With no `grid`, it is calibrated."""
        check_frame(frame)
        if frame.samples.ndim != 2:
            raise InputError("the reference codec takes one mosaic, and not a stack of pages")
        if qp is None or not -48 <= qp <= 64:
            raise UsageError(f"the reference codec is lossy: give a qp from -48 to 64, not {qp}")
        lattice = lattice_for(grid or choose(frame).grid, frame.shape)
        if lattice is None:
            raise InputError("the reference codec needs a grid of small lenslets; give grid=")
        step = max(quantiser_step(qp, frame.bits), 1 / 16)
        return cls(frame, lattice, step, int(frame.samples.max()), [])

    def pictures(self) -> tuple[list[Picture], np.ndarray]:
        """Give the frame's views, and each sample's place (view, row, column): `[3, samples]`."""
        frame, lattice, pictures = self.frame, self.lattice, []
        places = np.zeros((3, frame.samples.size), np.int32)
        for number, offset in enumerate(lattice.views):
            sites = view_sites(lattice, frame.shape, frame.bayer, offset)
            view, filled = gather_view(frame.samples, sites), sites.index != EMPTY
            places[0, sites.index[filled]] = number
            places[1:, sites.index[filled]] = filled.nonzero()
            mean = self.means[number] if self.means else view.samples.sum() // max(filled.sum(), 1)
            picture = Picture(
                samples=view.samples,
                colours=view.colours,
                step=self.step,
                peak=self.peak,
                mean=int(mean),
                hexagonal=bool(lattice.shift),
            )
            pictures.append(picture)
        return pictures, places


def pack(header: Header, chunks: list[bytes]) -> bytes:
    """Join a header and its chunks."""
    frame = vars(header.frame) | {"camera": header.frame.camera.to_dict()}
    frame["samples"] = [header.frame.shape, header.frame.samples.dtype.name]
    fields = vars(header) | {"frame": frame, "lattice": asdict(header.lattice)}
    text = json.dumps([fields, [len(chunk) for chunk in chunks]], separators=(",", ":"))
    data = b"".join([_MARK, zlib.compress(text.encode(), 9), *chunks])
    return data + zlib.crc32(data).to_bytes(4)


def unpack(data: bytes) -> tuple[Header, list[bytes]]:
    """Undo `pack`."""
    if not data.startswith(_MARK):
        raise StreamError("these are not bytes of the reference codec; lfgnn.decode reads .lfg")
    if zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
        raise StreamError("the reference codec's bytes are damaged or cut off")
    inflater = zlib.decompressobj()
    fields, lengths = json.loads(inflater.decompress(data[len(_MARK) :]))
    frame = Frame(**fields["frame"] | {"samples": np.zeros(*fields["frame"]["samples"])})
    frame = replace(frame, camera=Camera.from_dict(fields["frame"]["camera"]))
    lattice: dict[str, Any] = fields["lattice"]
    lattice |= {"matrix": tuple(lattice["matrix"]), "offset": tuple(lattice["offset"])}
    header = Header(**fields | {"frame": frame, "lattice": Lattice(**lattice)})
    if not header.lattice.is_sound(frame.shape) or len(lengths) != len(header.lattice.views):
        raise StreamError("the reference codec's header is invalid")
    rest, ends = inflater.unused_data, np.cumsum(lengths)
    return header, [rest[end - length : end] for end, length in zip(ends, lengths, strict=True)]
