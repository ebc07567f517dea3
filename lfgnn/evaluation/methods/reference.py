"""A model of the reference codec, measured by its real bytes after a real decode."""

import inspect
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from lfgnn.codec.model import REFERENCE, Model
from lfgnn.errors import UsageError
from lfgnn.evaluation.cache import digest
from lfgnn.evaluation.methods.method import NotRun, Outcome, timed
from lfgnn.evaluation.scene import Scene

if TYPE_CHECKING:
    from lfgnn.nn.reference import ReferenceCodec

MARK = "in floats, no .lfg"
"""Each label says this, since such bytes decode only with their module, on one kind of machine."""
_NN = Path(__file__).parents[2] / "nn"


@dataclass(frozen=True, eq=False)
class ReferenceMethod:
    """The model in `file`. It may build only lfgnn's own parts, and the classes in `parts`."""

    name: str
    label: str
    model: Model
    file: Path
    parts: tuple[str, ...]
    kind: str = "ours"

    def _codec(self) -> "ReferenceCodec":
        from lfgnn.nn.reference import ReferenceCodec

        try:
            return ReferenceCodec.load(self.file, self.parts)
        except UsageError as error:
            raise NotRun(str(error)) from error

    def identity(self) -> str:
        """Cover the weights, and the source of the codec and of the user's parts."""
        codec = self._codec()
        files = {*_NN.glob("paper/*.py"), *_NN.glob("reference/*.py")}
        files |= {Path(inspect.getfile(type(module))) for module in codec.modules()}
        weights = (value.numpy() for value in codec.state_dict().values())
        config = json.loads(self.model.tables[REFERENCE].tobytes())
        return digest(config, *weights, *(file.read_bytes() for file in sorted(files)))

    def code(self, scene: Scene, qp: float | None, threads: int) -> Outcome:
        import torch

        from lfgnn.training.loop import pick_device

        if qp is None:
            raise NotRun("the reference codec has no lossless mode, so it has only lossy points")
        torch.set_num_threads(threads)
        codec = self._codec().to(pick_device("auto"))
        data, encoding = timed(lambda: codec.compress(scene.frame, qp, scene.raster.grid))
        decoded, decoding = timed(lambda: codec.decompress(data))
        return Outcome(size=len(data), seconds=(encoding, decoding), mosaic=decoded.samples)
