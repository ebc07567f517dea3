"""The tiny simulated capture that every seed input is made from."""

import functools

from lfgnn.optics.simulation.simulator import Capture, Design, simulate


@functools.cache
def capture(bits: int = 10, bayer: str = "grbg", tiling: str = "hex") -> Capture:
    """A few dozen small lenslets."""
    return simulate(0, Design((24, 32), tiling, pitch=4.3, bits=bits, bayer=bayer))
