"""Attenuating what lies outside the band, which would otherwise leak into every fit."""

import numpy as np
import torch

from torch_hosst.functional.filters.prediction import LONGEST_CONTEXT, predicted_ends
from torch_hosst.modes.fit.planes import FRAME, bin_frequencies, spectrogram


def attenuate(x: np.ndarray, sigma: int, band: tuple[float, float]) -> np.ndarray:
    """`x` with nothing outside `band` above the usual level inside.

    Removing it all would leave a cliff in the noise's spectrum, at which that is misjudged.
    """
    frequencies = bin_frequencies(x, sigma)
    beyond = np.maximum(band[0] - frequencies, frequencies - band[1]) * sigma
    if beyond.max() <= 1:
        return x
    cells = spectrogram(x, sigma, sigma)
    usual = np.median(cells[:, beyond <= max(0, beyond.min())]) + 1e-14 * cells.max()
    excess = np.log(cells.mean(0) / usual + 1e-30).clip(0) * (beyond - 0.5).clip(0, 1)

    context, margin = min(3 * sigma, LONGEST_CONTEXT), FRAME * sigma
    ends = predicted_ends(torch.from_numpy(x), torch.tensor([len(x)]), context, margin)
    fade = np.sin(np.linspace(0, np.pi / 2, margin)) ** 2
    padded = np.concatenate([ends[0].numpy() * fade, x, ends[1].numpy() * fade[::-1]])
    size = 2 ** (len(padded) - 1).bit_length()
    places = np.fft.fftfreq(size) if np.iscomplexobj(x) else np.abs(np.fft.fftfreq(size))
    gain = np.exp(-np.interp(places, frequencies, excess) / 2)
    out = np.fft.ifft(np.fft.fft(padded, size) * gain)[margin : margin + len(x)]
    return out.copy() if np.iscomplexobj(x) else out.real.copy()
