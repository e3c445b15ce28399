"""Other libraries' modules in a chain, which know nothing of its lengths and its draws."""

import pytest
import torch
import torchaudio
from torch.utils.checkpoint import checkpoint

from tests.support.helpers import close
from torch_hosst import augment, presets
from torch_hosst.augment import Compose

pytestmark = pytest.mark.filterwarnings("ignore:::torch_audiomentations")
LENGTHS = torch.tensor([4000, 900, 2500])


def padded():
    return (1 + torch.rand(3, 4000)) * (torch.arange(4000) < LENGTHS[:, None])


def theirs(name, **settings):
    import torch_audiomentations

    return getattr(torch_audiomentations, name)(output_type="dict", **settings)


def test_each_item_is_turned_and_rolled_within_its_own_samples():
    x = padded()
    turned, rolled = (
        Compose(theirs(name, p=1, sample_rate=8000))(x, LENGTHS)
        for name in ("TimeInversion", "Shift")
    )
    for k, length in enumerate(LENGTHS):
        assert torch.equal(turned[0][k, :length], x[k, :length].flip(0))
        assert torch.equal(rolled[0][k, :length].sort()[0], x[k, :length].sort()[0])
    assert torch.equal(turned[1], LENGTHS) and not torch.equal(rolled[0], x)


def test_a_crop_takes_no_padding():
    from torch_audiomentations.augmentations.random_crop import RandomCrop

    crop = RandomCrop(max_length=0.1, sampling_rate=8000)
    y, lengths = Compose(crop)(padded(), LENGTHS)
    assert y.shape == (3, 800) and y.min() >= 1 and lengths.tolist() == [800] * 3


def test_what_needs_the_whole_batch_is_refused():
    from torch_audiomentations.augmentations.mix import Mix

    with pytest.raises(ValueError, match="Mix needs a whole batch"):
        Compose(Mix(p=1, output_type="dict"))(padded(), LENGTHS)


def test_in_eval_masks_are_idle_and_a_draw_is_replayed():
    plane, masks = (
        torch.ones(2, 40, 50),
        torchaudio.transforms.SpecAugment(4, 20, 4, 20, zero_masking=True),
    )
    assert not Compose(masks)(plane)[0].all()
    assert torch.equal(Compose(masks).eval()(plane)[0], plane)
    x, chain = padded(), Compose(theirs("Gain", p=1))
    draw = chain.draw(x, LENGTHS)
    trained = chain(x, LENGTHS, draw=draw)[0]
    assert torch.equal(chain.eval()(x, LENGTHS, draw=draw)[0], trained) and not torch.equal(
        x, trained
    )
    assert torch.equal(chain(x, LENGTHS)[0], x)


def test_a_fixed_change_of_speed_leaves_labels_behind_in_eval_too():
    draw = Compose(torchaudio.transforms.Speed(8000, 1.25)).eval().draw(padded())
    with pytest.raises(ValueError, match="another library"):
        draw.times(torch.ones(3, 1))


def test_lengths_stay_each_items_own_at_a_kept_size():
    layer = presets.speech(8000)
    found = Compose(augment.Speed(keep_length=True), layer).eval()(padded(), LENGTHS)[1]
    assert torch.equal(found, layer.frame_lengths(LENGTHS))


def test_checkpointing_gives_the_right_gradient_or_is_refused():
    def gradient(run):
        torch.manual_seed(1)
        return torch.autograd.grad(run(x).square().sum(), x)[0]

    x, speed = padded().requires_grad_(), augment.Speed(keep_length=True)
    close(gradient(lambda x: checkpoint(speed, x, use_reentrant=False)), gradient(speed), 1e-6)
    own = augment.Speed(keep_length=True, generator=torch.Generator())
    with pytest.raises(RuntimeError, match="activation checkpointing"):
        gradient(lambda x: checkpoint(own, x, use_reentrant=False))
