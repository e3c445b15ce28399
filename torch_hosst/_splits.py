"""What Lightning's data modules share, in `training` and in `recipes`."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

Example = tuple[Tensor, Tensor]


def _padded(items: Sequence[Tensor]) -> Tensor:
    if not items[0].ndim:
        return torch.stack(list(items))
    longest = max(each.shape[-1] for each in items)
    return torch.stack([torch.nn.functional.pad(v, (0, longest - v.shape[-1])) for v in items])


def pad_batch(examples: Sequence[Example]) -> tuple[Tensor, Tensor, Tensor]:
    """Pairs of waveform and target to padded waveforms, their lengths, and targets."""
    waves, targets = zip(*examples, strict=True)
    return _padded(waves), torch.tensor([wave.shape[-1] for wave in waves]), _padded(targets)


class Splits(lightning.LightningDataModule):
    """Loaders over the examples that a subclass gives for "train", "val" and "test"."""

    def __init__(self, batch_size: int, num_workers: int) -> None:
        super().__init__()
        self.batch_size, self.num_workers = batch_size, num_workers

    def examples(self, split: str) -> Any:
        raise NotImplementedError

    def _loader(self, split: str) -> DataLoader[Example]:
        return DataLoader(
            self.examples(split),
            self.batch_size,
            shuffle=split == "train",
            num_workers=self.num_workers,
            collate_fn=pad_batch,
        )

    def train_dataloader(self) -> DataLoader[Example]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Example]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Example]:
        return self._loader("test")
