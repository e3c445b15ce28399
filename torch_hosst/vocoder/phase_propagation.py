"""Phase propagation: the rotation that makes each bin fit at its new time, in the units of `peaks`.

At rate r a partial of phase phi(t) must become phi(r t) / r. So the frame at t is rotated by
(1 / r - 1) phi(t), which is summed along the partial from frame to frame.
"""

import math

import torch
from torch import Tensor

from torch_hosst.functional.devices import gathered
from torch_hosst.functional.vocoder.peaks import SILENT, SpectralPeaks, find_peaks, over_channels
from torch_hosst.kernels import backends
from torch_hosst.kernels.ops import is_plain_autograd

_ONSET = 1e-4  # A peak is new if its past had less than this share of its power.


def _wrapped(angle: Tensor) -> Tensor:
    return angle.sub((angle.detach() / math.tau).round(), alpha=math.tau)


def _summed_along(steps: Tensor, parents: Tensor, is_first: Tensor) -> Tensor:
    """Each step plus those of all its forebears, by a scan of logarithmic depth.

    `steps` are `(items, frames, peaks)`. The others lack frame 0, whose peaks have no parents.
    """
    items, frames, peaks = steps.shape
    starts = torch.arange(frames - 1, device=steps.device)[:, None] * peaks + 1
    # Place 0 is a root of no angle, which is its own parent.
    links = ((parents + starts) * ~is_first).flatten(1)
    links = torch.nn.functional.pad(links, (1 + peaks, 0))
    total = torch.nn.functional.pad(steps.flatten(1), (1, 0))
    for left in reversed(range((frames - 1).bit_length())):
        total = total + total.gather(1, links)
        links = links.gather(1, links) if left else links
    return total[:, 1:].view(items, frames, peaks)


def _peak_rotations(
    peaks: SpectralPeaks, rate: Tensor, hop: float, first: int, late: Tensor, carried: Tensor
) -> Tensor:
    """`(items, frames, peaks)`."""
    step, excess = hop * rate, 1 / rate - 1
    frequency, chirp, delay = peaks.frequency[:, 1:], peaks.chirp[:, 1:], peaks.delay - late
    # A peak's past is where its chirp was one frame ago.
    was = (frequency - chirp * step).detach().round().clamp(0, peaks.owner.shape[-1] - 1)
    parents = peaks.owner[:, :-1].gather(-1, was.long())

    def past(values: Tensor) -> Tensor:
        return values[:, :-1].gather(-1, parents)

    before = gathered(peaks.value[:, :, :-1], parents[:, None].expand_as(peaks.value[:, :, 1:]))
    product = over_channels(peaks.value[:, :, 1:] * before.conj())
    lead = peaks.lead - peaks.frequency * late
    advance = (
        torch.atan2(product.imag.contiguous(), product.real + 1e-12) - lead[:, 1:] + past(lead)
    )
    expected = (frequency + past(peaks.frequency)) * (step / 2)
    advance = expected + _wrapped(advance - expected)

    # A click, what follows one, and the sound's first sample keep the phases that they have.
    is_click, follows_click = peaks.is_click[:, 1:], past(peaks.is_click)
    is_new = past(peaks.power) <= (_ONSET * peaks.power[:, 1:]).clamp(min=SILENT)
    is_new = is_new | (peaks.bin[:, 1:] == 0)
    advance = torch.where(follows_click, frequency * (step - past(delay)), advance * ~is_new)
    is_first = is_new | follows_click | is_click
    if first < 0:
        numbers = torch.arange(first + 1, first + 1 + advance.shape[1], device=step.device)[:, None]
        advance = torch.where(numbers <= 0, frequency * (numbers * step), advance)
        is_first = is_first | (numbers <= 0)
    advance = torch.where(is_click, -frequency * delay[:, 1:], advance)
    start = carried.gather(1, peaks.bin[:, 0])
    steps = _wrapped(torch.cat([start[:, None], excess * advance], 1))
    return _summed_along(steps, parents, is_first)


def _bin_changes(
    peaks: SpectralPeaks, rotations: Tensor, rate: Tensor, late: Tensor
) -> tuple[Tensor, Tensor]:
    """Each bin's gain and angle, `(items, frames, bins)`.

    A bin rotates with its peak. A parabola on top of that gives a chirp the shape of a slower or
    faster one, and a slope moves a click to its new time.
    """
    old, new = peaks.chirp, peaks.chirp * rate
    narrow_old, narrow_new = ((1 + each * each).reciprocal() for each in (old, new))
    bend = (old * narrow_old - new * narrow_new) / 2
    level = (new.atan() - old.atan()) / 2 - bend * peaks.growth * peaks.growth
    level = level + rotations + peaks.frequency * late

    delay = (peaks.delay - late) * peaks.is_click
    moved = delay / rate
    slope = (narrow_old - narrow_new) * peaks.growth + (delay - moved + late)
    # A click takes the window's weight at its new place, and none if that is outside the frame.
    gain = ((delay * delay - moved * moved) / 2).clamp(max=0.5).exp() * (moved.abs() < math.pi)

    def at_bins(values: Tensor) -> Tensor:
        return values.gather(-1, peaks.owner)

    bins = torch.arange(peaks.owner.shape[-1], dtype=rotations.dtype, device=rotations.device)
    apart = bins - at_bins(peaks.frequency)
    return at_bins(gain), at_bins(level).addcmul(
        at_bins(slope).addcmul(at_bins(bend), apart), apart
    )


def rotate_phases(
    bank: Tensor, rate: Tensor, hop: float, first: int, late: Tensor, carried: Tensor
) -> tuple[Tensor, Tensor]:
    """The factor on each bin of the STFT, `(items, frames, bins)`; and the last frame's rotations.

    Args:
        bank: for the output's frames from number `first` on, as `find_peaks` takes it.
        rate: `(items, 1, 1)`.
        hop: in the output.
        first: frame 0 is centred on the first sample.
        late: `(items, frames, 1)`: how far each frame's true place lies after where it was cut.
        carried: `(items, bins)`: the rotations of the first frame.
    """
    if _fuses(bank, rate):
        limits = SILENT, _ONSET
        if out := backends.fused(
            "auto", "rotate_phases", bank, rate, hop, first, late, carried, limits
        ):
            return out
    peaks = find_peaks(bank)
    rotations = _peak_rotations(peaks, rate, hop, first, late, carried)
    gain, angle = _bin_changes(peaks, rotations, rate, late)
    # Every other bin changes sign, which moves the frame's centre back to its middle.
    gain = gain * (1 - 2 * (torch.arange(bank.shape[-1], device=bank.device) % 2))
    change = torch.complex(gain * angle.cos(), gain * angle.sin())
    return change, rotations[:, -1].gather(1, peaks.owner[:, -1])


def _fuses(bank: Tensor, rate: Tensor) -> bool:
    is_constant = is_plain_autograd() and not (bank.requires_grad or rate.requires_grad)
    is_native = backends.choose("auto", bank.device) == "numba" and bank.dtype == torch.complex64
    return is_constant and is_native
