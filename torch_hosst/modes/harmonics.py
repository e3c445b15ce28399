"""How well each row of a plane would do as the fundamental of a stack of harmonics."""

import numpy as np

_SPREAD = 0.02  # of its frequency, by which an overtone may miss
_FLOOR = 0.3  # of the frame's peak: an overtone this strong doubles the score


def _strongest_near(
    size: np.ndarray, hertz: np.ndarray, at: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """For each frequency `at`, the largest of `(frames, rows)` within `reach` of it; or zero."""
    low, high = hertz.searchsorted(at - reach), hertz.searchsorted(at + reach, "right")
    found = np.zeros((len(size), len(at)), size.dtype)
    for step in range(int((high - low).max())):
        inside = np.flatnonzero(low + step < high)
        found[:, inside] = np.maximum(found[:, inside], size[:, low[inside] + step])
    return found


def salience(size: np.ndarray, hertz: np.ndarray, band: slice, harmonics: int) -> np.ndarray:
    """`(frames, rows in band)`, with a peak of 1: the row's own size, raised by its overtones.

    A sum over harmonics would credit half the true frequency with every second one. In a product, a
    row that is empty itself stays low, however strong its multiples are.
    """
    own, spacing = hertz[band], np.gradient(hertz)[band] if len(hertz) > 1 else 0.0
    floor = _FLOOR * size.max(1, keepdims=True) + np.float32(1e-30)
    scores = size[:, band].copy()
    for k in range(2, harmonics + 1):
        overtone = _strongest_near(
            size, hertz, k * own, k * np.maximum(0.6 * spacing, _SPREAD * np.abs(own))
        )
        scores *= 1 + overtone / floor
    return scores / max(scores.max(), 1e-30)
