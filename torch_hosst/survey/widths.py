"""Whether a signal needs an adaptive window, and which octaves that should span.

The signal is squeezed under a blend of many widths. A width suits a region of the plane as far as
its own plane agrees with that blend there. Lengths are in samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool1d

from torch_hosst.analysis.adaptive.widths import NARROWEST_BLENDED, OCTAVES
from torch_hosst.analysis.frames import Frames
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.banks.windows import SPAN
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.survey.window import USUAL, WIDEST, busy_band, loudest_part

_SHORTER = 6  # octaves below the best single width that are tried
_EXCERPT = 32  # of the longest width
_FRAMES, _ROWS = 96, 512
_REGIONS = 8, 32  # along time, and across the band
# Of the energy, which even the best width gets wrong. Above the second, it is a knock's.
_UNSUITED = 0.15, 0.8
_CURED = 0.35  # of that, which is all that two widths far apart may still get wrong
_AS_GOOD = 0.02  # of the energy


class BlendChoice(NamedTuple):
    """The longest width for `sigma="adaptive"`, and whether no one width would do."""

    longest: float
    is_needed: bool


@torch.no_grad()
def _errors(x: Tensor, widths: list[float], low: float, high: float) -> Tensor:
    """`(widths, regions)`, as shares of the blend's energy."""
    layer = FSSTN(
        n_fft=next_fast_len(SPAN * widths[-1]),
        sigma=widths,
        hop_length=len(x) // _FRAMES + 1,
        grid=torch.linspace(low, high, _ROWS, dtype=torch.float64),
        onesided=not x.is_complex(),
        pad_mode="predict",
    )
    window = layer.adaptive
    assert window is not None
    singles = torch.unflatten(
        torch.cat(window.own_planes(Frames(x).padded_items(layer.framing)[0])), -1, (-1, 2)
    )
    blend = torch.view_as_real(layer(x).mT)
    planes = torch.cat([blend[None], singles.narrow(-2, window.first_row, _ROWS) - blend])
    near = avg_pool1d(planes.mT.flatten(0, 1), 3, 1).square().sum(1)  # A line takes a few rows.
    near = torch.unflatten(near, 0, planes.shape[:2])
    totals = near.sum(-1, keepdim=True)  # One knock, or its smear, must not outweigh all the rest.
    near = near / totals.clamp(min=float(totals[0].quantile(USUAL)) + 1e-30)
    energies = adaptive_avg_pool2d(near, _REGIONS).flatten(1)
    return energies[1:] / energies[0].sum().clamp(min=1e-30)


def choose_blend(x: Tensor, best: float, low: float | None, high: float | None) -> BlendChoice:
    """For an excerpt, its `best` single width, and any limits in cycles a sample."""
    top = 0.5 if high is None else min(high, 0.5)
    bottom = max(-0.5 * x.is_complex(), -0.5 if low is None else low)
    if high is None and bottom < (busy := busy_band(x)) / 2:
        bottom, top = max(bottom, -busy) if low is None else bottom, busy
    least, most = max(NARROWEST_BLENDED, 1 / max(top - bottom, 1e-9)), max(best, len(x) / 3)
    ladder = [best * 2.0**k for k in range(-_SHORTER, OCTAVES + 1) if least <= best * 2**k <= most]
    widths = [each for each in ladder if each <= max(best, WIDEST)]
    if len(widths) < 3:
        return BlendChoice(max(best, 4 * NARROWEST_BLENDED), False)
    x = loudest_part(x, int(_EXCERPT * widths[-1]))
    errors = _errors(x, widths, bottom, top)
    single = errors.sum(1).min()
    pairs = errors[:, None].minimum(errors).sum(-1)
    pair = min(pairs.diagonal(k).min() for k in range(2, len(widths)))
    tops = range(min(OCTAVES, len(ladder) - 1), len(ladder))
    left = {k: float(errors[max(0, k - OCTAVES) : k + 1].amin(0).sum()) for k in tops}
    good = [ladder[k] for k in tops if left[k] <= min(left.values()) + _AS_GOOD]
    longest = min(good, key=lambda each: abs(math.log2(each / best) - OCTAVES / 2))
    is_unsuited = _UNSUITED[0] < single < _UNSUITED[1]
    return BlendChoice(longest, bool(is_unsuited and pair < _CURED * single))
