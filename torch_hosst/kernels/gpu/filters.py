"""All of a Gaussian's STFTs from one, by short filters along frequency.

Each window is fitted as a wider Gaussian times a short Fourier series: of cosines if it is even,
and of sines if it is odd. A term of that series only shifts the spectrum by some bins each way.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.windows import ROOT_2PI, SPAN, window_family
from torch_hosst.functional.statement.context import pool_stride
from torch_hosst.functional.statement.operands import RuntimeParameters
from torch_hosst.functional.statement.planes import Spec

_ROUNDING, _MOST_REACH = 2.0**-24, 14
_POWERS = np.arange(0.1, 0.96, 0.05)  # of the Gaussian, which widen it
_MOST_SAMPLES = 512  # of a window that the fit reads


class BinFilters(NamedTuple):
    """For one layer on one device.

    Attributes:
        window: `(1, n_fft)`, the wider Gaussian.
        taps: `(reach + 1, windows)`, flat. Row j weighs the sum of the bins j steps below and
            above; or for an odd window their difference, over i.
        spacing: the bins in a step.
        stride: the layer's `pool_stride`.
    """

    window: Tensor
    taps: list[float]
    reach: int
    spacing: int
    stride: int


def filters_for(spec: Spec, device: torch.device) -> BinFilters | None:
    """None unless the spec has a fixed Gaussian whose windows they give closely enough."""
    if spec.fixed_gaussian is None or not spec.framing.onesided or spec.layout.size == 1:
        return None
    sizes = spec.framing.n_fft, *spec.fixed_gaussian, spec.pool_width
    return _kept(spec.layout, _allowed(spec), *sizes, device)


def _allowed(spec: Spec) -> float:
    """The worst window's error, with the rounding that its taps amplify, in float32's roundings.

    Within it, a pooled plane errs at most twice as much as with an FFT for each window, and a
    pointwise one four times. The pooled fit's own rounding grows with its order, and hides more.
    """
    return 5.0 * spec.layout.size**2 if spec.estimator == "pooled" else 6.0


@functools.lru_cache(maxsize=256)
def _kept(*arguments: object) -> BinFilters | None:
    # A new thread has none of the caller's modes, and does not allocate from the memory pool of a
    # compiled CUDA graph, which must hold nothing that outlives a call.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_design, *arguments).result()  # type: ignore[arg-type]


def _design(
    layout: Layout,
    allowed: float,
    n_fft: int,
    sigma: float,
    gain: float,
    pool_width: float,
    device: torch.device,
) -> BinFilters | None:
    """The shortest filters that are good enough, under the widening that suits them best."""
    width = torch.tensor(sigma, dtype=torch.float64)
    family = window_family(None, width, n_fft, layout.counts, layout.hermite).numpy()
    spacing, step = max(1, int(n_fft / sigma / SPAN + 1e-9)), -(-n_fft // _MOST_SAMPLES)
    turns = (np.arange(n_fft) - n_fft // 2)[::step] * (spacing / n_fft)
    for reach in range(2, _MOST_REACH + 1):
        angles = 2 * np.pi * turns[:, None] * np.arange(reach + 1)
        fits = [_fit(family[:, ::step], layout.parities, power, angles) for power in _POWERS]
        best = int(np.argmin([error for error, _ in fits]))
        if fits[best][0] <= allowed:
            taps = fits[best][1]
            taps[1:] /= 2
            window = gain * family[:1] ** _POWERS[best]
            bins_per_radian = (n_fft / ROOT_2PI / width).float()
            stride = int(
                pool_stride(bins_per_radian, RuntimeParameters(n_fft, pool_width=pool_width))
            )
            held = torch.from_numpy(window).float().to(device)
            return BinFilters(
                held, taps.astype(np.float32).ravel().tolist(), reach, spacing, stride
            )
    return None


def _fit(
    family: np.ndarray, parities: list[bool], power: float, angles: np.ndarray
) -> tuple[float, np.ndarray]:
    """The worst window's error, and `(terms, windows)` weights, by least squares with a ridge."""
    wider, terms = family[0] ** power, angles.shape[1]
    ridge = _ROUNDING * np.linalg.norm(wider) * np.eye(terms)
    wanted = np.pad(family.T, ((0, terms), (0, 0)))
    weights, errors = np.zeros((terms, len(family))), np.zeros(len(family))
    for wave, chosen in ((np.cos, ~np.array(parities)), (np.sin, np.array(parities))):
        series = np.vstack([wider[:, None] * wave(angles), ridge])
        weights[:, chosen] = np.linalg.lstsq(series, wanted[:, chosen], rcond=None)[0]
        errors[chosen] = np.linalg.norm(series @ weights[:, chosen] - wanted[:, chosen], axis=0)
    return float((errors / np.linalg.norm(family, axis=1)).max() / _ROUNDING), weights
