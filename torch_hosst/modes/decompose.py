"""From a waveform to its modes in one call."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.analysis.masking import Read, masked
from torch_hosst.analysis.resynthesis import check_invertible
from torch_hosst.functional.filters import trend
from torch_hosst.functional.levels import unit_peak
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.stream import streamed
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.reconstruct import checked_ridges, claims
from torch_hosst.modes.ridges import absolute, find_ridges

_FRAMES_AT_ONCE = 4096
_WAITING = 0.25  # seconds that the CPU must save to be worth stalling a training step on a GPU


class Decomposition(NamedTuple):
    """A signal's modes, in order of mean frequency.

    Attributes:
        modes: `(..., n_modes, time)`; real if the layer is one-sided.
        ridges: `(..., n_modes, frames)` in Hz.
        residual: `(..., time)`, the input less the modes.
        analytic: complex `(..., n_modes, time)`; a real mode is its real part.
        frequency: `(..., n_modes, time)` in Hz: the ridges, interpolated to every sample.

    Example:
        >>> x = 3 * torch.cos(0.7 * torch.arange(2000))
        >>> parts = decompose(x, FSSTN(2, n_fft=256), 1)
        >>> parts.modes.shape, round(float(parts.amplitude[0, 1000]), 2)
        (torch.Size([1, 2000]), 3.0)
    """

    modes: Tensor
    ridges: Tensor
    residual: Tensor
    analytic: Tensor
    frequency: Tensor

    @property
    def amplitude(self) -> Tensor:
        """Each mode's envelope, `(..., n_modes, time)`."""
        return self.analytic.abs()


def decompose(
    x: Tensor,
    fsst: FSSTN | WSSTN,
    n_modes: int,
    half_width: float | None = None,
    *,
    ridges: Tensor | None = None,
    detrend: bool = True,
    penalty: float | None = None,
    curvature: float = 0.0,
    clearance: float | Tensor | None = None,
    refine: bool = True,
    harmonics: int = 1,
    f_min: float | None = None,
    f_max: float | None = None,
) -> Decomposition:
    """Split `(..., time)` into `n_modes` oscillating modes and a residual, at any hop.

    Each coefficient goes to the ridge that is nearest to its frequency estimate, or to the
    residual if none is within `half_width`. The modes are differentiable in `x`, with that
    assignment held fixed.

    Args:
        x: the signals.
        fsst: an `FSSTN` or a `WSSTN`. Its rows limit where ridges are sought.
        n_modes: how many.
        half_width: in Hz; by default 1 / sigma, the window's bandwidth, which for wavelets is the
            frequency over the cycles, and for an adaptive window that of the width in use.
            Narrower keeps more noise out, and wider keeps more of a fast mode in.
        ridges: `(..., n_modes, frames)` in Hz, to use in place of `extract_ridges`.
        detrend: leave an offset or a drift in the residual; see `torch_hosst.detrend`.

    The other arguments are as for `extract_ridges`.

    Example:
        >>> t = torch.arange(2000) / 1000
        >>> chirp, tone = torch.cos(2 * torch.pi * (50 * t + 20 * t**2)), torch.sin(2000 * t)
        >>> parts = decompose(chirp + tone, FSSTN(2, n_fft=256, sample_rate=1000), 2)
        >>> torch.allclose(parts.modes[0, 300:1700], chirp[300:1700], atol=1e-3)
        True
    """
    check_transform("fsst", fsst)
    framing = fsst.framing
    x = framing.waveform(x)
    n_modes = _checks.whole_number("n_modes", n_modes, 1, len(fsst.axis.original))
    check_decomposable(fsst, x.shape, x.dtype.to_real().itemsize, x.device, n_modes)
    hertz = fsst.axis.original.to(x.dtype.to_real())
    apart: Any
    if isinstance(fsst, WSSTN):
        cycles = fsst.filters.current_cycles()
        bandwidth: Any = fsst.axis(x).abs() / cycles
        sigma, apart = cycles / float(fsst.axis.original.abs().min()), hertz.abs() / cycles / 2
    else:
        sigma = fsst.window.current_sigma()
        bandwidth, apart = 1 / sigma, max(0.5 / sigma, 1.5 * framing.bin_width)
    width = bandwidth if half_width is None else _checks.positive("half_width", half_width)
    frames = framing.frame_count(x.shape[-1])
    whole, bars_zero = x, detrend and framing.onesided  # An offset too small to remove is no mode.
    if detrend and x.numel():
        x = trend.detrend(x, sigma=sigma, sample_rate=framing.sample_rate)
    if ridges is None:
        sizes = _magnitudes(fsst, x)
        if bars_zero:
            sizes *= (fsst.axis(x) != 0)[:, None]
        how = penalty, curvature, apart if clearance is None else clearance, refine, harmonics
        ridges = find_ridges(sizes, hertz.double().numpy(), _WAITING, n_modes, *how, f_min, f_max)
    ridges = checked_ridges(ridges, frames, x)
    if ridges.shape[-2] != n_modes:
        raise ValueError(f"ridges has {ridges.shape[-2]} rows, but n_modes is {n_modes}")
    ridges = ridges.expand(*x.shape[:-1], -1, -1)

    frequency = _at_samples(ridges, framing.first_centre, framing.hop_length, x.shape[-1])
    if isinstance(fsst, WSSTN):
        analytic = fsst.resynthesise(
            x, lambda start, stop: claims(fsst.axis(x), frequency[..., start:stop], width)
        )
    else:
        analytic = _claimed(fsst, x, ridges, half_width and width, bars_zero)
    return _decomposition(whole, analytic, ridges, frequency, framing.onesided)


