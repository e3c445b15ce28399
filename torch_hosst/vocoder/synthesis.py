"""Analysis, phase rotation and overlap-add, a block at a time."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.banks.framing import overlap_add
from torch_hosst.functional.vocoder.batch import PaddedBatch, Resampled, cut, places
from torch_hosst.functional.vocoder.peaks import frame_windows, spectra
from torch_hosst.survey.vocoder import FrameSizes
from torch_hosst.vocoder.formants import envelope_size, formant_gains
from torch_hosst.vocoder.phase_propagation import rotate_phases

_BLOCK, _DEVICE_BLOCK = 2**19, 2**24  # samples in all the frames of a block
_FEWEST = 16  # frames in a block
_NUMBERS = 35  # that are held for each sample of a frame, as measured
_OVERLAP = 5  # frames over each sample, and twice as many from each of these rates on:
_DENSER = (1.45, 2.85)


def _between(pair: Tensor, share: float, size: int, channels: int) -> Tensor:
    """From `(2, channels, time)`, the waveform that lies a `share` of the way to the second.

    A plain mean would cancel where their phases differ, so each cell's are first turned to meet.
    The first `channels` decide by how much.
    """
    window = torch.hann_window(size, dtype=pair.dtype, device=pair.device)
    frames: dict[str, Any] = {"n_fft": size, "hop_length": size // 4, "window": window}
    padded = torch.nn.functional.pad(pair.flatten(0, 1), (0, size))
    first, second = torch.stft(padded, **frames, pad_mode="constant", return_complex=True).chunk(2)
    apart = (second * first.conj())[:channels].sum(0).detach().angle()
    met = first * (1 - share) + second * share * (-1j * apart).exp()
    return torch.istft(met * (1j * share * apart).exp(), **frames, length=pair.shape[-1])


@dataclasses.dataclass(frozen=True)
class Vocoder:
    """Plays each item of `source` at its `rate`, whose `values` the host knows."""

    batch: PaddedBatch
    source: PaddedBatch | Resampled
    rate: Tensor
    values: np.ndarray
    formant_rate: float | None  # the sample rate, if formants are kept
    follower: PaddedBatch | Resampled | None = None  # gets the same change, as further channels

    def render(self, items: np.ndarray, sizes: FrameSizes, lengths: np.ndarray) -> Tensor:
        """These items have frames of `sizes` and become `lengths` long; the others are zero."""
        shares = sizes.share.round(6)
        out = self._render(items, np.where(shares == 1, sizes.next, sizes.own), lengths)
        between = items[(shares[items] > 0) & (shares[items] < 1)]
        others: Any = self._render(between, sizes.next, lengths) if len(between) else None
        for item in between.tolist():
            pair = (each[item, :, : lengths[item]] for each in (out, others))
            settings = float(shares[item]), int(sizes.own[item]), self.batch.x.shape[1]
            out[item, :, : lengths[item]] = _between(torch.stack(list(pair)), *settings)
        return out

    def _render(self, items: np.ndarray, sizes: np.ndarray, lengths: np.ndarray) -> Tensor:
        x = self.batch.x
        budget: float = _BLOCK if x.is_cpu else _DEVICE_BLOCK
        learns = torch.is_grad_enabled() and (x.requires_grad or self.rate.requires_grad)
        if learns:
            budget = 2**62  # Autograd keeps every block anyway, and would copy `out` for each.
        overlaps = _OVERLAP << np.searchsorted(_DENSER, self.values)
        held = (overlaps * (lengths + sizes))[items].sum() if learns else _FEWEST * sizes.max()
        numbers = x.shape[1] * int(len(x) * lengths.max() + _NUMBERS * held)
        cure = "take fewer items or a shorter part" + (", or use torch.no_grad()" if learns else "")
        _checks.fits_in_memory(numbers * x.element_size(), x.device, "the vocoder", cure)
        out = x.new_zeros(len(x), x.shape[1] * (2 if self.follower else 1), lengths.max())
        items = items[np.argsort(-lengths[items], kind="stable")]
        for size, overlap in np.unique(np.stack([sizes, overlaps], 1)[items], axis=0).tolist():
            group = items[(sizes[items] == size) & (overlaps[items] == overlap)]
            cells = x.shape[1] * overlap * (lengths[group] + size)
            count = min(math.ceil(cells.sum() / budget), len(group))
            for some in np.array_split(group, count):
                frames = max(int(budget * 1.5) // (len(some) * x.shape[1] * size), _FEWEST)
                self._add(out, some, size, size // overlap, int(lengths[some[0]]), frames)
        return out

    def _frames(
        self,
        source: PaddedBatch | Resampled,
        items: np.ndarray,
        centres: Tensor,
        ends: range,
        size: int,
    ) -> Tensor:
        """The `centres` all lie within `ends`. Frames beyond the sound are silent wherever."""
        stop = min(ends.stop, int(source.lengths[items].max()) + size // 2)
        start = min(ends.start, stop)
        span = source.span(items, start - size // 2, stop + size // 2)
        return cut(span, (centres - start).clamp(0, stop - start), size)

    def _add(
        self, out: Tensor, items: np.ndarray, size: int, hop: int, length: int, block: int
    ) -> None:
        rows, values = self.batch.on_device(items), self.values[items]
        rate, unit, overlap = self.rate[rows, None, None], size / math.tau, size // hop
        windows = frame_windows(size, 3, out)
        dual = windows[0] / windows[0].square().view(overlap, hop).sum(0).repeat(overlap)
        carried, last = out.new_zeros(len(items), size // 2 + 1), (length - 1 + size // 2) // hop
        # A block begins with the frame before its own, which is read but not added.
        for first in range(-((overlap + 1) // 2), last, block):
            stop = min(first + block, last)
            steps = hop * torch.arange(first, stop + 1, device=out.device)
            centres, late = places(steps, rate[:, 0])
            reach = hop * np.outer((first, stop), values)
            slack = 2 + int(1e-6 * reach.max())
            ends = range(int(reach.min()) - slack, int(reach.max()) + slack)
            bank = spectra(self._frames(self.source, items, centres, ends, size), windows)
            late = late[..., None] / unit
            change, carried = rotate_phases(bank, rate, hop / unit, first, late, carried)
            stft = bank[..., 0, :]
            if self.follower is not None:
                frames = self._frames(self.follower, items, centres, ends, size)
                stft = torch.cat([stft, spectra(frames, windows[:1])[..., 0, :]], 1)
            stft = stft * change[:, None]
            if self.formant_rate is not None:
                ends, wide = range(first * hop, stop * hop), envelope_size(self.formant_rate)
                frames = self._frames(self.batch, items, steps.expand_as(centres), ends, wide)
                gains = formant_gains(frames, bank[..., 0, :], 1 / rate, self.formant_rate)
                stft = stft * gains[:, None]
            added = overlap_add(torch.fft.irfft(stft, size)[:, :, 1:], hop, dual)
            start = (first + 1) * hop - size // 2
            low, high = max(start, 0), min(start + added.shape[-1], length)
            out[..., low:high].index_add_(0, rows, added[..., low - start : high - start])
