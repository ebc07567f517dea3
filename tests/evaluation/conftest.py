import pytest

from lfgnn.evaluation.scene import Scene
from lfgnn.optics.geometry.raster import Raster
from lfgnn.optics.rendering.tone import to_display
from lfgnn.optics.simulation.simulator import Design, simulate


def _scene(display, **design):
    capture = simulate(1, Design(shape=(71, 93), pitch=5.7, scene="leaves", **design))
    frame = to_display(capture.frame, capture.grid, capture.white) if display else capture.frame
    return Scene(frame, Raster(capture.grid, frame.shape))


@pytest.fixture(scope="session")
def scenes():
    """Tiny frames of odd sizes, with 5×5 views."""
    return {
        "display": _scene(True),
        "sensor": _scene(False),
        "mono": _scene(False, bayer="none", bits=12),
        "deep": _scene(False, bits=16),
    }
