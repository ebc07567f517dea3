import dataclasses
import functools

import numpy as np
import pytest
import torch

import lfgnn
from lfgnn.errors import InputError, StreamError, UsageError
from lfgnn.nn.linalg import inverse
from lfgnn.nn.reference import Basis, DistanceGraph, ReferenceCodec, ScaleModel, SteeringPredictor
from lfgnn.optics.simulation.simulator import Design, simulate
from tests.training.pretend import DEVICE, pretend_device

CAMERAS = {
    "hex": Design((84, 100), pitch=5.3, scene="leaves"),
    "square": Design((60, 70), "square", 5.4, bits=16, bayer="none", scene="leaves"),
    "large": Design((200, 260), pitch=5.3, scene="leaves"),
}


@functools.cache
def captured(camera="hex"):
    capture = simulate(3, CAMERAS[camera])
    return capture.frame, capture.grid


def squared_error(frame, other):
    return np.mean((frame.samples.astype(float) - other.samples) ** 2)


class Fourier(torch.nn.Module):
    """The graph Fourier transform, which no kernel could run."""

    def forward(self, blocks, Q):
        vectors = torch.linalg.eigh(Q + 1e3 * torch.diag_embed(~blocks.mask)).eigenvectors
        return Basis(vectors.mT, vectors)


class FromOtherColours(SteeringPredictor):
    """It reads all that it is given, and has dropout."""

    def __init__(self, sigma, gain=0.5):
        super().__init__(sigma)
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(gain)), torch.nn.Dropout()

    def forward(self, blocks):
        seen = blocks.residuals + 0.01 * (blocks.decoded + blocks.coefficients + blocks.colours)
        return super().forward(blocks) + self.gain * self.dropout(seen[:, -1]).mean(1, True)


