"""Labelled spans of stored recordings, cut into windows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.utils.data import Dataset

from torch_hosst._splits import Example
from torch_hosst.training.data.inputs import window_starts
from torch_hosst.training.data.spans import LabelledSpan, Timeline
from torch_hosst.training.data.store import Store


class SpanWindows(Dataset[Example]):
    """A span has as many windows as cover it. If `is_random`, each is drawn anew from all of it.

    The channels come in the `order` given. If it `keeps`, a span of one window is read only once.
    """

    def __init__(
        self,
        store: Store,
        spans: Sequence[LabelledSpan],
        size: int,
        is_random: bool,
        order: list[int] | None,
        keeps: bool,
    ) -> None:
        self.store, self.spans, self.size, self.is_random = store, spans, size, is_random
        self.order, self.keeps, self.kept = order, keeps, dict[int, Example]()
        self.windows = np.array(
            [
                (k, span.start + start)
                for k, span in enumerate(spans)
                for start in (window_starts(span.stop - span.start, size) if size else [0])
            ]
        )

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, index: int) -> Example:
        which, start = self.windows[index].tolist()
        if which in self.kept:
            return self.kept[which]
        span = self.spans[which]
        size = min(self.size or span.stop, span.stop - span.start)
        if self.is_random:
            start = int(torch.randint(span.start, span.stop - size + 1, (), device="cpu"))
        wave, target = self.store.read(span.stored, start, start + size), span.target
        if isinstance(target, Timeline):
            target = target.between(start, start + size)
        wave = wave if self.order is None else wave[self.order]
        example = wave[0] if len(wave) == 1 else wave, torch.tensor(target, device="cpu")
        if self.keeps and size == span.stop - span.start:
            self.kept[which] = example
        return example
