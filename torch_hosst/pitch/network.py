"""The network that chooses the note and the voicing, as a function of its weights.

Each candidate note reads the rows at its own harmonics and between them, so one small set of
weights serves all notes. Convolutions then compare neighbours in pitch and in time, most of them at
half the resolution.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, linear

from torch_hosst.analysis.constant import Constant
from torch_hosst.functional.devices import convolve
from torch_hosst.functional.onnx import is_for_onnx
from torch_hosst.pitch.rows import LOWEST, ROWS, VOICES, row_frequencies

Weights = Mapping[str, Tensor]

STEPS, NOTES, FIRST = 24, 152, LOWEST * 2**0.5  # notes to an octave, in all, and note 0 in Hz
USUAL = range(18, 130)  # The notes from 48 to 1,170 Hz are always weighed.
REACH = 20  # frames each way that an output depends on; even

_MULTIPLES = (1 / 3, 0.5, 2 / 3, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8)
_COMBS = ((5, 9), (9, 15), (15, 28))  # Higher harmonics are read in these groups.
_DILATIONS = (1, 2, 4)
_STEM, _FINE, _COARSE = 24, 16, 32  # channels
_FEW, _CACHED = 8, 400  # notes, and the frames of that many that fit a cache
_NEAR = 2  # notes on each side of the best, which are averaged


def shapes(planes: int) -> dict[str, tuple[int, ...]]:
    """Of each layer's weight. It has a bias too."""
    blocks: dict[str, tuple[int, ...]]
    blocks = {f"block{k}": (_COARSE, _COARSE, 3, 3) for k in range(len(_DILATIONS))}
    blocks |= {f"rivals{k}": (_COARSE, _COARSE) for k in range(len(_DILATIONS))}
    return blocks | {
        "stem": (_STEM, planes * (len(_MULTIPLES) + len(_COMBS))),
        "place": (_STEM, 6),
        "level": (_STEM, 1),
        "fine": (_FINE, _STEM, 3, 3),
        "down": (_COARSE, _FINE, 2, 2),
        "skip": (_COARSE, _STEM, 1, 1),
        "up": (_FINE, _COARSE, 1, 1),
        "last": (_FINE, _FINE, 3, 3),
        "note": (1, _FINE),
        "summary": (32, _FINE + _COARSE + 2, 3),
        "voiced": (1, 32, 3),
    }


def to_notes(hertz: Tensor) -> Tensor:
    return STEPS * (hertz / FIRST).log2()


def to_hertz(notes: Tensor) -> Tensor:
    return FIRST * torch.exp2(notes / STEPS)


def _combs(hertz: Tensor) -> Tensor:
    """`(notes * combs, ROWS)`: the mean at a group's harmonics less that between them."""
    multiples = row_frequencies() / hertz[:, None]
    inside = [(multiples > low - 0.5) & (multiples < high - 0.5) for low, high in _COMBS]
    shares = torch.stack(inside, 1) * multiples[:, None]
    shares = shares / shares.sum(-1, keepdim=True).clamp(min=100)
    waves = torch.cos(2 * math.pi * multiples)[:, None]
    return (6 * shares * (waves - (shares * waves).sum(-1, keepdim=True))).flatten(0, 1)


