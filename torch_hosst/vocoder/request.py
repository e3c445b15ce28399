"""A call of the vocoder, checked, with its signals as a flat batch."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks


class Request(NamedTuple):
    """`x` is `(items, channels, time)`. The host knows the amounts as `values`."""

    x: Tensor
    amounts: Tensor
    values: np.ndarray
    lengths: np.ndarray
    shape: torch.Size  # of the items
    depth: int  # how many of those axes have amounts or lengths of their own

    @property
    def resized(self) -> np.ndarray:
        """The lengths, if the amounts are rates."""
        return np.rint(self.lengths / self.values).astype(np.int64).clip(1)


def checked_request(
    x: Tensor, name: str, amount: Any, limits: tuple[float, float], lengths: Any, linked: bool
) -> Request:
    x = _checks.tensor("x", x, ("channels", "time") if linked else ("time",))
    if x.is_complex():
        raise TypeError(f"x must be a real waveform, got {x.dtype}")
    _checks.time_is_last(x)
    x = x if linked else x.unsqueeze(-2)
    shape, lone = x.shape[:-2], x[..., 0, :]
    try:
        given = amount if isinstance(amount, Tensor) else torch.from_numpy(np.array(amount, float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or a tensor, got {amount!r}") from None
    sizes = zip(given.shape, shape, strict=False)
    if given.ndim > len(shape) or any(given_size not in (1, size) for given_size, size in sizes):
        if given.numel() != 1:
            raise ValueError(
                f"{name} must be one number, or one for each item of the batch {tuple(shape)}, "
                f"got shape {tuple(given.shape)}"
            )
        given = given.reshape(())
    depth, counts = given.ndim, np.full(shape.numel(), x.shape[-1], np.int64)
    given = _checks.per_item(given, lone).expand(*shape, 1).flatten()
    values = given.detach().cpu().double().numpy()
    if len(bad := values[~((values >= limits[0]) & (values <= limits[1]))]):
        raise ValueError(f"{name} must be from {limits[0]:g} to {limits[1]:g}, got {bad[0]:g}")
    if lengths is not None:
        lengths = torch.as_tensor(lengths, device="cpu")
        stand_in = torch.empty((), device="cpu").expand(lone.shape)
        counts = _checks.item_lengths(lengths, stand_in).expand(*shape, 1).flatten().numpy()
        depth = max(depth, lengths.ndim)
    items = x.reshape(-1, *x.shape[-2:])
    return Request(
        items, given.to(x.dtype).to(x.device), values, counts, shape, depth or len(shape)
    )


def new_lengths(request: Request, counts: np.ndarray, given: Any) -> Tensor:
    """Each item's `counts`, in the shape that the caller's amounts or lengths had."""
    shape = request.shape[: request.depth] if len(counts) else request.shape
    kept = counts.reshape(shape.numel(), -1)[:, 0] if len(counts) else counts
    device = given.device if isinstance(given, Tensor) else request.x.device
    return torch.as_tensor(kept, device=device).reshape(shape)
