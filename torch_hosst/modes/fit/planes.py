"""The planes in which modes are sought. In each, white noise shows as its variance."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.kernels.threads import run_tasks
from torch_hosst.modes.fit import beam

FRAME = 4  # sigmas, beyond which the window is below -100 dB
RATES = np.arange(-8, 9) / 2  # of a chirp, in cycles over sigma squared
_CELLS = 2**17  # in a block of chirped spectra, which then stays in the processor's cache


@functools.lru_cache(maxsize=64)
def _layer(sigma: int, hop: int, is_real: bool) -> Fourier:
    settings = Settings(
        n_fft=FRAME * sigma, hop_length=hop, sigma=sigma, pad_mode="constant", onesided=is_real
    )
    return Fourier((Plane("energy", 0),), settings, (sigma / 2**0.5) ** -0.5)


def _single(x: np.ndarray) -> Tensor:
    return torch.from_numpy(x.astype(np.complex64 if np.iscomplexobj(x) else np.float32))


def spectrogram(x: np.ndarray, sigma: int, hop: int) -> np.ndarray:
    """`(frames, bins)` of power, by the fused transform."""
    return _layer(sigma, hop, np.isrealobj(x))(Frames(_single(x))).numpy()


def bin_frequencies(x: np.ndarray, sigma: int) -> np.ndarray:
    """From 0 for a real signal, and from -1/2 for a complex one."""
    size = FRAME * sigma
    return np.arange(-size // 2 * np.iscomplexobj(x), size // 2 + np.isrealobj(x)) / size


@functools.lru_cache(maxsize=8)
def _chirped_windows(sigma: int, is_real: bool) -> Tensor:
    t, rates = np.arange(-2 * sigma, 2 * sigma) / sigma, RATES[RATES >= 0] if is_real else RATES
    windows = np.exp(-np.pi * t**2 * (1 + 1j * rates[:, None]))
    return _single(windows / np.linalg.norm(windows[0]))


def chirped(
    x: np.ndarray, sigma: int, rows: slice, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Power over `floor` under a window for each of `RATES`, as `beam` codes it, and the highest.

    The first is `(frames, rates, rows)`. The fused transform gives one chirp rate for a cell, and
    where two modes cross there are two.
    """
    windows, scale = _chirped_windows(sigma, np.isrealobj(x)), 1 / floor
    frames = _single(np.pad(x, 2 * sigma)).unfold(0, FRAME * sigma, sigma // 2)
    codes = np.empty((len(floor), len(RATES), floor.shape[1]), np.uint8)
    peaks, first = np.zeros(floor.shape, np.uint8), rows.start + 2 * sigma * np.isrealobj(x)
    count = max(1, _CELLS // windows.numel())

    def worker() -> Callable[[int], None]:
        products = windows.new_empty(count, *windows.shape)

        def work(at: int) -> None:
            some, here = frames[at : at + count, None], slice(at, at + count)
            spectra = torch.fft.fft(torch.mul(some.to(windows), windows, out=products[: len(some)]))
            beam.store(
                spectra.numpy().view(np.float32), scale[here], first, codes[here], peaks[here]
            )

        return work

    run_tasks(worker, range(0, len(frames), count))
    return codes, peaks


def maximum_filter(values: np.ndarray, frames: int, bins: int) -> np.ndarray:
    """The largest value within so many frames and bins of each."""
    for axis, reach in ((0, frames), (1, bins)):
        done = 0
        while done < reach:
            shift = min(done + 1, reach - done)
            old, values = values.swapaxes(0, axis), values.copy()
            new = values.swapaxes(0, axis)
            np.maximum(new[shift:], old[:-shift], out=new[shift:])
            np.maximum(new[:-shift], old[shift:], out=new[:-shift])
            done += shift
    return values