class PitchNetwork(nn.Module):
    """For a range of notes with even ends. It holds tables; the weights are given to each call."""

    def __init__(self, notes: range) -> None:
        super().__init__()
        self.notes = notes
        numbers = torch.arange(notes.start, notes.stop, dtype=torch.float64, device="cpu")
        hertz = to_hertz(numbers)
        wanted = hertz[:, None] * hertz.new_tensor(_MULTIPLES)
        rows = (VOICES * (wanted / LOWEST).log2()).round()
        # One more row stands for all beyond the others.
        self.taps = Constant(rows.where((rows >= 0) & (rows < ROWS), ROWS))
        self.combs = Constant(_combs(hertz))
        # A few notes at a time stay in a processor's cache, and their combs reach only some rows.
        reached = (each.any(0).nonzero() for each in self.combs.original.split(_FEW * len(_COMBS)))
        self.bands = [slice(int(at[0]), int(at[-1]) + 1) if len(at) else slice(1) for at in reached]
        waves = torch.arange(1, 7, device="cpu") * (math.pi / NOTES)
        self.places = Constant(torch.cos(numbers[:, None] * waves))

    def _stem(self, w: Weights, planes: Tensor, level: Tensor) -> Tensor:
        items, frames, count, _ = planes.shape
        rows = nn.functional.pad(planes.permute(0, 3, 2, 1), (0, 0, 0, 0, 0, 1), value=-2)
        rows = rows.reshape(items, ROWS + 1, count * frames)
        taps, combs = (
            self.taps(rows).long(),
            torch.unflatten(self.combs(rows), 0, (-1, len(_COMBS))),
        )
        place = linear(self.places(rows), w["place"], w["place_bias"] + w["stem_bias"])[:, None]
        level = linear(level, w["level"], w["level_bias"])[:, None]
        on_taps, on_combs = w["stem"].T.split(count * len(_MULTIPLES))

        def read(some: slice, band: slice) -> Tensor:
            found = rows.index_select(1, taps[some].flatten()).view(-1, len(on_taps), frames)
            combed = combs[some, :, band].flatten(0, 1) @ rows[:, band]
            hidden = (level + place[some]).flatten(0, 1)
            for values, weight in (
                (found, on_taps),
                (combed.view(found.shape[0], -1, frames), on_combs),
            ):
                hidden = hidden.baddbmm_(values.mT, weight.expand(found.shape[0], -1, -1))
            return torch.unflatten(hidden.relu_(), 0, (items, -1))

        if not rows.is_cpu or is_for_onnx():
            return read(slice(None), slice(ROWS)).permute(0, 3, 1, 2)
        step = 1 if torch.compiler.is_compiling() else max(1, _CACHED // (items * frames))
        parts = []
        for k in range(0, len(self.bands), step):
            starts, stops = zip(
                *((b.start or 0, b.stop) for b in self.bands[k : k + step]), strict=True
            )
            parts.append(read(slice(_FEW * k, _FEW * (k + step)), slice(min(starts), max(stops))))
        return torch.cat(parts, 1).permute(0, 3, 1, 2)

    def forward(self, w: Weights, planes: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Logits `(items, frames, notes)`, and those of voicing. The frames' count must be even."""

        def convolved(name: str, x: Tensor, dilation: int = 1) -> Tensor:
            *across, along = [(size - 1) // 2 for size in w[name].shape[2:]]
            ones = [1] * len(across)
            layout = [*ones, 1], [*across, along * dilation], [*ones, dilation]
            return convolve(x, w[name], w[f"{name}_bias"], *layout)

        fine = self._stem(w, planes, level)
        coarse, fine = convolved("skip", avg_pool2d(fine, 2)), convolved("fine", fine).relu_()
        coarse = coarse.add_(convolve(fine, w["down"], w["down_bias"], (2, 2), (0, 0), (1, 1)))
        for k, dilation in enumerate(_DILATIONS):
            # Every note hears of the strongest others, such as its octaves.
            best = coarse.permute(0, 2, 3, 1).amax(1)
            rivals = linear(best, w[f"rivals{k}"], w[f"rivals{k}_bias"])[:, None].permute(
                0, 3, 1, 2
            )
            coarse = convolved(f"block{k}", (coarse + rivals).relu_(), dilation).add_(coarse)
        fine = interpolate(convolved("up", coarse), scale_factor=2.0).add_(fine).relu_()
        last = convolved("last", fine).relu_().permute(0, 2, 3, 1)
        logits = linear(last, w["note"], w["note_bias"])[..., 0] * 4

        shares = logits.softmax(1)
        chosen = (last * shares[..., None]).sum(1)
        best = coarse.permute(0, 2, 3, 1).amax(1).repeat_interleave(2, 1)
        summary = torch.cat([chosen, best, level, shares.square().sum(1)[..., None]], -1).mT
        return logits.mT, convolved("voiced", convolved("summary", summary).relu())[:, 0]

    def _is_far(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        steps = torch.arange(len(self.notes), dtype=logits.dtype, device=logits.device)
        return (steps - logits.argmax(-1, keepdim=True)).abs() > _NEAR, steps

    def best_pitch(self, logits: Tensor) -> Tensor:
        """In Hz: the mean of the likeliest note and its neighbours."""
        is_far, steps = self._is_far(logits)
        shares = logits.masked_fill(is_far, -math.inf).softmax(-1)
        return to_hertz(self.notes.start + (shares * steps).sum(-1))

    def clarity(self, logits: Tensor) -> Tensor:
        """1 if those notes are at least as likely as all the others, and less otherwise."""
        near = logits.softmax(-1).masked_fill(self._is_far(logits)[0], 0).sum(-1)
        return (2 * near).clamp(max=1)
