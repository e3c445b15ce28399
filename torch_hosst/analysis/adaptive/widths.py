"""From the option `sigma` to the widths that are blended."""

from collections.abc import Sequence
from typing import Any

from torch_hosst import _checks
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.windows import SPAN

ADAPTIVE = "adaptive"
OCTAVES = 4  # from the shortest width of "adaptive" to the longest
NARROWEST_BLENDED = 2.0  # samples
_MOST_WIDTHS = 12


def checked_sigma(name: str, sigma: Any) -> float | str | tuple[float, ...]:
    """A number, "adaptive", or two or more different numbers in ascending order."""
    if isinstance(sigma, str) and sigma.strip().isalpha():
        return _checks.one_of(f"{name}, if not in seconds,", sigma, (ADAPTIVE,))
    listed = sigma.tolist() if hasattr(sigma, "tolist") else sigma
    if not isinstance(listed, list | tuple):
        return _checks.positive(name, listed)
    widths = sorted({_checks.positive(name, each) for each in listed})
    if not 1 <= len(widths) <= _MOST_WIDTHS:
        raise ValueError(f"{name} must list from 1 to {_MOST_WIDTHS} widths, got {len(widths)}")
    return tuple(widths) if len(widths) > 1 else widths[0]


def blended_widths(
    sigma: float | str | Sequence[float] | None, framing: Framing
) -> tuple[float, ...]:
    """In seconds, from a checked `sigma`; none if the window is fixed."""
    rate, n_fft = framing.sample_rate, framing.n_fft
    if isinstance(sigma, str):
        samples = [n_fft / SPAN / 2**k for k in range(OCTAVES, -1, -1)]
        if samples[-2] < NARROWEST_BLENDED:
            raise ValueError(
                f"sigma='adaptive' needs room for two widths, so n_fft must be at least "
                f"{2 * SPAN * NARROWEST_BLENDED:g}, got {n_fft}"
            )
        return tuple(each / rate for each in samples if each >= NARROWEST_BLENDED)
    if not isinstance(sigma, tuple):
        return ()
    if sigma[0] * rate < NARROWEST_BLENDED * (1 - 1e-9):
        raise ValueError(
            f"sigma is in seconds: {sigma[0]:g} s is {sigma[0] * rate:g} samples at sample_rate="
            f"{rate:g}, and a width to blend must be at least {NARROWEST_BLENDED:g} samples"
        )
    return sigma
