"""Exports to ONNX have a free batch and length, and give torch's numbers in onnxruntime."""

import pytest
import torch

from tests.support.helpers import clock, wave
from torch_hosst import FSSTFeatures, FSSTSpectrogram, Pitch, presets

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
LAYERS = {
    "speech": lambda: presets.speech(16000, floor="running"),
    "harmonic": lambda: presets.harmonic(16000),
    "biosignal": lambda: presets.biosignal(125),
    "pointwise": lambda: FSSTSpectrogram(32, order=2, log=True, log_offset=1e-8),
}


def both(layer, path):
    """The outputs of onnxruntime and of torch, for other shapes than that of the export."""
    import onnxruntime

    free = ({0: "batch", 1: "time"},)
    example = (torch.randn(2, 8000),)
    torch.onnx.export(layer.eval(), example, path, dynamo=True, dynamic_shapes=free, verbose=False)
    session = onnxruntime.InferenceSession(path)
    for items, length in ((1, 700), (3, 12345)):
        t = clock(length, 16000, torch.float32)
        x = sum(wave(k * (150 * t + 40 * t**2)) / k for k in (1, 2, 3))
        x = x + 0.02 * torch.randn(items, length)
        x[1:2], x[2:] = 0, x[2:] * 1e-4
        yield [torch.tensor(each) for each in session.run(None, {"x": x.numpy()})], layer(x)


@pytest.mark.parametrize("name", LAYERS)
def test_front_ends(name, tmp_path):
    for (theirs,), ours in both(LAYERS[name](), tmp_path / "layer.onnx"):
        assert theirs.shape == ours.shape and theirs.isfinite().all()
        # A few cells of a pointwise plane sit beside a pole, where two float32 FFTs disagree.
        share, limit = (0.95, 1e-2) if name == "pointwise" else (0.999, 1e-3)
        assert (theirs - ours).abs().quantile(share) < limit


def test_a_whole_model(tmp_path):
    from torch_hosst.training import Model

    model = Model(presets.speech(16000, floor="running"), outputs=3)
    for (theirs,), ours in both(model, tmp_path / "model.onnx"):
        assert theirs.shape == ours.shape and (theirs - ours).abs().max() < 1e-3


def test_pitch(tmp_path):
    for (frequency, confidence, voiced), ours in both(Pitch(16000), tmp_path / "pitch.onnx"):
        assert torch.equal(voiced, ours.voiced) and voiced.any()
        assert (confidence - ours.confidence).abs().max() < 1e-3
        assert (frequency / ours.frequency - 1)[voiced].abs().max() < 1e-4


@pytest.mark.slow
def test_from_an_exported_program():
    layer, x = presets.speech(8000).eval(), torch.randn(2, 2000)
    model = torch.onnx.export(torch.export.export(layer, (x,)), dynamo=True, verbose=False)
    for given in (x, 0 * x):
        assert (model(given)[0] - layer(given)).abs().median() < 1e-3
        assert model(given)[0].isfinite().all()


@pytest.mark.slow
def test_the_channel_of_impulses():
    layer, x = FSSTFeatures(["impulses"], n_fft=64).eval(), torch.randn(2, 600)
    model = torch.onnx.export(layer, (x,), dynamo=True, verbose=False)
    assert (model(x)[0] - layer(x)).abs().median() < 1e-3
