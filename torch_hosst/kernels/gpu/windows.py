"""`window_family` for the Gaussian, with its derivative by a learnt sigma, in one launch."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torch_hosst.functional.banks.windows import NARROWEST, ROOT_2PI
from torch_hosst.functional.devices import on_device
from torch_hosst.kernels.gaussian import Gaussian
from torch_hosst.kernels.gpu.launching import launch_threads, on_its_device


@triton.jit(do_not_specialize=["logit", "stretch", "total", "n_fft", "moments", "count"])
def _gaussian(
    out: tl.tensor,
    slopes: tl.tensor,
    settings: tl.tensor,
    logit: tl.tensor,
    stretch: tl.tensor,
    total: tl.tensor,
    n_fft: tl.tensor,
    moments: tl.tensor,
    count: tl.tensor,
    hermite: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """A thread for each tap of each item. After all the windows comes each item's unit."""
    at = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    item, tap, valid = at // n_fft, at % n_fft, at < total
    share, span = 1 / (1 + tl.exp(-tl.load(logit))), tl.load(settings + 1)
    free = tl.load(settings) * tl.exp(span * share) * tl.load(stretch + item, valid, 1)
    s = tl.minimum(tl.maximum(free, tl.load(settings + 2)), tl.load(settings + 3))
    rate = tl.where(s == free, span * share * (1 - share), 0)  # of log s, by the logit
    u = (tap - n_fft // 2).to(s.dtype) / s
    g = tl.exp(-0.5 * u * u)
    g = tl.where(g > 1e-24, g, 0) * tl.load(settings + 4)
    now, before, k, cell = g, g * 0, count * 0, item * count * n_fft + tap
    while k < moments:
        tl.store(out + (cell + k * n_fft), now, valid)
        slope, order = u * u * now, k.to(s.dtype)
        if hermite:
            slope -= tl.sqrt(2 * order) * u * before
            raised = tl.sqrt(2 / (order + 1)) * u * now - tl.sqrt(order / (order + 1)) * before
            before, now = now, raised
        else:
            now = now * u
        tl.store(slopes + (cell + k * n_fft), slope * rate, valid)
        k += 1
    tl.store(out + (cell + k * n_fft), -u * g, valid & (k < count))
    slope = -u * g * (u * u - (1 if hermite else 2))
    tl.store(slopes + (cell + k * n_fft), slope * rate, valid & (k < count))
    bins_per_radian, cell = tl.load(settings + 5) / s, total.to(tl.int64) * count + item
    tl.store(out + cell, bins_per_radian, valid & (tap == 0))
    tl.store(slopes + cell, -bins_per_radian * rate * (1 if hermite else 0), valid & (tap == 0))


def gaussian(
    like: Tensor, logit: Tensor | None, stretch: Tensor | None, shape: Gaussian
) -> tuple[Tensor, Tensor]:
    """The windows and then the units, flat; and their derivatives by the logit."""
    span = 0.0 if logit is None else math.log(shape.widest / NARROWEST)
    widths = [
        shape.initial if logit is None else NARROWEST,
        NARROWEST,
        max(shape.widest, shape.initial),
    ]
    start, low, high = (width / ROOT_2PI for width in widths)
    settings = on_device([start, span, low, high, shape.gain, shape.n_fft / (2 * math.pi)], like)
    stretch = on_device([1.0], like) if stretch is None else stretch.contiguous().view(-1)
    total, count = len(stretch) * shape.n_fft, sum(shape.counts)
    out, slopes = (settings.new_empty(total * count + len(stretch)) for _ in range(2))
    tensors = [out, slopes, settings, settings if logit is None else logit.to(settings), stretch]
    with on_its_device(like):
        launch_threads(
            _gaussian, total, [*tensors, total, shape.n_fft, shape.counts[0], count, shape.hermite]
        )
    return out, slopes
