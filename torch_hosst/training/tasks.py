"""What differs between the tasks: the targets' form, the loss and the measures.

Each takes outputs `(rows, outputs)`, where a row is an item or a frame.
"""

from typing import Any, Literal

import torch
import torchmetrics.classification as classification
from torch import Tensor
from torch.nn import functional

IGNORED = -100  # the class of a frame that has none, as in torch's losses

TaskName = Literal["classification", "regression", "multilabel"]


class Regression:
    """NaN marks a row with no target."""

    def rows(self, out: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The rows that have a target, with that in the form that the others take."""
        given, target = target.shape, target[:, None] if target.ndim == 1 else target
        if target.shape != out.shape:
            raise ValueError(
                f"with outputs={out.shape[1]}, targets must have shape {tuple(out.shape)}, got "
                f"{tuple(given)}"
            )
        return out, target.to(torch.promote_types(out.dtype, torch.float32))

    def has_target(self, target: Tensor) -> Tensor:
        return ~target.isnan().any(-1)

    def loss(self, out: Tensor, target: Tensor) -> Tensor:
        return functional.l1_loss(out, target)

    def errors(self, out: Tensor, target: Tensor) -> Tensor:
        return (out - target).abs()

    def scores(self, out: Tensor) -> Tensor:
        """What `predict` writes."""
        return out

    def measures(self, outputs: int) -> dict[str, Any]:
        """Of torchmetrics. Its R2 takes small sums for zero, so `Scores` has its own."""
        return {}

    def measured(self, out: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """What the measures take."""
        return out, target


class Multilabel(Regression):
    def loss(self, out: Tensor, target: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(out, target)

    def errors(self, out: Tensor, target: Tensor) -> Tensor:
        return (out > 0) != (target > 0.5)

    def scores(self, out: Tensor) -> Tensor:
        return out.sigmoid()

    def measures(self, outputs: int) -> dict[str, Any]:
        kind: Any = (
            {"task": "multilabel", "num_labels": outputs} if outputs > 1 else {"task": "binary"}
        )
        return {
            "f1": classification.F1Score(**kind, average="macro"),
            # Thresholds bound the memory, however many frames there are.
            "average_precision": classification.AveragePrecision(**kind, thresholds=200),
        }

    def measured(self, out: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return out.sigmoid(), (target > 0.5).long()


class Classification(Regression):
    """A target is the class's number, or a probability for each class."""

    def rows(self, out: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if target.is_floating_point() and target.shape == out.shape:
            return out, target
        if target.is_floating_point() or target.shape != out.shape[:1]:
            raise ValueError(
                f"a class must be an integer, in shape {tuple(out.shape[:1])}; got {target.dtype} "
                f"of shape {tuple(target.shape)}. For other targets see the model's task"
            )
        return out, target.long()

    def has_target(self, target: Tensor) -> Tensor:
        return target != IGNORED if target.ndim == 1 else super().has_target(target)

    def loss(self, out: Tensor, target: Tensor) -> Tensor:
        return functional.cross_entropy(out, target)

    def errors(self, out: Tensor, target: Tensor) -> Tensor:
        return torch.ne(*self.measured(out, target))

    def scores(self, out: Tensor) -> Tensor:
        return out.softmax(-1)

    def measures(self, outputs: int) -> dict[str, Any]:
        return {
            "accuracy": classification.MulticlassAccuracy(max(outputs, 2), average="micro"),
            "f1": classification.MulticlassF1Score(max(outputs, 2), average="macro"),
        }

    def measured(self, out: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return out.argmax(-1), target.argmax(-1) if target.ndim == 2 else target


TASKS = {"classification": Classification(), "regression": Regression(), "multilabel": Multilabel()}
