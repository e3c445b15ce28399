"""The gradient of fitted modes by the signal, with their tracks and smoothness held fixed.

Near its optimum the fit is linear: the coefficients are H^-1 J' W x, where J holds the waveforms of
each B-spline in amplitude and in phase. So the gradient is W J H^-1 times that by the coefficients.
"""

from collections.abc import Sequence

import numpy as np

from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.splines import SECOND, THIRD, fit, inner_products

_SWEEPS = 12  # over all the modes: enough for those that cross to settle their shares


def pull_back(
    modes: Sequence[Mode],
    weighings: Sequence[np.ndarray],
    by_waves: Sequence[np.ndarray],
    by_amplitudes: Sequence[np.ndarray],
    like: np.ndarray,
) -> np.ndarray:
    """From the gradients by each mode's samples and envelope, over its span, to that by `like`."""
    is_real, steps = np.isrealobj(like), []
    carriers = {mode: np.exp(1j * mode.samples(mode.phase)) for mode in modes}
    for mode, weights, by_wave, by_amplitude in zip(
        modes, weighings, by_waves, by_amplitudes, strict=True
    ):
        plain, by_phase = mode.project(by_wave, np.full(mode.stop - mode.first, 1 / (1 + is_real)))
        signs = np.sign(mode.samples(mode.amplitude))
        wanted = [plain + inner_products(by_amplitude * signs, mode.step), by_phase]
        steps.append((mode, weights, wanted, np.zeros((2, len(mode.phase)))))

    def waveform(mode: Mode, change: np.ndarray) -> np.ndarray:
        along = mode.samples(change[0])
        across = mode.samples(change[1]) * mode.samples(mode.amplitude)
        wave = (along + 1j * across) * carriers[mode]
        return wave.real if is_real else wave

    # Solve H z = wanted a mode at a time, as the fit did. `total` is J z.
    total, gradient = np.zeros_like(like), np.zeros_like(like)
    for _ in range(_SWEEPS):
        for mode, weights, wanted, z in steps:
            plain, by_phase = mode.project(total[mode.span], weights)
            pulls, before = (wanted[0] - plain, wanted[1] - by_phase), z.copy()
            for k, (bands, stencil) in enumerate(
                zip(mode.bands(weights), (SECOND, THIRD), strict=True)
            ):
                z[k] = fit(bands, pulls[k], z[k], stencil, mode.penalties[k], 0).coefficients
            total[mode.span] += waveform(mode, z - before)
    for mode, weights, _, z in steps:
        gradient[mode.span] += (
            waveform(mode, z) * weights.repeat(mode.step)[: mode.length] * (1 + is_real)
        )
    return gradient
