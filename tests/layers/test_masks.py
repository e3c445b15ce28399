"""`filter` with a complex mask, and on a padded batch."""

import pytest
import torch

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTN, TSSTN, WSSTN

LAYERS = {
    "fixed": lambda: FSSTN(2, n_fft=64, pad_mode="reflect"),
    "adaptive": lambda: FSSTN(2, n_fft=128, sigma=(12, 24)),
    "along time": lambda: TSSTN(2, n_fft=64),
    "wavelets": lambda: WSSTN(2, f_min=0.04, voices=8, hop_length=16),
}
each_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


@each_layer
def test_a_complex_mask_turns_the_phase(make):
    layer, t = make().double(), clock(1500, 1)
    mask = torch.where(layer.frequencies[:, None] < 0.2, 2j, -1)
    out = layer.filter(wave(0.1 * t) + wave(0.3 * t), mask)
    close(out[500:1000], (2 * wave(0.1 * t + 0.25) - wave(0.3 * t))[500:1000], 1e-2)


@each_layer
def test_each_item_is_filtered_as_if_alone(make):
    layer, x, lengths = make().double(), noise(3, 2, 600), torch.tensor([410, 600, 410])
    mask = noise(2, *layer(x).shape, dtype=torch.complex128).requires_grad_()
    x[0, :, 410:] = torch.nan
    with pytest.raises(ValueError, match="lengths must be from 1 to 600"):
        layer.filter(x, mask, lengths + 1)
    out = layer.filter(x, mask, lengths)
    frames = int(layer.frame_lengths(lengths)[0])
    close(out[1, 0, :, :410], layer.filter(x[0, :, :410], mask[1, 0, ..., :frames]), 1e-6)
    close(out[0, 1], layer.filter(x[1], mask[0, 1]), 1e-6)
    out.square().sum().backward()
    assert not out[:, 2, :, 410:].any() and not mask.grad[:, 0, ..., frames:].any()
    assert mask.grad.isfinite().all() and mask.grad.imag.any()
