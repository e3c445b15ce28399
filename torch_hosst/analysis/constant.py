"""A tensor that follows its module between devices and is never spoiled by a cast."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torch_hosst.functional.devices import on_host


class Constant(nn.Module):
    """Keeps a float64 original on the CPU, and remakes its copies from that after every `.to`.

    So `.half().float()` and `.to("meta").to_empty()` lose nothing, float64 input finds float64
    values in a float32 module, and checkpoints stay empty. The copies are not buffers, because FSDP
    casts those in place. The empty buffer `place` only shows which device such a tool has chosen.
    """

    place: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        with torch.inference_mode(False):
            self.original = on_host(value)
        self._remake(torch.empty(0))

    def _remake(self, like: Tensor) -> None:
        self.is_double = like.dtype == torch.float64
        full = torch.float32 if like.device.type == "mps" else torch.float64
        # Tensors made in inference mode cannot be used in training.
        with torch.inference_mode(False):
            self.single = self.original.to(torch.float32, copy=True).to(like.device)
            self.full = self.original.to(full, copy=True).to(like.device)
            self.register_buffer("place", self.single.new_empty(0), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._remake(fn(self.value.new_empty(0)))
        return self

    @property
    def value(self) -> Tensor:
        """In the module's own precision, and at least float32."""
        return self.full if self.is_double else self.single

    def forward(self, like: Tensor) -> Tensor:
        """In the precision of `like`, and on its device."""
        device = self._buffers["place"].device  # type: ignore[union-attr]
        if self.single.device != device:
            self._remake(self.value.new_empty(0, device=device))
        value = self.full if like.dtype in (torch.float64, torch.complex128) else self.single
        return value if like.device == device else value.to(like.device)
