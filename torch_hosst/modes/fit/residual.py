"""A check of the answer: spectral peaks that remain in the residual."""

import numpy as np

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.planes import bin_frequencies, maximum_filter, spectrogram

_BANKS = np.arange(5, 13)  # bins from a line, which show the level on one side of it


def spectral_peaks(
    left: np.ndarray, model: np.ndarray, sigma: int, band: tuple[float, float]
) -> np.ndarray:
    """Their frequencies in the mean spectrum under a window `sigma`, the strongest first."""
    power, fitted = (spectrogram(each, sigma, sigma).mean(0) for each in (left, model))
    frequencies, bins = bin_frequencies(left, sigma), np.arange(len(power))[:, None]
    banks = [power.take(bins + side * _BANKS, mode="clip").mean(1) for side in (-1, 1)]
    masked = (
        tuned.FAINT**2 * maximum_filter(fitted[None], 0, _BANKS[-1])[0]
        + tuned.QUIETEST * fitted.max()
    )
    is_line = (power > tuned.HUMP * (np.maximum(*banks) + masked)) & (
        power == maximum_filter(power[None], 0, 4)[0]
    )
    is_line &= (frequencies > band[0]) & (frequencies < band[1])
    return frequencies[is_line][np.argsort(-power[is_line])]
