"""Where frames lie in a signal: the same places as in `torch.stft`."""

import dataclasses
import math
from typing import get_args

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import PadMode
from torch_hosst.functional.devices import gathered, scattered
from torch_hosst.functional.filters.prediction import LONGEST_CONTEXT, predicted_ends
from torch_hosst.functional.lengths import mask_padding

PAD_MODES = get_args(PadMode)


def next_fast_len(least: float) -> int:
    """The first size from `least` up, and from 8, whose FFT is quick."""
    scale = 2 ** max(math.floor(math.log2(least)) - 3, 0)
    return next(k * scale for k in (8, 9, 10, 12, 14, 15, 16) if k * scale >= least)


@dataclasses.dataclass(frozen=True)
class Framing:
    """The frames and STFT bins of an analysis.

    Attributes:
        n_fft, hop_length, sample_rate, onesided, center, pad_mode: as for `FSSTN`.
        zeros: samples of silence at each end, inside any other padding, as torchaudio's `pad`.
        context: the most samples at each end that `pad_mode="predict"` may learn from.

    Example:
        >>> framing = Framing(256, 64, sample_rate=1024)
        >>> framing.bin_width, framing.times(128).tolist()
        (4.0, [0.0, 0.0625, 0.125])
    """

    n_fft: int
    hop_length: int
    sample_rate: float = 1.0
    onesided: bool = True
    center: bool = True
    pad_mode: str = "constant"
    zeros: int = 0
    context: int = LONGEST_CONTEXT

    @staticmethod
    def checked(
        n_fft: int,
        hop_length: int | None,
        sample_rate: float,
        onesided: bool,
        center: bool,
        pad_mode: str,
        zeros: int = 0,
    ) -> "Framing":
        n_fft = _checks.whole_number("n_fft", n_fft, 4, _checks.MAX_N_FFT)
        return Framing(
            n_fft,
            n_fft // 4 if hop_length is None else _checks.hop(hop_length),
            _checks.positive("sample_rate", sample_rate),
            bool(onesided),
            bool(center),
            _checks.one_of("pad_mode", pad_mode, PAD_MODES),
            _checks.whole_number("pad", zeros, 0),
        )

    def suited_to(self, sigma: float) -> "Framing":
        """With a `context` for a window of `sigma` samples. Older samples would mislead."""
        if self.pad_mode != "predict":
            return self
        return dataclasses.replace(self, context=min(math.ceil(3 * sigma), LONGEST_CONTEXT))

    @property
    def bins(self) -> int:
        return self.n_fft // 2 + 1 if self.onesided else self.n_fft

    @property
    def first_bin(self) -> int:
        """The signed index of the lowest STFT bin."""
        return 0 if self.onesided else -(self.n_fft // 2)

    @property
    def bin_width(self) -> float:
        """Hz between STFT bins."""
        return self.sample_rate / self.n_fft

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies that the signal can hold, in bins."""
        return (0.0 if self.onesided else -self.n_fft / 2, self.n_fft / 2)

    @property
    def margin(self) -> int:
        """Samples of padding at each end."""
        return self.zeros + (self.n_fft // 2 if self.center else 0)

    @property
    def first_centre(self) -> int:
        """The sample at the centre of frame 0."""
        return self.n_fft // 2 - self.margin

    def bin_indices(self, dtype: torch.dtype, device: torch.device | str) -> Tensor:
        return torch.arange(self.first_bin, self.first_bin + self.bins, dtype=dtype, device=device)

    def bin_frequencies(self) -> Tensor:
        """The STFT bins in Hz, in float64 on the CPU."""
        return self.bin_indices(torch.float64, "cpu") * self.bin_width

    def frame_count(self, length: int) -> int:
        return max(0, 1 + (length + 2 * self.margin - self.n_fft) // self.hop_length)

    def valid_frames(self, lengths: Tensor) -> Tensor:
        """`frame_count` for a tensor of lengths."""
        lengths = _checks.whole_lengths(lengths)
        return (1 + (lengths + 2 * self.margin - self.n_fft) // self.hop_length).clamp(min=0)

    def times(self, length: int) -> Tensor:
        """Seconds at the frame centres, in float64 on the CPU."""
        frames = torch.arange(self.frame_count(length), dtype=torch.float64, device="cpu")
        return (frames * self.hop_length + self.first_centre) / self.sample_rate

    def waveform(self, x: Tensor, *, whole: bool = True) -> Tensor:
        """Check a signal, `whole` or a piece of one, and return it in float32 or better."""
        x = _checks.tensor("x", x, ("time",))
        if x.is_complex() and self.onesided:
            raise ValueError("a complex signal has negative frequencies too: pass onesided=False")
        if whole:
            _checks.time_is_last(x)
        if whole and x.shape[-1] + 2 * self.margin < self.n_fft:
            raise ValueError(
                f"x has {x.shape[-1]} samples, fewer than one frame of n_fft={self.n_fft}; "
                "pass center=True or a smaller n_fft"
            )
        return x

    def check_size(self, x: Tensor, columns: int, what: str, other_cures: str) -> None:
        """Refuse `x` if `columns` real numbers for each of its frames cannot be held."""
        if not torch.compiler.is_compiling():
            frames = math.prod(x.shape[:-1]) * self.frame_count(x.shape[-1])
            size = frames * columns * x.dtype.to_real().itemsize
            if size > 2**20:  # Skip formatting the message for small inputs.
                cure = f"raise hop_length (now {self.hop_length}), {other_cures}"
                _checks.fits_in_memory(size, x.device, f"{what} of {frames:,} frames", cure)

    def pad(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Extend each item by `margin`, as if it ended at its entry of `lengths` `(..., 1)`."""
        if lengths is not None:
            x, lengths = mask_padding(x, lengths), lengths + 2 * self.zeros
        if self.pad_mode == "constant":
            return torch.nn.functional.pad(x, (self.margin, self.margin))
        if self.zeros:
            x = torch.nn.functional.pad(x, (self.zeros, self.zeros))
        size, margin = x.shape[-1], self.margin - self.zeros
        if not margin:
            return x
        if self.pad_mode == "reflect" and lengths is None and _torch_can_reflect(x, margin):
            rows = torch.nn.functional.pad(x.reshape(-1, 1, size), (margin, margin), "reflect")
            return rows.view(*x.shape[:-1], size + 2 * margin)
        ends = torch.full((1,), size, device=x.device) if lengths is None else lengths
        steps = torch.arange(margin, device=x.device)
        if self.pad_mode == "predict":
            # No more than frame 0 holds, so that a stream need not wait.
            before, after = predicted_ends(x, ends, min(self.context, margin + 1), margin)
        else:
            beyond = torch.cat([(steps - margin).expand(*ends.shape[:-1], -1), steps + ends], -1)
            index = self.source(beyond, ends).expand(*x.shape[:-1], -1)
            before, after = gathered(x, index).split(margin, -1)
        if lengths is None:
            return torch.cat([before, x, after], -1)
        places = (steps + (lengths + margin)).expand_as(after)
        return scattered(torch.cat([before, x, torch.zeros_like(after)], -1), places, after)

    def source(self, index: Tensor, length: Tensor) -> Tensor:
        """The sample that stands at `index`; unlike torch's padding, at any distance."""
        if self.pad_mode == "replicate":
            return torch.minimum(index.clamp(min=0), length - 1)
        if self.pad_mode == "circular":
            return index % length
        period = (2 * length - 2).clamp(min=1)
        index = index % period
        return torch.minimum(index, period - index)


def _torch_can_reflect(x: Tensor, margin: int) -> bool:
    """In one operator. On CUDA its gradient is not deterministic."""
    if torch.compiler.is_compiling() or torch.are_deterministic_algorithms_enabled():
        return False
    return margin < x.shape[-1] and x.numel() > 0 and not x.is_complex()


def overlap_add(frames: Tensor, hop_length: int, window: Tensor) -> Tensor:
    """Sum `(..., frames, n_fft)`, each under `window`, into a signal."""
    overlap, rest = divmod(frames.shape[-1], hop_length)
    if frames.is_cpu and not rest and overlap <= 20:
        # A few shifted sums take a quarter of the operator's time.
        count = frames.shape[-2]
        total = frames.new_zeros(*frames.shape[:-2], count + overlap - 1, hop_length)
        for k, part in enumerate(frames.split(hop_length, -1)):
            total[..., k : k + count, :].addcmul_(part, window[k * hop_length :][:hop_length])
        return total.flatten(-2)
    if frames.is_complex():  # Not every device has this operator for complex values.
        return torch.complex(
            *(overlap_add(p, hop_length, window) for p in (frames.real, frames.imag))
        )
    *batch, count, n_fft = frames.shape
    shape = [*batch, (count - 1) * hop_length + n_fft]
    return torch.ops.aten.unfold_backward(frames * window, shape, len(batch), n_fft, hop_length)
