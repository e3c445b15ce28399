"""From a pitch that is right to some cents to one that is right to a fraction of a cent.

The paper's operators are read at the note's first harmonics, under two windows and at several
orders. Each reading over its harmonic's number is a candidate, as is the network's own pitch. High
orders are exact on clean vibrato and low ones are steady in noise, so a very small network weighs
the candidates by their strength and their agreement.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torch_hosst.analysis.constant import Constant
from torch_hosst.functional.banks.windows import ROOT_2PI, window_family
from torch_hosst.functional.devices import in_full, on_device
from torch_hosst.functional.elementwise import elementwise
from torch_hosst.functional.estimators.readings import FAINT, ORDERS, readings
from torch_hosst.functional.onnx import for_fft
from torch_hosst.kernels.ops import run_without_gradient
from torch_hosst.pitch.network import Weights
from torch_hosst.pitch.rows import SILENT

SIGMAS = (0.022, 0.04)  # seconds
_HARMONICS, _HIGHEST = 8, 3800.0  # and the Hz above which none is read
_TAPS = 21  # bins on each side that hold all of the narrower window's spectrum
_MOMENTS = 2 * ORDERS[-1] - 1
_MOST = 60.0  # cents by which a candidate may differ from the network's pitch
_MOST_HERTZ = 1.7  # or this, if it is more: below 50 Hz the network's rows are blurred
_CENTS = 1200 / math.log(2)
_CANDIDATES, _WIDTH = len(SIGMAS) * len(ORDERS), 32
_CLUES = 3 * _CANDIDATES + 2 * len(SIGMAS) + 3

SHAPES = {
    "clues": (_WIDTH, _CLUES),
    "others": (_WIDTH, _WIDTH),
    "mixed": (_WIDTH, _WIDTH),
    "trust": (_CANDIDATES, _WIDTH),
}


def _size(cents: Tensor) -> Tensor:
    return (cents.square() + 0.01).log() / 4


class Refiner(nn.Module):
    """For frames of `size` samples."""

    def __init__(self, sample_rate: float, size: int) -> None:
        super().__init__()
        self.size, self.bin_width = size, sample_rate / size
        sigmas = torch.tensor(SIGMAS, dtype=torch.float64, device="cpu")
        windows = [window_family(None, each * sample_rate, size, (_MOMENTS,)) for each in sigmas]
        # A window's product with a frame is a short convolution of their spectra. So one FFT gives
        # the whole bank at the few bins that are wanted.
        offsets = torch.arange(-_TAPS, _TAPS + 1, device="cpu")
        taps = torch.fft.fft(torch.stack(windows, 1))[..., -offsets].flatten(0, 1) / size**2
        on_real, on_imag = (
            torch.cat(p).T for p in ([taps.real, taps.imag], [-taps.imag, taps.real])
        )
        self.taps = Constant(torch.stack([on_real, on_imag], 1).flatten(0, 1))
        self.units = Constant(sigmas * ROOT_2PI)  # 2 pi s

    def _bank(self, frames: Tensor, bins: Tensor) -> Tensor:
        """The parts of the STFTs with windows u^k g, as `(parts, ..., harmonics * sigmas)`."""
        spectrum = torch.view_as_real(torch.fft.rfft(for_fft(frames, self.size))).to(frames.dtype)
        near = (bins[..., None] + torch.arange(-_TAPS, _TAPS + 1, device=bins.device)).flatten(-2)
        real, imag = (spectrum[..., part].gather(-1, near.abs()) for part in (0, 1))
        read = torch.stack([real, imag * near.sign()], -1).view(*bins.shape, -1)
        bank = torch.unflatten(
            in_full(torch.matmul, read, self.taps(frames)), -1, (2, _MOMENTS, -1)
        )
        return bank.movedim((-3, -2), (1, 0)).flatten(0, 1).flatten(-2).contiguous()

    def readings(self, frames: Tensor, bins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The operators in Hz from the bin, `(..., sigmas, orders)`; the power; and the misfit."""
        parts = self._bank(frames, bins)
        strongest = parts[:2].detach().square().sum(0).amax(-1, keepdim=True)
        scale = (strongest + SILENT).rsqrt().expand_as(parts[0])
        found = run_without_gradient(elementwise, "auto", scale, readings, *parts.unbind())
        power, misfit, *shifts = (torch.unflatten(each, -1, (-1, len(SIGMAS))) for each in found)
        return torch.stack(shifts, -1) / self.units(frames)[:, None], power, misfit

    def forward(self, w: Weights, frames: Tensor, hertz: Tensor, order: int) -> Tensor:
        """`frames` are `(..., size)` and `hertz` is `(...)`. Orders up to `order` take part."""
        numbers = torch.arange(1, _HARMONICS + 1, dtype=hertz.dtype, device=hertz.device)
        wanted = hertz[..., None] * numbers
        bins = (wanted.detach().clamp(max=_HIGHEST) / self.bin_width).round()
        shifts, power, misfit = self.readings(frames, bins.long())
        found = shifts + (bins * self.bin_width)[..., None, None]
        is_used = on_device([float(each <= order) for each in ORDERS], hertz)
        most = (_CENTS * _MOST_HERTZ / hertz.detach()).clamp(min=_MOST)[..., None, None, None]
        cents = (_CENTS * (found / wanted[..., None, None] - 1)).clamp(-most, most) * is_used

        is_inside = (wanted < _HIGHEST)[..., None]
        strength = power * numbers[:, None].square() * is_inside
        strength = (strength / (strength.sum(-2, keepdim=True) + FAINT))[..., None]
        middle = (strength * cents).sum(-3, keepdim=True)
        share = (power / power.amax((-2, -1), keepdim=True)).log() / 5
        sizes = [_size(each) for each in (cents, cents - middle, cents - cents.roll(1, -1))]
        cues = [each.flatten(-2) for each in sizes] + [share, (misfit + 1e-6).log() / 5]
        places = [numbers.log().expand_as(wanted), (wanted / 500).log(), wanted * 0 + order / 2 - 1]
        clues = torch.cat([*cues, torch.stack(places, -1)], -1)

        hidden = linear(clues, w["clues"], w["clues_bias"]).relu()
        overall = (hidden * strength[..., 0, :]).sum(-2, keepdim=True)
        overall = linear(overall, w["others"], w["others_bias"])
        hidden = (linear(hidden, w["mixed"], w["mixed_bias"]) + overall).relu()
        trust = 4 * linear(hidden, w["trust"], w["trust_bias"]).view_as(cents)
        weights = strength * trust.clamp(-20, 20).exp() * is_used * is_inside[..., None]
        change = (weights * cents).sum((-3, -2, -1)) / (weights.sum((-3, -2, -1)) + 1)
        return hertz * (1 + change / _CENTS)
