"""From any mixture to its modes, with no settings."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.kernels.threads import mapped
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.decompose import check_transform
from torch_hosst.survey.window import search_band

if TYPE_CHECKING:
    from torch_hosst.modes.fit.result import FitResult

_BYTES_A_SAMPLE = 600  # of working memory


class Separation(NamedTuple):
    """Each item's modes in order of mean frequency, followed by zeros up to the most of any item.

    Attributes:
        modes: `(..., most modes, time)`, real if the input is.
        amplitude: each mode's envelope, of that shape.
        frequency: in Hz, of that shape.
        active: where each mode is present. Elsewhere the three above are zero.
        residual: `(..., time)`, the input less the modes.
        count: `(...)`, how many modes each item has.

    Example:
        >>> parts = separate(torch.cos(0.7 * torch.arange(600)))
        >>> int(parts.count), parts.modes.shape
        (1, torch.Size([1, 600]))
    """

    modes: Tensor
    amplitude: Tensor
    frequency: Tensor
    active: Tensor
    residual: Tensor
    count: Tensor  # type: ignore[assignment]


def fit_each(
    signals: Sequence[np.ndarray] | np.ndarray,
    band: tuple[float, float],
    window: float | WSSTN | None,
    n_modes: int | None = None,
    *,
    detrend: bool = True,
    progress: Callable[[float], object] = lambda _: None,
) -> "list[FitResult]":
    """The one way into the fit, for `(items, time)`. `progress` is told how many items are done.

    `window` is a sigma in samples, wavelets by which to cut the band, or None to choose a sigma.
    """
    from torch_hosst.modes.fit.find import find_modes  # Imported late, since it loads numba.
    from torch_hosst.modes.fit.octaves import find_by_octaves

    if not all(np.isfinite(each).all() for each in signals):
        raise ValueError("x holds a NaN or infinity; fill or cut out such samples first")
    shares = [0.0] * len(signals)

    def fit(item: int) -> "FitResult":
        def tell(share: float) -> object:
            shares[item] = share
            return progress(sum(shares))

        if isinstance(window, WSSTN):
            return find_by_octaves(signals[item], window, band, n_modes, tell, detrend)
        return find_modes(signals[item], band, window, n_modes, tell, detrend)

    is_elsewhere = torch.get_default_device().type != "cpu"
    with torch.device("cpu") if is_elsewhere else contextlib.nullcontext():
        return mapped(fit, range(len(signals)))


def check_separable(length: int, cure: str) -> None:
    what = f"separating {length:,} samples"
    _checks.fits_in_memory(_BYTES_A_SAMPLE * length, torch.device("cpu"), what, cure)


def _laid_out(
    found: "list[FitResult]", most: int, length: int, dtype: Any, rate: float
) -> list[np.ndarray]:
    """Waveforms, amplitudes, frequencies and where each mode is active."""
    real = np.empty(0, dtype).real.dtype
    out = [np.zeros((len(found), most, length), kind) for kind in (dtype, real, real, bool)]
    for item, each in enumerate(found):
        for k in range(len(each.modes)):
            span, wave, size, frequency, active = each.sampled(k)
            for array, values in zip(out, (wave, size, frequency * rate, active), strict=True):
                array[item, k, span] = values
    return out


class _Fitted(torch.autograd.Function):
    """Gives fitted waves and envelopes their gradient by the signal."""

    @staticmethod
    def forward(
        ctx: Any, items: Tensor, found: Any, arrays: list[np.ndarray], active: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.found, ctx.like, ctx.active = found, items.detach(), active
        return tuple(torch.from_numpy(array).to(items.device) for array in arrays)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        from torch_hosst.modes.fit.adjoint import pull_back

        arrays = [(gradient * ctx.active).cpu().resolve_conj().numpy() for gradient in gradients]
        out = np.zeros(ctx.like.shape, np.result_type(arrays[0], np.float64))
        for item, each in enumerate(ctx.found):
            places = [(k, piece) for k, mode in enumerate(each.modes) for piece in mode]
            by_waves = [arrays[0][item, k, piece.span].astype(out.dtype) for k, piece in places]
            by_sizes = [arrays[1][item, k, piece.span] for k, piece in places]
            pieces = [piece for _, piece in places]
            out[item] = pull_back(
                pieces, [each.weights[piece] for piece in pieces], by_waves, by_sizes, out[item]
            )
        return torch.from_numpy(out).to(ctx.like.dtype).to(ctx.like.device), None, None, None


def separate(
    x: Tensor,
    *,
    sample_rate: float | None = None,
    n_modes: int | None = None,
    transform: FSSTN | WSSTN | None = None,
    f_min: float | None = None,
    f_max: float | None = None,
    lengths: Tensor | None = None,
) -> Separation:
    """Split `(..., time)` into modes that may cross, start and stop, and a residual.

    For each item it chooses a window, estimates the noise's spectrum, follows the modes, and fits
    them all to the waveform. An offset or a drift goes to the residual. The work is done on the
    CPU. Modes, amplitudes and residual are differentiable once in `x`, with the tracks held fixed.

    Args:
        x: the signals, real or complex.
        sample_rate: in Hz; 1 by default, or the transform's.
        n_modes: keep at most this many, the strongest. One may then stop and resume.
        transform: take its sample rate and its range of rows. An `FSSTN` with one sigma also sets
            the window. With a `WSSTN`, the range is cut where that plane stays empty, and each part
            gets a window of its own, which suits modes that lie many octaves apart.
        f_min, f_max: seek modes only in this band, in Hz.
        lengths: the valid samples of each item in a padded batch. Each is then separated as it
            would be alone, and every field is zero beyond its end.

    Example:
        >>> t = torch.arange(2000) / 1000
        >>> up = torch.cos(2 * torch.pi * (100 * t + 50 * t**2))
        >>> down = torch.cos(2 * torch.pi * (350 * t - 60 * t**2))
        >>> parts = separate(up + down, sample_rate=1000)
        >>> int(parts.count), torch.allclose(parts.modes[0], up, atol=0.05)
        (2, True)
    """
    x = _checks.tensor("x", x, ("time",))
    _checks.time_is_last(x)
    window: float | WSSTN | None = transform if isinstance(transform, WSSTN) else None
    if transform is not None:
        check_transform("transform", transform)
        if sample_rate not in (None, transform.sample_rate):
            raise ValueError(
                f"sample_rate is {sample_rate}, but the transform's is {transform.sample_rate:g}"
            )
        transform.framing.waveform(x, whole=False)
        sample_rate, rows = transform.sample_rate, transform.axis.original
        if isinstance(transform, FSSTN) and transform.adaptive is None:
            window = transform.window.current_sigma() * sample_rate
        f_min = float(rows[0]) if f_min is None else f_min
        f_max = float(rows[-1]) if f_max is None else f_max
    rate = _checks.positive("sample_rate", 1.0 if sample_rate is None else sample_rate)
    band = search_band(f_min, f_max, rate, x.is_complex())
    if n_modes is not None:
        n_modes = _checks.whole_number("n_modes", n_modes, 1)
    ends = [x.shape[-1]] * math.prod(x.shape[:-1])
    if lengths is not None:
        lengths = _checks.item_lengths(lengths, x)
        x, ends = mask_padding(x, lengths), lengths.expand(*x.shape[:-1], 1).flatten().tolist()
    items = x.reshape(len(ends), x.shape[-1])
    check_separable(x.shape[-1], "take a shorter piece, or use decompose")
    signals = items.detach().cpu().resolve_conj().numpy()
    found = fit_each([v[:end] for v, end in zip(signals, ends, strict=True)], band, window, n_modes)
    counts = [len(each.modes) for each in found]
    most = n_modes or max(counts, default=0)
    cure = "give n_modes, f_min and f_max, or a shorter piece"
    _checks.fits_in_memory(3 * most * signals.nbytes, x.device, f"holding {most:,} modes", cure)
    arrays = _laid_out(found, most, x.shape[-1], signals.dtype, rate)
    frequency, active = (torch.from_numpy(array).to(x.device) for array in arrays[2:])
    shape = (*x.shape[:-1], most, x.shape[-1])
    fields = (*_Fitted.apply(items, found, arrays[:2], active), frequency, active)
    modes, amplitude, frequency, active = (field.view(shape) for field in fields)
    count = torch.tensor(counts, dtype=torch.int64, device=x.device).view(x.shape[:-1])
    return Separation(modes, amplitude, frequency, active, x - modes.sum(-2), count)