VARIANTS = {
    "the paper's": ("hex", {}),
    "mono, other settings": ("square", {"block": 4, "modes": 1, "taps": 6, "levels": 3}),
    "large blocks": ("hex", {"block": 16, "modes": 17, "quantiser": "uniform", "levels": 1}),
    "no prediction": ("square", {"predictor": None, "graph": DistanceGraph, "rate": ScaleModel}),
    "own parts": ("hex", {"predictor": FromOtherColours, "transform": Fourier, "rate": ScaleModel}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_bytes_decode_to_what_forward_gives_at_its_rate(name):
    camera, settings = VARIANTS[name]
    (frame, grid), codec = captured(camera), ReferenceCodec(**settings)
    data = codec.compress(frame, 10, grid)
    decoded = ReferenceCodec(**settings).decompress(data)
    assert codec.training
    with torch.no_grad():
        output = codec.eval()(frame, 10, grid)
    assert np.array_equal(decoded.samples, output.reconstruction)
    assert (decoded.bits, decoded.bayer, decoded.camera) == (frame.bits, frame.bayer, frame.camera)
    step = 2.0 ** (frame.bits - 7)
    assert squared_error(frame, decoded) == pytest.approx(step**2 / 12, rel=0.25)
    assert len(data) - 500 == pytest.approx(output.rate.item() * frame.samples.size / 8, rel=0.12)


def test_with_the_same_graphs_it_codes_as_the_exact_codec_does(build):
    (frame, grid), codec = captured("large"), ReferenceCodec()
    codec.graph.load_state_dict(build("intra_lglt", noise=0).graph.state_dict())
    ours, theirs = (
        codec.compress(frame, 16, grid),
        lfgnn.encode(frame, "intra_lglt", qp=16, grid=grid),
    )
    with lfgnn.open(theirs) as reader:
        group = reader.frame_track.group(0)
        chunks = sum(len(group.read(chunk)) for chunk in range(group.decoder.chunk_count))
    assert len(ours) - 500 == pytest.approx(chunks, rel=0.02)
    errors = [squared_error(frame, x) for x in (codec.decompress(ours), lfgnn.decode(theirs))]
    assert errors[0] == pytest.approx(errors[1], rel=0.03)


def test_a_replay_sees_what_the_closed_loop_saw_and_reaches_every_parameter():
    frame, grid = captured()
    codec = ReferenceCodec(predictor=FromOtherColours, rate=ScaleModel).eval()
    output = codec(frame, 22, grid)
    again = codec.replay(output.canvas, blocks=10**6)
    assert again.loss.item() == pytest.approx(output.loss.item(), rel=0.01)
    for loss in (again.loss, output.rate + output.reconstruction.square().mean()):
        gradients = torch.autograd.grad(loss, list(codec.parameters()))
        assert all(each.isfinite().all() and each.any() for each in gradients)


def test_it_codes_on_a_device():
    frame, grid = captured("square")
    for rate in ({}, {"rate": ScaleModel, "graph": DistanceGraph}):
        expected = ReferenceCodec(**rate).compress(frame, 22, grid)
        with pretend_device():
            assert ReferenceCodec(**rate).to(DEVICE).compress(frame, 22, grid) == expected


def test_the_graphs_of_large_blocks_are_inverted_on_several_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        Q = torch.rand(3, 256, 256) + 99 * torch.eye(256)
        assert torch.allclose(inverse(Q) @ Q, torch.eye(256), atol=1e-4)
    finally:
        torch.set_num_threads(threads)


def test_no_wrong_frame_is_returned():
    (frame, grid), codec = captured("square"), ReferenceCodec()
    data = codec.compress(frame, 22, grid)
    for wrong, cause in ((data[:-9], "cut off"), (b"LFG" + data, "not bytes of")):
        with pytest.raises(StreamError, match=cause):
            codec.decompress(wrong)
    with pytest.raises(StreamError, match="other settings"):
        ReferenceCodec(taps=2).decompress(data)
    with pytest.raises(StreamError):
        lfgnn.decode(data)
    codec.predictor.sigma *= 1.01
    with pytest.raises(StreamError, match="floats differ"):
        codec.decompress(data)


def test_a_model_builds_no_class_that_the_user_does_not_name(tmp_path):
    codec = ReferenceCodec(taps=3, predictor=FromOtherColours(1.6, gain=0.25), transform=Fourier)
    file = lfgnn.export(codec, tmp_path)
    with pytest.raises(UsageError, match=r"give parts=\[[^,]*FromOtherColours\]"):
        ReferenceCodec.load(file, parts=[Fourier])
    loaded = ReferenceCodec.load(tmp_path, parts=[Fourier, FromOtherColours])
    assert (loaded.transform.__class__, loaded.predictor.gain) == (Fourier, 0.25)
    assert loaded.settings == codec.settings


class Gives(torch.nn.Module):
    def __init__(self, result):
        super().__init__()
        self.forward = result


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"block": 7}, "even"),
        ({"modes": 0}, "modes must be a whole number"),
        ({"sigma": -1}, "sigma must be a number above 0"),
        ({"quantiser": "trellis"}, "uniform"),
        ({"graph": None}, "graph must be a torch module"),
        ({"graph": {"_target_": "nowhere.Graph"}}, "graph cannot be built"),
        ({"graph": Gives(lambda blocks: blocks.mask)}, r"graph must give \[\d+, \d+, \d+\]"),
        ({"predictor": Gives(lambda blocks: blocks.mask / 0)}, "predictor gave .* not finite"),
        ({"rate": torch.nn.Identity()}, "needs code"),
    ],
)
def test_a_wrong_setting_or_part_is_named(settings, cause):
    frame, grid = captured("square")
    with pytest.raises(UsageError, match=cause):
        ReferenceCodec(**settings).compress(frame, 22, grid)


def test_what_it_cannot_code_is_refused():
    frame, grid = captured("square")
    with pytest.raises(UsageError, match="lossy"):
        ReferenceCodec().compress(frame, None, grid)
    with pytest.raises(InputError, match="stack"):
        ReferenceCodec()(dataclasses.replace(frame, samples=np.stack([frame.samples] * 2)), 4, grid)
    black = dataclasses.replace(frame, samples=0 * frame.samples)
    with pytest.raises(InputError, match="grid="):
        ReferenceCodec()(black, 4)
    assert not ReferenceCodec()(black, 4, grid).reconstruction.any()
