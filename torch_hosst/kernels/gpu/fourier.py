"""The STFTs of a block of signal, and the way back from their gradient.

An STFT is `torch.fft` between two kernels. Each does in one pass what would take torch three or
four: cutting frames, turning them centre first and windowing them; and the adjoint of that.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu.launching import launch_threads

_SIZES = ["count", "frames", "n_fft", "hop", "item_step", "per_item"]
_CHUNK = 32  # frames that a thread sums over for the windows' gradient
_TALL, _WIDE = 8, 128  # the frames that a program cuts, and the numbers of each


@triton.jit(do_not_specialize=["signal", "windows", *_SIZES])
def _cut(
    signal: tl.tensor,
    waves: tl.tensor,
    windows: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.constexpr,
    item_step: tl.tensor,
    per_item: tl.tensor,
    tall: tl.constexpr,
    wide: tl.constexpr,
) -> None:
    """A program for each tile of an item. `waves` is `(items, count, frames, n_fft, parts)`."""
    size = n_fft * parts
    across, down = tl.cdiv(size, wide), tl.cdiv(frames, tall)
    tile, item = tl.program_id(0) // across, (tl.program_id(0) // across // down).to(tl.int64)
    first, line = tile % down * tall, tl.arange(0, tall)[:, None]
    within = tl.program_id(0) % across * wide + tl.arange(0, wide)[None, :]
    valid, tap = (first + line < frames) & (within < size), within // parts + n_fft // 2
    tap = tl.where(tap < n_fft, tap, tap - n_fft).to(tl.int64)
    frame = (first + line).to(tl.int64)
    value = tl.load(
        signal + (item * item_step + (frame * hop + tap) * parts + within % parts), valid
    )
    source = windows + (item * (per_item * count * n_fft) + tap)
    target = waves + ((item * (count * frames) + frame) * size + within)
    k = count * 0
    while k < count:
        tl.store(target, value * tl.load(source, within < size), valid)
        source += n_fft.to(tl.int64)
        target += frames.to(tl.int64) * size
        k += 1


@triton.jit(do_not_specialize=["signal", "windows", *_SIZES, "total", "width", "samples"])
def _join(
    signal: tl.tensor,
    waves: tl.tensor,
    windows: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.constexpr,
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
        turned, k = tap - n_fft // 2 + tl.where(tap < n_fft // 2, n_fft, 0), count * 0
        while k < count:
            cell = (((item * count + k) * frames + frame) * n_fft + turned) * width + within % parts
            value += tl.load(waves + cell, valid, 0) * tl.load(
                windows + ((item * per_item * count + k) * n_fft + tap), valid, 0
            )
            k += 1
        back += 1
    tl.store(place, value, at < total)


@triton.jit(do_not_specialize=["signal", *_SIZES, "total", "width"])
def _correlate(
    signal: tl.tensor,
    waves: tl.tensor,
    sums: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.constexpr,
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


def _rounded(rows: int) -> int:
    """Up to one of eight sizes in each octave. cuFFT makes a new plan for each size of batch."""
    unit = 1 << max(rows.bit_length() - 4, 0)
    return -(-rows // unit) * unit


def _with_spare_rows(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Room for `(items, count, frames, ...)`, whose memory goes on to `_rounded` rows."""
    rows = math.prod(shape[:3])
    return like.new_empty(_rounded(rows), *shape[3:])[:rows].view(shape)


def _all_rows(some: Tensor) -> Tensor:
    """`(rows, length, parts)`, with the spare ones. What they hold bears on no other row."""
    length, parts = some.shape[3:]
    rows = _rounded(math.prod(some.shape[:3]))
    return some.as_strided((rows, length, parts), (length * parts, parts, 1))


def _used_rows(every: Tensor, like: Tensor) -> Tensor:
    return torch.unflatten(every.contiguous()[: math.prod(like.shape[:3])], 0, like.shape[:3])


class FourierBank:
    """For contiguous `(items, samples, parts)`, with the methods of `WaveletBank`."""

    @staticmethod
    def room(result: int, most: int) -> int:
        return most

    @staticmethod
    def segment_cost(spec: Spec) -> tuple[int, int]:
        return 0, 0

    @staticmethod
    def block_cost(spec: Spec, count: int, backward: bool, by_windows: bool) -> tuple[int, int]:
        """An FFT holds its input, its output and a workspace, and an inverse one a copy too."""
        framing, copies = spec.framing, 3 + 2 * backward + by_windows
        return copies * count * framing.n_fft * (3 - 2 * framing.onesided) + framing.hop_length, 0

    @staticmethod
    def empty_like(bank: Tensor) -> Tensor:
        return _with_spare_rows(bank, bank.shape)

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
        waves = _with_spare_rows(x, (len(x), *sizes[:3], x.shape[2]))
        programs = len(x) * -(-sizes[1] // _TALL) * -(-sizes[2] * x.shape[2] // _WIDE)
        launching.launch(_cut, programs, [x, waves, windows, *sizes, _TALL, _WIDE])
        rows = _all_rows(waves)
        rows = rows[..., 0] if x.shape[2] == 1 else torch.view_as_complex(rows)
        if self.framing.onesided:
            return _used_rows(torch.view_as_real(torch.fft.rfft(rows)), waves)
        return _used_rows(torch.view_as_real(torch.fft.fftshift(torch.fft.fft(rows), -1)), waves)

    def _by_windowed(self, bank: Tensor) -> Tensor:
        """The gradient by each windowed frame: `(items, stfts, frames, n_fft, 1 or 2)`."""
        spectra = torch.view_as_complex(_all_rows(bank))
        if self.framing.onesided:
            waves = torch.fft.irfft(spectra, self.framing.n_fft, norm="forward")
            return _used_rows(waves[..., None], bank)
        waves = torch.fft.ifft(torch.fft.ifftshift(spectra, -1), norm="forward")
        return _used_rows(torch.view_as_real(waves), bank)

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
