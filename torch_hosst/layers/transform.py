"""What the fused layers are: frames, then an analyser, then a head."""

import math
import re
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._migrations import rename_parameters
from torch_hosst.analysis.adaptive.analyser import Adaptive
from torch_hosst.analysis.analyser import Analyser, FilterBank
from torch_hosst.analysis.channels import Channels
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.filters import Filters
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames, Variation
from torch_hosst.analysis.heads import Head, without_padding
from torch_hosst.analysis.pieces import FrameSource, LayerFrames, in_pieces, is_long
from torch_hosst.analysis.running import RunningFrames
from torch_hosst.analysis.wavelet import WaveletAnalyser
from torch_hosst.analysis.window import Window
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.onnx import small_terms_kept
from torch_hosst.functional.statement.planes import Spec


def rewrap(state: dict[str, Any], prefix: str, depth: int = 0) -> None:
    """Rename a layer's keys for one inside `depth` augmentations, whatever stored them."""
    for key in [key for key in state if key.startswith(prefix)]:
        bare = re.sub(r"^(transform\.)*", "", key[len(prefix) :])
        state[prefix + "transform." * depth + bare] = state.pop(key)


class Framed(nn.Module):
    """A layer that knows its axes."""

    framing: Framing

    @property
    def axis(self) -> Constant:
        """The rows in Hz."""
        raise NotImplementedError

    @property
    def frequencies(self) -> Tensor:
        """The rows in Hz, ascending, of shape `(freq,)`."""
        return self.axis.value.clone()

    def times(self, length: int) -> Tensor:
        """The frames' centres in seconds, for a signal of `length` samples."""
        return self.framing.times(_checks.whole_number("length", length, 0)).to(self.axis.value)

    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames are valid for items of `lengths` samples."""
        return self.framing.valid_frames(lengths)

    def frames_of(
        self, x: Tensor, lengths: Tensor | None, variation: Variation | None = None
    ) -> Frames:
        """A caller's input, checked."""
        x = self.framing.waveform(x)
        return Frames(x, None if lengths is None else _checks.item_lengths(lengths, x), variation)


class Transform(Framed):
    """The `analyser` turns a signal's frames into planes, and the `head` those into the output."""

    def __init__(self, analyser: Analyser, head: Head) -> None:
        super().__init__()
        # The head comes first, since a stored optimiser finds its parameters by their order.
        self.head, self.analyser, bank = head, analyser, analyser.bank
        self.framing, self.backend, self.order = bank.framing, bank.backend, analyser.order
        self.estimator, self.link_channels = bank.spec.estimator, head.link_channels
        self.hop_length, self.sample_rate = bank.framing.hop_length, bank.framing.sample_rate

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Analyse `x` of shape `(..., time)`.

        With `lengths`, the valid samples of each item in a padded batch, every item comes out as
        it would alone, followed by frames of zeros.
        """
        with small_terms_kept():
            return self.output_of(self.frames_of(x, lengths))

    def output_of(self, frames: Frames) -> Tensor:
        analyser, head = self.analyser, self.head
        bank = analyser.bank
        bank.check_size(frames.signal, bank.spec)
        if not head.is_framewise:
            return head.forward(analyser, frames)
        if analyser.context and is_long(frames):
            return in_pieces(analyser, head, frames.signal)
        return without_padding(head.forward(analyser, frames), frames.lengths, bank)

    def frame_source(self) -> FrameSource:
        """For a `Stream`."""
        if isinstance(self.head, Channels) and not self.head.is_framewise:
            return RunningFrames(self.analyser, self.head)
        return LayerFrames(self.analyser, self.head)

    @property
    def bank(self) -> FilterBank:
        return self.analyser.bank

    @property
    def axis(self) -> Constant:
        return self.bank.axis

    @property
    def spec(self) -> Spec:
        return self.bank.spec

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        rewrap(state, prefix)
        rename_parameters(state, prefix, self)
        super()._load_from_state_dict(state, prefix, *rest)

    def __repr__(self) -> str:
        # The children are plumbing; one line of settings says more.
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        parts = [self.head.extra_repr(), f"order={self.order}", self.analyser.extra_repr()]
        parts.append(f"rows={len(self.axis.original)}")
        parts.append(f"gradient={'stable' if self.spec.stable else 'exact'}")
        parts += [f"backend={self.backend}", f"estimator={self.estimator}"]
        if self.estimator == "pooled":
            parts.append(f"pool_width={self.spec.pool_width:g}")
        return ", ".join(filter(None, parts))


class FourierTransform(Transform):
    """One whose bank is STFTs. With an adaptive window, that is its longest width's."""

    @property
    def bank(self) -> Fourier:
        return self.analyser.bank  # type: ignore[return-value]

    @property
    def adaptive(self) -> Adaptive | None:
        analyser = getattr(self.analyser, "inner", self.analyser)
        return analyser if isinstance(analyser, Adaptive) else None

    @property
    def n_fft(self) -> int:
        return self.framing.n_fft

    @property
    def window(self) -> Window:
        return self.bank.window

    @property
    def sigma(self) -> float | Tensor | tuple[float, ...]:
        """The width in seconds. It is a tensor if learnt, and a tuple if the window adapts."""
        return self.adaptive.widths if self.adaptive else self.window.sigma

    def local_sigma(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The width in seconds that each cell of the plane has: `(..., freq, frames)`.

        Where an adaptive window blends several, it is their geometric mean. `lengths` are as for
        `forward`.

        Example:
            >>> import torch
            >>> from torch_hosst import FSSTN
            >>> t = torch.arange(4096) / 1024
            >>> close_tones = torch.cos(2 * torch.pi * 100 * t) + torch.cos(2 * torch.pi * 110 * t)
            >>> vibrato = torch.cos(2 * torch.pi * 350 * t + 15 * torch.sin(2 * torch.pi * 4 * t))
            >>> fsst = FSSTN(n_fft=1024, sample_rate=1024, sigma="adaptive")
            >>> (fsst.local_sigma(close_tones + vibrato)[[100, 350], 8] > 0.1).tolist()
            [True, False]
        """
        frames = self.frames_of(x, lengths)
        x = frames.signal
        self.bank.check_size(x, self.spec)
        shape = *x.shape[:-1], self.framing.frame_count(x.shape[-1]), self.spec.rows.count
        if self.adaptive is None:
            out = (self.window.samples(x) / self.sample_rate).expand(shape)
        else:
            out = self.adaptive.local_sigma(*frames.padded_items(self.framing)).reshape(shape)
        return without_padding(out.mT, frames.lengths, self.bank)


class WaveletTransform(Transform):
    """One whose bank is wavelets."""

    @property
    def bank(self) -> WaveletAnalyser:
        return self.analyser.bank  # type: ignore[return-value]

    @property
    def filters(self) -> Filters:
        return self.bank.filters

    @property
    def voices(self) -> int:
        return self.bank.voices

    @property
    def cycles(self) -> float | Tensor:
        """The cycles of a row's frequency in its sigma. It is a tensor if learnt."""
        return self.filters.cycles

    def cone(self, length: int) -> Tensor:
        """The cone of influence of a signal of `length` samples, in Hz for each frame.

        At lower frequencies, a step at the nearer end still has over exp(-2) of its power, which is
        the convention of Torrence and Compo (1998).
        """
        times = self.framing.times(_checks.whole_number("length", length, 1))
        apart = torch.minimum(times, (length - 1) / self.sample_rate - times)
        hertz = self.filters.current_cycles() / math.sqrt(math.pi) / apart.clamp(min=0)
        return hertz.clamp(max=self.sample_rate / 2).to(self.axis.value)
