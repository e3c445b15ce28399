"""The gate: for each width, how far its plane should replace the blend of all shorter ones.

Each width has a grid of cells about sigma long and 1 / sigma high. A cell holds a few averages of
its STFT coefficients. One small network compares them with those of the next shorter width over
the same area, and hands a state on to the next longer. It sees only ratios, so loudness does not
matter; and its cells are tied to the signal's first frame, so neither does the hop.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.adaptive.gate import MEASURES, OVERSHOOT, STATE, gate_step
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.kernels.ops import run_without_gradient

SHIPPED = Path(__file__).with_name("gate.npz")
EDGE = 2  # cells of the longest width, at each end, that the missing neighbours spoil
SETTINGS = 5
_SPAN = 3  # sigmas in a frame, where the window has fallen by 61 dB
# The gate sees only ratios, so a frame that just grazes an onset would count in full. Its fit is
# singular, and its gradient enormous. These two keep both in bounds.
_GRAZING = 1e-3  # of the frame's mean energy, below which what its window passes is left out
_RIDGE = 1e-4


@functools.cache
def shipped_weights() -> dict[str, np.ndarray]:
    with np.load(SHIPPED, allow_pickle=False) as file:
        return dict(file)


class Gate(nn.Module):
    """For ascending `widths` in samples, under a layer of this order and estimator.

    Attributes:
        steps: the samples in a cell of each width. Each divides the next.
        margin: the samples that `measures` needs beyond the outermost cells.
        reach: the most samples from a moment to one on which its weights depend.
    """

    def __init__(self, widths: Sequence[float], order: int, settings: Settings) -> None:
        super().__init__()
        octaves = [round(math.log2(widths[-1] / each)) for each in widths]
        shortest = 2 * max(1, round(widths[-1] / 2 ** (octaves[0] + 1)))
        self.steps = [shortest << (octaves[0] - each) for each in octaves]
        self.octaves = [a - b for a, b in itertools.pairwise(octaves)]
        self.lowest = 0.0 if settings.onesided else -0.5  # cycles a sample, in the first row
        self.analyses: Any = nn.ModuleList()
        self.backend = settings.backend
        for width, step in zip(widths, self.steps, strict=True):
            rows = torch.arange(self.lowest * step, step // 2 + 1, device="cpu").double() / step
            n_fft = next_fast_len(_SPAN * width)
            own = Settings(
                n_fft=n_fft,
                hop_length=step,
                sigma=width,
                grid=rows,
                center=False,
                estimator="pooled",
                onesided=settings.onesided,
                backend=settings.backend,
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*cuts the window short")
                analysis = Fourier(MEASURES, own, width**-0.5, ridge=_RIDGE)
            self.analyses.append(analysis)
        margins = [next_fast_len(_SPAN * width) // 2 + 1 for width in widths]
        self.margin, reach = margins[-1], 0
        for k, (shorter, step) in enumerate(itertools.pairwise(self.steps)):
            reach = max(margins[k + 1], max(step + margins[k], reach) - shorter) + step
        self.reach = reach + self.steps[-1]
        kind = [1 / min(max(order, 1), 4), float(settings.estimator == "pointwise")]
        clues = [
            [math.log2(width / widths[k]), math.log2(width / self.steps[k + 1]), k == 0, *kind]
            for k, width in enumerate(widths[1:])
        ]
        self.settings = Constant(torch.tensor(clues, dtype=torch.float64, device="cpu"))
        weights = {name: Constant(torch.from_numpy(w)) for name, w in shipped_weights().items()}
        self.weights = nn.ModuleDict(weights)

    def measures(self, x: Tensor) -> list[Tensor]:
        """For each width, `(items, cells, measures, rows)`.

        `x` is `(items, samples)`, finite, with a peak near 1.
        """
        found, span = [], x.shape[-1] - 2 * self.margin
        squares = x.detach().abs().square()
        for analysis, step in zip(self.analyses, self.steps, strict=True):
            n_fft = analysis.n_fft
            piece = x.narrow(-1, self.margin - n_fft // 2, span + n_fft)
            sums = analysis.forward(Frames(piece, is_padded=True))
            energy = squares.narrow(-1, self.margin - n_fft // 2, span + n_fft)
            passed = sums.detach()[..., : analysis.spec.rows.count].sum(-1, keepdim=True)
            is_seen = passed > _GRAZING * energy.unfold(-1, n_fft, step).sum(-1, keepdim=True)
            sums = sums * (is_seen.to(sums) * (step / n_fft))
            found.append(sums.view(*sums.shape[:2], len(MEASURES), analysis.spec.rows.count))
        return found

    def decide(self, measures: Sequence[Tensor], w: Mapping[str, Tensor]) -> list[Tensor]:
        """For each width but the shortest, weights from 0 to 1: `(items, cells, rows)`."""
        biases = (self.settings(measures[0])[:, None] * w["settings"]).sum(-1) + w["first_bias"]
        later = [w[name + part] for name in ("second", "last") for part in ("", "_bias")]
        items, cells, _, rows = measures[0].shape
        state, weights = measures[0].new_zeros(items, cells, STATE, rows), []
        for k, octaves in enumerate(self.octaves):
            inputs = measures[k + 1], measures[k], state, octaves, w["first"], biases[k], *later
            state = run_without_gradient(gate_step, self.backend, *inputs)
            weights.append((state[:, :, 0] * (0.5 + OVERSHOOT) + 0.5).clamp(0, 1))
        return weights

    def forward(self, x: Tensor) -> list[Tensor]:
        return self.decide(self.measures(x), {name: w(x) for name, w in self.weights.items()})
