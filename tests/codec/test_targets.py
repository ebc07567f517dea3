import math
from types import SimpleNamespace

import pytest

from lfgnn.codec.pipeline.targets import Target


def laplacian_source(scale, steps):
    """The closed-form entropy and error of a Laplacian under a uniform quantiser."""

    def encode(step, refit):
        steps.append(step)
        ratio, tail = math.exp(-step / scale), math.exp(-step / scale / 2)
        nats = -(1 - tail) * math.log(1 - tail) + tail * (
            step / scale * (0.5 + ratio / (1 - ratio)) - math.log((1 - ratio) / 2)
        )
        error = 2 * scale**2 - scale * step / math.sinh(min(step / scale / 2, 300))
        psnr = 10 * math.log10(1023**2 / error)
        return SimpleNamespace(psnr=psnr, bps=nats / math.log(2) + 0.01, max_error=9)

    return encode


@pytest.mark.parametrize("scale", [4, 12, 60])
@pytest.mark.parametrize(
    ("key", "value", "tolerance"),
    [
        ("psnr", 48, 0.1),
        ("psnr", 60, 0.1),
        ("bps", 0.25, 0.005),
        ("bps", 1, 0.02),
        ("bps", 4, 0.08),
    ],
)
def test_a_target_is_met_in_few_trials(scale, key, value, tolerance):
    steps = []
    best = Target(key, value, 10).search(laplacian_source(scale, steps), finest=1)
    assert getattr(best, key) == pytest.approx(value, abs=tolerance)
    assert len(steps) <= 6


def test_a_target_out_of_reach_ends_the_search_at_the_nearest_step():
    steps, target = [], Target("bps", 0.001, 10)
    best = target.search(laplacian_source(10, steps), finest=1)
    assert not target.is_kept(best) and best.bps == pytest.approx(0.01) and len(steps) <= 4


def test_across_a_jump_the_side_that_keeps_the_target_wins():
    def encode(step, refit):
        return SimpleNamespace(psnr=53 if step < 9 else 49.5, bps=1, max_error=9)

    assert Target("psnr", 50, 10).search(encode, finest=1).psnr == 53


def test_a_search_refits_once_and_ends_losslessly_where_no_step_is_fine_enough():
    refits = []

    def encode(step, refit):
        refits.append(refit)
        return SimpleNamespace(psnr=30 - math.log2(step) if step else math.inf, bps=1, max_error=9)

    assert Target("psnr", 40, 10).search(encode, finest=0.25).psnr == math.inf
    assert refits[:2] == [True, True] and len(refits) > 3 and not any(refits[2:-1])
