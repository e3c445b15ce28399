"""Fitting the weights of `Pitch`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._checkpoints import CheckedModule
from torch_hosst._migrations import CHECKPOINT_VERSION, VERSION_KEY
from torch_hosst.functional.levels import unit_peak
from torch_hosst.pitch.network import NOTES, PitchNetwork, to_notes
from torch_hosst.pitch.refine import ORDERS
from torch_hosst.pitch.tracker import Pitch
from torch_hosst.pitch.weights import SHIPPED, all_shapes, load_weights, save_weights
from torch_hosst.recipes.pitch.curves import RATE
from torch_hosst.recipes.pitch.optimizer import Orthogonalised

_BLUR = 0.55  # notes: the width of the target
_REFINED_EVERY = 4  # frames


def _fresh(name: str, shape: tuple[int, ...]) -> Tensor:
    if name.endswith("_bias"):
        return torch.zeros(shape)
    gain = 0.3 if name.startswith(("block", "rivals", "note", "trust", "level", "place")) else 1
    return torch.randn(shape) * gain / math.prod(shape[1:]) ** 0.5


class PitchModel(CheckedModule):
    """Trains the tracker, and after each epoch writes `pitch.npz` for `Pitch(weights=...)`.

    It logs the share of voiced frames that are more than 50 cents off as `val_error`.

    Args:
        start: the weights to fine-tune: a file, or "shipped". By default they start at random.
        squeezed: give a new network squeezed rows beside the spectrograms. They add nothing
            that benchmarks/pitch.py can measure, so the shipped weights do without.
        learning_rate: the peak of the schedule.

    Example:
        >>> from torch_hosst.training import PitchExamples
        >>> model = PitchModel(start="shipped", learning_rate=1e-3)
        >>> lightning.Trainer(max_epochs=2).fit(model, PitchExamples())  # doctest: +SKIP
    """

    plain_settings = ("start",)

    def __init__(
        self, *, start: str | None = None, squeezed: bool = False, learning_rate: float = 6e-3
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.sample_rate, self.rate = RATE, _checks.positive("learning_rate", learning_rate)
        weights = {name: _fresh(name, shape) for name, shape in all_shapes(squeezed).items()}
        if start is not None:
            weights = load_weights(SHIPPED if start == "shipped" else start)
        self.weights: Any = nn.ParameterDict(weights)
        self.tracker = Pitch(RATE, weights=weights)
        self.wide = PitchNetwork(range(NOTES))

    def _step(self, batch: Sequence[Tensor], stage: str, index: int) -> Tensor:
        x, hertz, voiced, is_exact = batch
        tracker, x = self.tracker, unit_peak(x, None)
        # Steps take turns between the usual notes and all. A pitch outside them is not voiced.
        network = self.wide if index % 2 else tracker.network
        logits, voicing = network(self.weights, *tracker.rows(x))
        notes = torch.arange(network.notes.start, network.notes.stop, device=x.device)
        apart = notes - to_notes(hertz)[..., None]
        is_inside = apart.abs().amin(-1) <= 0.5
        counts = (2 * voiced - 0.6).clamp(0, 1) * is_inside
        # Labellers differ on where a voice ends, so the pitch is learnt a little beyond.
        beside = nn.functional.max_pool1d(counts, 3, 1, 1) * is_inside * is_exact[:, None]
        target = (-0.5 * (apart / _BLUR).square()).clamp(min=-30).softmax(-1)
        loss = -((target * logits.log_softmax(-1)).sum(-1) * counts.maximum(beside / 2)).mean()
        voiced = voiced * is_inside
        loss = loss + nn.functional.binary_cross_entropy_with_logits(voicing, voiced)

        coarse = network.best_pitch(logits.detach())
        is_right = (1200 * (coarse / hertz).log2()).abs() < 50
        some = slice(None, None, _REFINED_EVERY)
        frames = x.unfold(-1, tracker.rows.size, tracker.rows.hop)[:, some]
        order = (*ORDERS, ORDERS[-1])[index // 2 % 4] if stage == "train" else ORDERS[-1]
        fine = tracker.refiner(self.weights, frames, coarse[:, some], order)
        # The logarithm makes a halving of the error worth the same at every level of noise.
        cents = (1200 * (fine / hertz[:, some]).log2()).abs()
        is_near = (1200 * (coarse / hertz).log2()).abs() < 100
        cost = (cents + 0.2).log() + cents / 10
        loss = loss + (cost * (counts * is_near * is_exact[:, None])[:, some]).mean()

        logs = {
            f"{stage}_loss": loss,
            f"{stage}_error": (counts * ~is_right).sum() / counts.sum().clamp(min=1),
            f"{stage}_voicing_error": ((voicing > 0) != (voiced > 0.5)).float().mean(),
        }
        self.log_dict(logs, prog_bar=True, batch_size=len(x), sync_dist=stage != "train")
        return loss

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        return self._step(batch, "train", batch_idx)

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._step(batch, "val", batch_idx)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._step(batch, "test", batch_idx)

    @torch.no_grad()
    def labels(self, wave: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, pitch and voicing that the weights now give to a clean recording."""
        track = Pitch(RATE, weights=dict(self.weights))(wave)
        times = self.tracker.times(len(wave)).cpu().numpy()
        return times, track.frequency.numpy(), track.confidence.numpy()

    def on_train_epoch_end(self) -> None:
        if self.trainer.is_global_zero:
            save_weights(self.weights, Path(self.trainer.default_root_dir) / "pitch.npz")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY] = CHECKPOINT_VERSION

    def configure_optimizers(self) -> Any:
        optimizer = Orthogonalised(self.weights.values(), self.rate)
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise ValueError("the learning rate's schedule needs trainer.max_epochs or max_steps")

        def factor(step: int) -> float:
            return max(min((step + 1) / 30, 1, (1 - step / steps) / 0.8), 0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
