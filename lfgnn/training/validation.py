"""A frame that is never trained on, through the exported codec and through the torch module."""

import copy
from dataclasses import dataclass

import numpy as np

from lfgnn.codec.engine import quantiser_step
from lfgnn.codec.lifting.preface import START_BITS
from lfgnn.codec.model import Model
from lfgnn.codec.pipeline.encoding import encode_frame
from lfgnn.codec.pipeline.settings import Settings
from lfgnn.codec.stream.reader import Reader
from lfgnn.io.frame import Frame
from lfgnn.nn.exact.codec import LiftingCodec
from lfgnn.optics.geometry.grid import Grid
from lfgnn.optics.rendering.tone import to_display
from lfgnn.optics.simulation.simulator import Design, simulate
from lfgnn.training.mosaics import mosaic_of
from lfgnn.training.pictures import MosaicPictures, block_batch

_SEED = 987_654_321


@dataclass(frozen=True)
class Validation:
    """A simulated frame of this `shape`, in the display domain."""

    shape: tuple[int, int] = (384, 512)
    qp: float = 16

    def frame(self) -> tuple[Frame, Grid]:
        """Return the frame and its grid."""
        capture = simulate(_SEED, Design(self.shape, scene="leaves"))
        return to_display(capture.frame, capture.grid, capture.white), capture.grid

    def measure(self, codec: LiftingCodec, estimates: bool = True) -> dict[str, float]:
        """Return the real file's bps and PSNR, and with `estimates` its estimated bps.

        The estimate is the module's own closed loop, plus the starts, the header and the index.
        """
        (frame, grid), tables = self.frame(), codec.tables()
        model = Model("validation", tables)
        real = encode_frame(frame, Settings(model=model, qp=self.qp, grid=grid), 1)
        figures = {"real_bps": real.bps, "real_psnr": real.psnr}
        if not estimates:
            return figures
        mosaic = mosaic_of(frame, None, grid, "sensor")
        step, lattice = quantiser_step(self.qp, frame.bits), mosaic.sensor.lattice
        assert lattice is not None
        examples = list(MosaicPictures(mosaic, tables).at(step, lattice.views))
        module = copy.deepcopy(codec)
        module.snapshot()
        module.integer_filters = True
        blocks = block_batch(examples, tables, coded=False)
        bits = module.closed_loop(blocks)[2] + START_BITS * int(blocks.start.count_nonzero())
        with Reader(real.data) as reader:
            group = reader.frame_track.group(0)
            coded = sum(len(group.read(chunk)) for chunk in range(group.decoder.chunk_count))
        bits += 8 * (len(real.data) - coded)
        return figures | {"estimated_bps": bits / np.size(mosaic.samples)}
