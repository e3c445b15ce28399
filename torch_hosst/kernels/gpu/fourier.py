"""The STFTs of a block of signal, and the way back from their gradient.

An STFT is `torch.fft` between two kernels. Each does in one pass what would take torch three or
four: cutting frames, turning them centre first and windowing them; and the adjoint of that.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gpu.launching import launch_threads

_SIZES = ["total", "count", "frames", "n_fft", "hop", "parts", "item_step", "per_item"]
_CHUNK = 32  # frames that a thread sums over for the windows' gradient


@triton.jit(do_not_specialize=["signal", "windows", *_SIZES])
def _cut(
    signal: tl.tensor,
    waves: tl.tensor,
    windows: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.tensor,
    item_step: tl.tensor,
    per_item: tl.tensor,
    block: tl.constexpr,
) -> None:
    """A thread for each number of each frame. `waves` is `(items, count, frames, n_fft, parts)`."""
    at = tl.program_id(0) * block + tl.arange(0, block)
    size = frames * n_fft * parts
    item, within = (at // size).to(tl.int64), at % size
    tap = (within // parts + n_fft // 2) % n_fft
    sample = (within // (n_fft * parts)).to(tl.int64) * hop + tap
    value = tl.load(signal + (item * item_step + sample * parts + within % parts), at < total, 0)
    k = count * 0
    while k < count:
        factor = tl.load(windows + ((item * per_item * count + k) * n_fft + tap), at < total, 0)
        tl.store(waves + ((item * count + k) * size + within), value * factor, at < total)
        k += 1


@triton.jit(do_not_specialize=["signal", "windows", *_SIZES, "width", "samples"])
def _join(
    signal: tl.tensor,
    waves: tl.tensor,
    windows: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.tensor,
    item_step: tl.tensor,
    per_item: tl.tensor,
    width: tl.tensor,
    samples: tl.tensor,
    block: tl.constexpr,
) -> None:
    """The adjoint of `_cut`, with a thread for each number of the signal; `waves` has `width`."""
    at = tl.program_id(0) * block + tl.arange(0, block)
    item, within = (at // (samples * parts)).to(tl.int64), at % (samples * parts)
    sample, place = within // parts, signal + (item * item_step + within)
    value, back = tl.load(place, at < total, 0), count * 0
    while back * hop < n_fft:
        frame = sample // hop - back
        tap = sample - frame * hop
        valid = (at < total) & (frame >= 0) & (frame < frames) & (tap < n_fft)
        turned, k = (tap + n_fft - n_fft // 2) % n_fft, count * 0
        while k < count:
            cell = (((item * count + k) * frames + frame) * n_fft + turned) * width + within % parts
            value += tl.load(waves + cell, valid, 0) * tl.load(
                windows + ((item * per_item * count + k) * n_fft + tap), valid, 0
            )
            k += 1
        back += 1
    tl.store(place, value, at < total)


@triton.jit(do_not_specialize=["signal", *_SIZES, "width"])
def _correlate(
    signal: tl.tensor,
    waves: tl.tensor,
    sums: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.tensor,
    item_step: tl.tensor,
    width: tl.tensor,
    chunk: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """The other adjoint of `_cut`. `sums` is `(items, chunks of frames, count, n_fft)`."""
    at = tl.program_id(0) * block + tl.arange(0, block)
    tap = at % n_fft
    k = at // n_fft % count
    rest = at // (n_fft * count)
    chunks = tl.cdiv(frames, chunk)
    item, turned = (rest // chunks).to(tl.int64), (tap + n_fft - n_fft // 2) % n_fft
    value, step = tl.full((block,), 0, sums.dtype.element_ty), count * 0
    while step < tl.minimum(chunk, frames) * parts:
        frame, part = (rest % chunks * chunk + step // parts).to(tl.int64), step % parts
        valid = (at < total) & (frame < frames)
        cell = (((item * count + k) * frames + frame) * n_fft + turned) * width + part
        sample = tl.load(signal + (item * item_step + (frame * hop + tap) * parts + part), valid, 0)
        value += sample * tl.load(waves + cell, valid, 0)
        step += 1
    tl.store(sums + at.to(tl.int64), value, at < total)


class FourierBank:
    """For contiguous `(items, samples, parts)`, with the methods of `WaveletBank`."""

    @staticmethod
    def room(result: int, usual: int) -> int:
        return usual

    @staticmethod
    def segment_cost(spec: Spec) -> tuple[int, int]:
        return 0, 0

    @staticmethod
    def block_cost(spec: Spec, backward: bool, by_windows: bool) -> tuple[int, int]:
        framing = spec.framing
        return spec.layout.size * framing.n_fft * (2 - framing.onesided) + framing.hop_length, 0

    def __init__(self, x: Tensor, windows: Tensor, spec: Spec) -> None:
        self.x, self.windows, self.framing = x, windows, spec.framing

    def _block(self, items: slice, frames: slice) -> tuple[slice, Tensor, tuple[int, ...]]:
        """Its samples, its windows, and the sizes that the kernels take."""
        n_fft, hop, per_item = self.framing.n_fft, self.framing.hop_length, self.windows.ndim == 3
        sizes = (self.windows.shape[-2], frames.stop - frames.start, n_fft, hop, self.x.shape[2])
        samples = slice(frames.start * hop, (frames.stop - 1) * hop + n_fft)
        return (
            samples,
            self.windows[items] if per_item else self.windows,
            (*sizes, self.x.stride(0), int(per_item)),
        )

    def block(self, items: slice, frames: slice) -> Tensor:
        samples, windows, sizes = self._block(items, frames)
        x = self.x[items, samples]
        waves = x.new_empty(len(x), *sizes[:3], x.shape[2])
        total = waves.numel() // sizes[0]
        launch_threads(_cut, total, [x, waves, windows, total, *sizes])
        if self.framing.onesided:
            return torch.view_as_real(torch.fft.rfft(waves[..., 0]))
        cut = waves[..., 0] if x.shape[2] == 1 else torch.view_as_complex(waves)
        return torch.view_as_real(torch.fft.fftshift(torch.fft.fft(cut), -1))

    def _by_windowed(self, bank: Tensor) -> Tensor:
        """The gradient by each windowed frame: `(items, stfts, frames, n_fft, 1 or 2)`."""
        spectra = torch.view_as_complex(bank)
        if self.framing.onesided:
            return torch.fft.irfft(spectra, self.framing.n_fft, norm="forward").contiguous()[
                ..., None
            ]
        waves = torch.fft.ifft(torch.fft.ifftshift(spectra, -1), norm="forward")
        return torch.view_as_real(waves.contiguous())

    def pull(
        self, items: slice, frames: slice, first: Tensor, second: Tensor | None, out: Tensor
    ) -> Tensor | None:
        samples, windows, sizes = self._block(items, frames)
        waves, x, out = self._by_windowed(first), self.x[items, samples], out[items, samples]
        arguments = [out, waves, windows, out.numel(), *sizes, waves.shape[-1], out.shape[1]]
        launch_threads(_join, out.numel(), arguments)
        if second is None:
            return None
        waves = waves if second is first else self._by_windowed(second)
        sums = x.new_empty(len(x), triton.cdiv(sizes[1], _CHUNK), *windows.shape[-2:])
        arguments = [x, waves, sums, sums.numel(), *sizes[:-1], waves.shape[-1], _CHUNK]
        launch_threads(_correlate, sums.numel(), arguments)
        return sums.sum(1) if self.windows.ndim == 3 else sums.flatten(0, 1)

    def finish(self, out: Tensor) -> None:
        """`pull` has added all there is."""
