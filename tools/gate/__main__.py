"""Train the gate of the adaptive window on generated scenes, and write the weights that ship.

    python -m tools.gate

It takes about ten minutes on one core, and 7 GB of memory; fewer `--batches` take less.
"""

import argparse
import math
import random
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tools.gate.scenes import LENGTH, Scene, scene
from tools.gate.scores import Truth, errors, scene_snr, truth
from torch_hosst import FSSTN
from torch_hosst.analysis.adaptive.gate import SETTINGS, SHIPPED
from torch_hosst.analysis.frames import FrameRange, Frames
from torch_hosst.functional.adaptive.blend import Balance, blend
from torch_hosst.functional.adaptive.gate import FEATURES, STATE, features
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.banks.windows import SPAN
from torch_hosst.io.outputs import atomic_files

_SCENES, _HOP, _MARGIN = 4, 96, 2  # in a batch; samples; frames left out at each end
_BINS = 1024  # round the circle, on which all planes are judged
_HIDDEN = 32
_KINDS = [(4, "pooled")] * 6 + [(2, "pooled")] * 2 + [(k, "pointwise") for k in (1, 2, 4)]
_SNRS = 100, 60, 40, 30, 20, 15, 10, 5, 0
_CLUTTER = 10.0  # the weight in the loss of what lies between the ridges
_LONGER = 0.5  # that of a leaning to longer widths, which may bring a faint mode out of the noise
_NOISE = 100.0  # times its mean power in a cell


class Batch(NamedTuple):
    """All that does not depend on the weights."""

    window: Any
    measures: list[Tensor]
    start: int
    span: FrameRange
    planes: list[Tensor]
    known: Truth
    floor: Tensor


def _widths(draw: random.Random) -> list[float]:
    """Mostly five an octave apart, and otherwise any that a user might list."""
    widths = [draw.uniform(190, 256)]
    if draw.random() < 0.3:  # These are long enough to turn a vibrato into sidelines.
        longest = 2 ** draw.uniform(8, 10.3)
        return [longest / 2**k for k in range(max(5, int(math.log2(longest / 12))))]
    if draw.random() < 0.65:
        return [widths[0] / 2**k for k in range(5)]
    ratio = 2 ** draw.uniform(0.4, 3)
    while len(widths) < 2 or (len(widths) < 6 and widths[-1] > 12 * ratio):
        widths.append(widths[-1] / ratio / draw.uniform(1, 1.2))
    return widths