def _claimed(
    fsst: FSSTN,
    x: Tensor,
    ridges: Tensor,
    half_width: float | None,
    bars_zero: bool,
    share_weights: bool = False,
) -> Tensor:
    """The analytic modes, along a new first axis."""
    framing, near = fsst.framing, BlockSlicer(ridges, -1, ridges.shape[-1])
    period = None if framing.onesided else framing.sample_rate
    width = half_width or 1 / fsst.window.current_sigma()

    def weigh(frequency: Tensor, read: Read, under: Any) -> Tensor:
        reach = width if under is fsst.bank or half_width is not None else 1 / under.window.sigma
        owned = claims(frequency.detach() * framing.bin_width, read(near), reach, period)
        return owned & (frequency >= 0.5) if bars_zero and half_width is None else owned

    return masked(fsst, x, weigh, analytic=True, share_weights=share_weights)


def _decomposition(
    x: Tensor, analytic: Tensor, ridges: Tensor, frequency: Tensor, is_real: bool
) -> Decomposition:
    analytic = analytic.movedim(0, -2)
    modes = analytic.real if is_real else analytic
    return Decomposition(modes, ridges, x - modes.sum(-2), analytic, frequency)


def decompose_like(
    x: Tensor, like: Tensor, found: Decomposition, fsst: FSSTN, half_width: float | None
) -> Decomposition:
    """`x` under the linear map that took `like` to the modes that were `found` in it."""
    if fsst.framing.pad_mode == "predict":
        raise ValueError("pad_mode='predict' is not linear in the signal, so cannot follow `like`")
    like, sigma = like.detach(), fsst.window.current_sigma()
    slow = like - trend.detrend(like, sigma=sigma, sample_rate=fsst.sample_rate)
    # A trend is not linear either. So `x` loses its own mean, and its share of the rest.
    has_trend = slow.any(-1, True)
    pair = torch.stack([like, x])
    pair = pair - pair.mean(-1, True).where(has_trend, 0)
    drift = slow - like.mean(-1, True).where(has_trend, 0)
    whole, shared = (pair * unit_peak(drift, None).conj()).sum(-1, True)
    kept = pair[1] - drift * (shared / whole.where(whole != 0, 1))
    pair, ridges = torch.stack([like - slow, kept]), found.ridges.expand(2, *found.ridges.shape)
    analytic = _claimed(fsst, pair, ridges, half_width, fsst.framing.onesided, share_weights=True)[
        :, 1
    ]
    return _decomposition(x, analytic, found.ridges, found.frequency, fsst.framing.onesided)


def check_transform(name: str, layer: object) -> None:
    if not isinstance(layer, FSSTN | WSSTN):
        cure = "; for its impulses use find_impulses" if isinstance(layer, TSSTN) else ""
        raise TypeError(f"{name} must be an FSSTN or a WSSTN, got {type(layer).__name__}{cure}")


def check_decomposable(
    fsst: FSSTN | WSSTN, shape: Sequence[int], itemsize: int, device: torch.device, n_modes: int
) -> None:
    """Refuse, before any work, a hop that cannot be inverted or a size that cannot be held."""
    # An adaptive window chooses a hop for each width.
    if isinstance(fsst, FSSTN) and fsst.adaptive is None:
        check_invertible(fsst.bank, fsst.hop_length)
    samples = math.prod(shape)
    cells = math.prod(shape[:-1]) * fsst.framing.frame_count(shape[-1]) * len(fsst.axis.original)
    _checks.fits_in_memory(
        (4 * cells + 8 * n_modes * samples) * itemsize,
        device,
        f"decomposing {samples:,} samples into {n_modes} modes",
        f"raise hop_length (now {fsst.hop_length}), lower f_max, or take a shorter piece",
    )


@torch.no_grad()
def _magnitudes(fsst: FSSTN | WSSTN, x: Tensor) -> Tensor:
    """`fsst(x).abs()`, without holding a long signal's whole complex plane."""
    if fsst.framing.pad_mode == "circular" or x.shape[-1] <= _FRAMES_AT_ONCE * fsst.hop_length:
        return absolute(fsst(x))
    chunks = x.split(max(_FRAMES_AT_ONCE * fsst.hop_length, fsst.framing.n_fft // 16), -1)
    return torch.cat([absolute(piece).mT for piece in streamed(fsst, chunks)], -2).mT


def _at_samples(values: Tensor, first: int, hop: int, length: int) -> Tensor:
    """Interpolate from frame centres to samples, holding the ends."""
    share = torch.arange(hop, dtype=values.dtype, device=values.device) / hop
    inner = torch.lerp(values[..., :-1, None], values[..., 1:, None], share).flatten(-2)
    inner = inner[..., : length - first]
    before = values[..., :1].expand(*values.shape[:-1], first)
    after = values[..., -1:].expand(*values.shape[:-1], length - first - inner.shape[-1])
    return torch.cat([before, inner, after], -1)
