"""`Pitch`, and how a waveform of any length goes through in blocks."""

import functools
import itertools
import math
import os
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.pieces import FrameSource
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import nan_where, unit_peak
from torch_hosst.functional.onnx import small_terms_kept
from torch_hosst.pitch.decimate import LEAST_RATE, Decimator
from torch_hosst.pitch.network import NOTES, REACH, USUAL, PitchNetwork, Weights, to_notes
from torch_hosst.pitch.refine import ORDERS, Refiner
from torch_hosst.pitch.rows import FRAME_RATE, HISTORY, PitchFeatures
from torch_hosst.pitch.track import PitchTrack, joined
from torch_hosst.pitch.weights import SHIPPED, has_squeezed_rows, load_weights

LOWEST, HIGHEST = 30, 2000  # Hz
_LEAK = 1e-3  # of a sound's amplitude: what the decimator lets through from above its band is less
_BLOCK, _DEVICE_BLOCK = 850, 2**15  # of the network's frames, for all the items in a block


@functools.cache
def _keep_freed_memory() -> None:
    """glibc keeps up to twice the largest block that it has freed, and hands the rest back.

    Faulting each block's tensors in afresh can double the time. This one is never touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


class Pitch(nn.Module):
    """The pitch of one voice or instrument: `(..., time)` to a `PitchTrack`.

    Frame k is centred on sample `k * hop_length`. Loudness makes no difference, `frequency` is
    differentiable in the waveform, and `Stream` takes this layer. Its weights are fixed.

    Args:
        sample_rate: In Hz, from 8,000 up.
        f_min: The lowest pitch to report, from 30 Hz.
        f_max: The highest, up to 2,000 Hz.
        hop_length: Samples between frames. None means 10 ms.
        order: The highest order that refines the network's pitch: 1, 2 or 4, or 0 for none.
        weights: A file that `torch-hosst fit` wrote, in place of the weights that ship with the
            package.

    Example:
        >>> pitch = Pitch(16000)
        >>> track = pitch(torch.sin(2 * torch.pi * 220 * torch.arange(16000) / 16000))
        >>> round(float(track.frequency[50]), 1), bool(track.voiced[50])
        (220.0, True)
    """

    def __init__(
        self,
        sample_rate: float,
        *,
        f_min: float = 50.0,
        f_max: float = 1100.0,
        hop_length: int | None = None,
        order: int = 4,
        weights: str | os.PathLike[str] | Weights | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = _checks.between("sample_rate", sample_rate, LEAST_RATE, 384000)
        self.f_min = _checks.between("f_min", f_min, LOWEST, HIGHEST)
        self.f_max = _checks.between("f_max", f_max, LOWEST, HIGHEST)
        self.order = _checks.one_of("order", order, (0, *ORDERS))
        if hop_length is not None:
            _checks.hop(hop_length)
        if self.f_min >= self.f_max:
            raise ValueError(f"f_min must be below f_max, got {self.f_min:g} and {self.f_max:g}")
        given = SHIPPED if weights is None else weights
        weights = given if isinstance(given, Mapping) else load_weights(given)
        self.shapes = {name: each.shape for name, each in weights.items()}
        self.weights = Constant(torch.cat([each.flatten() for each in weights.values()]))
        low, high = to_notes(torch.tensor([self.f_min, self.f_max], device="cpu")).tolist()
        self.allowed = math.floor(low) - 1, math.ceil(high) + 1
        start, stop = min(self.allowed[0], USUAL.start), max(self.allowed[1] + 1, USUAL.stop)
        self.network = PitchNetwork(range(start - start % 2, min(stop + stop % 2, NOTES)))
        self.hop_length = hop_length or round(self.sample_rate / 100)
        self.decimator = Decimator(self.sample_rate, self.hop_length)
        rate = self.sample_rate / self.decimator.factor
        hop = round(rate / FRAME_RATE)
        self.hop = hop * self.decimator.factor  # the network's own
        self.rows = PitchFeatures(rate, hop, has_squeezed_rows(weights))
        self.refiner = Refiner(rate, self.rows.size)

    def times(self, length: int) -> Tensor:
        """The frames' centres in seconds, for a signal of `length` samples."""
        length = _checks.whole_number("length", length, 0)
        count = length // self.hop_length + 1
        frames = torch.arange(count, dtype=torch.float64, device="cpu")
        return (frames * self.hop_length / self.sample_rate).to(self.weights.value)

    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames are valid for items of `lengths` samples."""
        return _checks.whole_lengths(lengths) // self.hop_length + 1

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> PitchTrack:
        """Track `x`. With `lengths`, each item comes out as it would alone, followed by zeros."""
        x = self.waveform(x)
        _checks.time_is_last(x)
        lengths = None if lengths is None else _checks.item_lengths(lengths, x)
        count = x.shape[-1] // self.hop_length + 1
        track = self.part(mask_padding(x, lengths).reshape(-1, x.shape[-1]), 0, 0, count)
        frames = None if lengths is None else self.frame_lengths(lengths)
        return PitchTrack(*(mask_padding(v.view(*x.shape[:-1], count), frames) for v in track))

    @staticmethod
    def waveform(x: Tensor) -> Tensor:
        x = _checks.tensor("x", x, ("time",))
        if x.is_complex():
            raise TypeError(f"x must be a real waveform, got {x.dtype}")
        return x

    def part(self, x: Tensor, origin: int, first: int, stop: int) -> PitchTrack:
        """These frames of `(items, time)`, which begins at sample `origin`, amid silence."""
        if torch.compiler.is_exporting():
            with small_terms_kept():
                return self._block(x, origin, first, stop)
        if first == stop or not len(x) or x.is_meta:
            empty = x.new_zeros(len(x), stop - first)
            return PitchTrack(empty, empty.clone(), empty > 0)
        _keep_freed_memory()
        budget = (_BLOCK if x.is_cpu else _DEVICE_BLOCK) * self.hop
        step = max(self.hop_length, self.hop // 2)  # A frame's refinement costs half a network's.
        frames, cost = max(budget // step, 1), (stop - first) * step + 2 * REACH * self.hop
        starts = range(first, stop, math.ceil((stop - first) / math.ceil((stop - first) / frames)))
        tracks = [
            joined([self._block(some, origin, at, min(at + starts.step, stop)) for at in starts])
            for some in x.split(max(budget // cost, 1))
        ]
        return joined(tracks, 0)

    def needs(self, first: int, stop: int) -> tuple[int, int, int]:
        """In the network's frames: where the history of these begins, and what it is run on."""
        low, high = (each * self.hop_length // self.hop // 2 * 2 for each in (first, stop - 1))
        # Frames that hold only the silence before the sound add nothing to a history.
        return max(low - REACH - HISTORY, -REACH), low - REACH, high + REACH + 2

    def samples(self, first: int, stop: int) -> tuple[int, int]:
        """The samples on which these frames depend."""
        (earliest, _, end), (before, after) = self.needs(first, stop), self._window()
        return earliest * self.hop - before, (end - 1) * self.hop + after

    def _window(self) -> tuple[int, int]:
        """The samples that a frame reads before its centre, and from there on."""
        rows, factor, margin = self.rows, self.decimator.factor, self.decimator.margin
        return rows.margin * factor + margin, (rows.size - rows.margin) * factor + margin

    def _block(self, x: Tensor, origin: int, first: int, stop: int) -> PitchTrack:
        low, high = self.samples(first, stop)
        span = nn.functional.pad(x, (origin - low, high - origin - x.shape[-1]))
        centres = torch.arange(first, stop, device=x.device) * self.hop_length
        (before, after), factor = self._window(), self.decimator.factor
        with torch.autocast(x.device.type, enabled=False):
            whole = unit_peak(span.nan_to_num(0, 0, 0), None)
            clean = self.decimator(whole)
            w = self._named(self.weights(x))
            hertz, confidence = self._chosen(w, clean, centres, *self.needs(first, stop)[:2])
            if factor > 1:
                start = first * self.hop_length - self.hop - low
                confidence = confidence * self._is_in_band(whole, clean, start, stop - first)
            if self.order:
                ahead = clean[:, (first * self.hop_length - before - low) // factor :]
                frames = ahead.unfold(-1, self.rows.size, self.hop_length // factor)
                hertz = self.refiner(w, frames[:, : stop - first], hertz, self.order)
        bad = nn.functional.pad((span * 0 != 0).cumsum(-1, dtype=torch.int32), (1, 0))
        is_bad = bad[:, centres + (after - low)] > bad[:, centres - (before + low)]
        hertz = hertz.clamp(self.f_min, self.f_max)
        hertz, confidence = (nan_where(each, is_bad) for each in (hertz, confidence))
        return PitchTrack(hertz, confidence, confidence > 0.5)

    def _named(self, flat: Tensor) -> Weights:
        """By slices, since onnxruntime cannot load a `split` into so many parts."""
        edges = itertools.accumulate((shape.numel() for shape in self.shapes.values()), initial=0)
        pairs = zip(self.shapes.items(), itertools.pairwise(edges), strict=True)
        return {name: flat[start:stop].view(shape) for (name, shape), (start, stop) in pairs}

    def _is_in_band(self, whole: Tensor, clean: Tensor, start: int, count: int) -> Tensor:
        """Loudness means nothing to the network, so it would follow even a faint alias."""
        factor, sizes = self.decimator.factor, []
        for x, step in (
            (whole[:, start:], 1),
            (clean[:, (start - self.decimator.margin) // factor :], factor),
        ):
            frames = x.detach().unfold(-1, 2 * self.hop // step, self.hop_length // step)
            sizes.append(torch.linalg.vector_norm(frames[:, :count], dim=-1) * step**0.5)
        return sizes[1] >= _LEAK * sizes[0]

    def _chosen(
        self, w: Weights, span: Tensor, centres: Tensor, earliest: int, start: int
    ) -> tuple[Tensor, Tensor]:
        """The network's pitch and confidence. They are read between its own frames."""
        seen = (each[:, start - earliest :] for each in self.rows(span))
        logits, voicing = self.network(w, *seen)
        both, hop = torch.cat([logits, voicing[..., None]], -1), self.hop
        before, share = centres // hop - start, (centres % hop).to(span.dtype)[:, None] / hop
        both = both[:, before] + share * (both[:, before + 1] - both[:, before])
        notes = self.network.notes
        numbers = torch.arange(notes.start, notes.stop, device=span.device)
        is_outside = (numbers < self.allowed[0]) | (numbers > self.allowed[1])
        inside = both[..., :-1].softmax(-1).masked_fill(is_outside, 0).sum(-1).clamp(max=1)
        hertz = self.network.best_pitch(both[..., :-1].masked_fill(is_outside, -math.inf))
        return hertz, both[..., -1].sigmoid() * inside * self.network.clarity(both[..., :-1])

    def frame_source(self) -> FrameSource:
        return PitchFrames(self)

    def __repr__(self) -> str:
        names = ("sample_rate", "f_min", "f_max", "hop_length", "order")
        return f"Pitch({', '.join(f'{name}={getattr(self, name):g}' for name in names)})"


class PitchFrames(FrameSource):
    """The tracker's frames, for a `Stream`."""

    def __init__(self, layer: Pitch) -> None:
        self.layer, self.lookahead = layer, layer.samples(0, 1)[1]
        self.latency = self.lookahead / layer.sample_rate

    def waveform(self, chunk: Tensor) -> Tensor:
        return self.layer.waveform(chunk)

    def complete(self, samples: int, has_ended: bool) -> int:
        if has_ended:
            return samples // self.layer.hop_length + 1
        pair = 2 * self.layer.hop  # The network takes its frames two at a time.
        return -(-((samples - self.lookahead) // pair + 1) * pair // self.layer.hop_length)

    def earliest(self, frame: int, samples: int) -> int:
        return self.layer.samples(frame, frame + 1)[0]

    def frames(self, x: Tensor, origin: int, first: int, stop: int) -> PitchTrack:
        track = self.layer.part(x.reshape(x.shape[:-1].numel(), x.shape[-1]), origin, first, stop)
        return PitchTrack(*(each.view(*x.shape[:-1], stop - first) for each in track))
