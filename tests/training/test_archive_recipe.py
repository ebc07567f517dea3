import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lfgnn.codec.archive.encoder import encode
from lfgnn.codec.model import load_model, shipped_model
from lfgnn.errors import InputError, UsageError
from lfgnn.training.archive import ArchiveRecipe
from lfgnn.training.loop import Run, load_weights, train
from lfgnn.training.recipe import Mosaic
from tests.archive_cases import light_field, plain_sensor

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")


def run(output, steps, progress=None, checkpoint_every=3):
    recipe = ArchiveRecipe(examples=30_000, batch=64, learning_rate=0.02, from_shipped=False)
    mosaics = [Mosaic(*light_field(), "sensor")]
    plan = Run("archive", steps, checkpoint_every=checkpoint_every)
    train(recipe, mosaics, plan, output, CPU, progress)
    return load_model(output)


def test_training_learns_and_its_estimate_is_the_real_rate(tmp_path):
    model = run(tmp_path, 100, checkpoint_every=20)
    events = EventAccumulator(str(tmp_path)).Reload()
    losses = [event.value for event in events.Scalars("loss")]
    assert np.mean(losses[-20:]) < np.mean(losses[:3]) - 0.1
    estimated, real = (
        events.Scalars(f"validation/{n}_bps")[-1].value for n in ("estimated", "real")
    )
    assert estimated == pytest.approx(real, rel=0.02)
    own, shipped = (encode(*light_field(), m, effort="fast") for m in (model, None))
    assert own.chunks != shipped.chunks


def test_a_stopped_run_resumes_to_the_same_model(tmp_path):
    def stop(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "stopped", 6, stop)
    resumed, whole = run(tmp_path / "stopped", 6), run(tmp_path / "whole", 6)
    np.testing.assert_equal(resumed.tables, whole.tables)


def test_the_shipped_tables_are_the_export_of_the_shipped_weights(pytestconfig):
    recipe = ArchiveRecipe(from_shipped=False)
    load_weights(pytestconfig.rootpath / "lfgnn/models/archive.pt", recipe.module)
    np.testing.assert_equal(recipe.export(), shipped_model("archive").tables)


def test_flat_frames_teach_nothing():
    flat = np.zeros((40, 40), np.uint16)
    with pytest.raises(InputError, match="flat"):
        ArchiveRecipe().prepare([Mosaic(flat, plain_sensor(flat), "sensor")], CPU, 0)


def test_a_network_that_does_more_than_its_tables_is_not_exported():
    recipe = ArchiveRecipe()
    recipe.export()
    recipe.module["small"].register_forward_hook(lambda _, __, outputs: outputs + 0.2)
    with pytest.raises(UsageError, match="`small` network"):
        recipe.export()
