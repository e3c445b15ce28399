"""Targets follow an augmentation wherever it stands, or the model refuses."""

import pytest
import torch
import torchaudio
from torch import nn

from tests.training.test_sensors import front_end
from torch_hosst import FSSTN, augment
from torch_hosst.training import Model

pytestmark = pytest.mark.filterwarnings("ignore")
TIME = torch.arange(2000) / 200


class Peak(nn.Module):
    """Reads the Hz of a tone, the second at which it ends, and the constant 7."""

    def forward(self, features):
        plane = features[:, 1].mul(5).exp()
        hertz = 5 * (plane.sum(-1) * torch.arange(21)).sum(-1) / plane.sum((1, 2))
        is_on = plane.sum(1) > 0.3 * plane.sum(1).amax(-1, keepdim=True)
        return torch.stack([hertz, is_on.sum(-1) / 20, hertz * 0 + 7], 1)


class Loudness(nn.Module):
    def forward(self, features):
        level = features[:, 0].amax(1) - 2
        return 99 * torch.stack([-level, level], 1)


def placed(where, module):
    layer = front_end(floor=1e-6)
    if where == "augmentations":
        return {"front_end": layer, "augmentations": [module]}
    if where == "masks":
        return {"front_end": layer, "masks": [module]}
    return {"front_end": augment.Compose(module, layer)}


def error_of(model, x, y):
    model.log_dict = (logs := {}).update
    model.training_step([x, y])
    return logs["train_error"]


def tone_error(kind=("frequency", "time", "invariant"), **parts):
    model = Model(**parts, outputs=3, task="regression", network=Peak(), target_kind=kind)
    x = (torch.sin(2 * torch.pi * 40 * TIME) * (TIME < 6)).expand(4, -1)
    return error_of(model, x, torch.tensor([40.0, 6, 7]).expand(4, -1))


@pytest.mark.parametrize("where", ["augmentations", "front end"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: augment.Speed(speed=(1.5, 2)),
        lambda: augment.TimeStretch(200, rate=(1.5, 2), sigma=0.2),
        lambda: augment.PitchShift(200, semitones=(4, 7), sigma=0.2),
    ],
    ids=["speed", "stretch", "shift"],
)
def test_a_frequency_and_a_time_follow(where, make):
    assert tone_error(**placed(where, make())) < 0.2
    assert tone_error("invariant", **placed(where, make())) > 0.6


def test_a_frequency_follows_a_warp_of_the_front_end():
    assert (
        tone_error(front_end=augment.WarpFrequency(front_end(floor=1e-6), scale=(1.3, 1.5))) < 0.2
    )


def test_the_kind_is_asked_for_only_where_it_matters():
    with pytest.raises(ValueError, match=r"Speed changes times or frequencies.*target_kind"):
        tone_error(None, **placed("augmentations", augment.Speed()))
    assert tone_error(None, front_end=augment.Jitter(front_end(floor=1e-6))) < 0.2


@pytest.mark.parametrize(
    ("where", "make"),
    [
        ("augmentations", lambda: nn.Sequential(augment.ShiftMode(FSSTN(sample_rate=200), 1))),
        ("front end", lambda: nn.Sequential(augment.ShiftMode(FSSTN(sample_rate=200), 1))),
        ("augmentations", lambda: torchaudio.transforms.SpeedPerturbation(200, [1.5])),
        ("masks", lambda: torchaudio.transforms.TimeStretch(n_freq=21, fixed_rate=1.5)),
    ],
    ids=range(4),
)
def test_what_cannot_be_followed_is_refused(where, make):
    with pytest.raises(ValueError, match=r"does not tell|cannot follow"):
        tone_error(**placed(where, make()))


@pytest.mark.parametrize("where", ["augmentations", "front end"])
@pytest.mark.parametrize("of", ["samples", "frames"])
def test_the_labels_of_frames_follow_a_change_of_speed(of, where):
    is_on = (torch.arange(2000) // 500 % 2).expand(4, -1)
    parts = placed(where, augment.Speed(speed=(1.5, 2)))
    model = Model(**parts, outputs=2, per_frame=True, network=Loudness())
    targets = is_on if of == "samples" else nn.functional.pad(is_on, (0, 1), value=1)[:, ::10]
    assert error_of(model, is_on * torch.sin(torch.arange(2000.0)), targets) < 0.04