@torch.no_grad()
def _batch(number: int) -> Batch:
    draw = random.Random(number)
    (order, estimator), widths = draw.choice(_KINDS), _widths(draw)
    n_fft, rows = next_fast_len(SPAN * widths[0]), np.arange(_BINS // 2 + 1) / _BINS
    layer = FSSTN(
        order,
        estimator=estimator,
        n_fft=n_fft,
        sigma=widths,
        hop_length=_HOP,
        grid=rows,
        pad_mode="constant",
        gradient="exact",
    )
    scenes = [scene(number * _SCENES + k) for k in range(_SCENES)]
    snrs = [draw.choice(_SNRS) for _ in scenes]
    x = torch.from_numpy(np.stack(list(map(Scene.at, scenes, snrs)))).float()
    span = FrameRange(_MARGIN * _HOP, _MARGIN, LENGTH // _HOP + 1 - 2 * _MARGIN)
    padded, window = Frames(x).padded_items(layer.framing)[0], layer.adaptive
    assert window is not None
    scaled, _, start = window.gate_input(padded, span)
    known = truth([each.modes for each in scenes], (np.arange(span.count) + _MARGIN) * _HOP, _BINS)
    planes = window.own_planes(padded.narrow(-1, span.lead, (span.count - 1) * _HOP + n_fft))
    # What stands 30 dB below the modes near it, or 50 dB below the strongest, is not seen.
    peaks = known.plane.square().sum(-1).amax(1, keepdim=True)
    floor = 1e-3 * torch.max_pool1d(peaks, 129, 1, 64) + 1e-5 * peaks.amax(-1, keepdim=True)
    # Nor is the noise. Were it counted, the shortest window would win there by leaving gaps in it.
    clean = torch.from_numpy(np.stack([each.clean for each in scenes])).float()
    noise = (
        FSSTN(1, n_fft=_BINS, hop_length=_HOP, pad_mode="constant")(x - clean)
        .abs()
        .square()
        .mean(-1)[:, None]
    )
    floor = floor + _NOISE * torch.avg_pool1d(noise, 9, 1, 4)
    return Batch(window, window.gate.measures(scaled), start, span, planes, known, floor)


def _loss(batch: Batch, weights: dict[str, Tensor]) -> Tensor:
    """The modes should be right on their ridges, and the plane empty between them."""
    window = batch.window
    located = window.located([window.gate.decide(batch.measures, weights)], batch.start)
    cycles = window.row_bins.value / window.framing.n_fft
    balance = Balance(torch.ones(_SCENES, 1), 1, window.first_row, window.rows)
    plane = blend(cycles, batch.planes, located, batch.span.first, _HOP, balance)
    squares = errors(plane, batch.known)
    clutter = (squares / batch.floor).log1p().mean()
    longer = torch.stack([each.cells.mean() for each in located]).mean()
    return _CLUTTER * clutter - _LONGER * longer - scene_snr(squares, batch.known).mean()


def _whitening(batches: list[Batch]) -> tuple[Tensor, Tensor]:
    """The features are nearly alike, and what tells lies in their small differences."""
    found = [
        features(each.measures[k + 1], each.measures[k], octaves).flatten(1)[:, ::7]
        for each in batches[:100]
        for k, octaves in enumerate(each.window.gate.octaves)
    ]
    cells = torch.cat(found, 1).double()
    values, vectors = torch.linalg.eigh(cells.cov())
    return (vectors / (values + 1e-4).sqrt()).T.float(), cells.mean(1).float()


def train(batches: list[Batch], steps: int) -> dict[str, Tensor]:
    whitening, mean = _whitening(batches)
    shapes = {"first": (_HIDDEN, FEATURES + STATE), "second": (16, _HIDDEN), "last": (STATE, 16)}
    free = {name: torch.randn(shape) / shape[1] ** 0.5 for name, shape in shapes.items()}
    free |= {f"{name}_bias": torch.zeros(shape[0]) for name, shape in shapes.items()}
    free["settings"] = torch.zeros(_HIDDEN, SETTINGS)

    def folded() -> dict[str, Tensor]:
        on_features, on_state = free["first"].split([FEATURES, STATE], 1)
        first = torch.cat([on_features @ whitening, 2 * on_state], 1)
        bias = free["first_bias"] - on_features @ whitening @ mean
        return free | {"first": first, "first_bias": bias}

    optimizer = torch.optim.AdamW([w.requires_grad_() for w in free.values()], weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, steps, pct_start=0.05)
    order = torch.cat(
        [torch.randperm(len(batches)) for _ in range(math.ceil(steps / len(batches)))]
    )
    losses = []
    for step, index in enumerate(order[:steps].tolist(), 1):
        optimizer.zero_grad()
        (loss := _loss(batches[index], folded())).backward()
        torch.nn.utils.clip_grad_norm_(free.values(), 1.0)
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
        if step % len(batches) == 0:
            print(f"step {step}: loss {np.mean(losses[-len(batches) :]):.3f}", flush=True)
    return {name: each.detach() for name, each in folded().items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=1000, help=f"of {_SCENES} scenes and 6 MB")
    parser.add_argument("--steps", type=int, default=14000)
    parser.add_argument("--out", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    weights = train([_batch(k) for k in range(arguments.batches)], arguments.steps)
    arrays: dict[str, Any] = {name: each.numpy() for name, each in weights.items()}
    with atomic_files() as scratch, scratch(arguments.out).open("wb") as file:
        np.savez(file, **arrays)


if __name__ == "__main__":
    main()
