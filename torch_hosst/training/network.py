"""The small convolutional networks that `Model` has unless it is given another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.functional.lengths import mask_padding

_MOMENTUM = 0.1  # torch's own


class Network(nn.Module):
    """Convolutions, then the mean and the peak over time in a few bands of frequency."""

    def __init__(self, channels: int, widths: Sequence[int], bands: int, outputs: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for width in widths:
            convolution = nn.Conv2d(channels, width, 3, padding=1, bias=False)
            layers += [convolution, nn.MaxPool2d(2, ceil_mode=True)]
            layers += [nn.BatchNorm2d(width), nn.ReLU()]
            channels = width
        self.body, self.bands = nn.Sequential(*layers), bands
        self.head = nn.Sequential(
            nn.Linear(2 * channels * bands, 64), nn.ReLU(), nn.Linear(64, outputs)
        )

    @property
    def step(self) -> int:
        """The frames that make one of `in_bands`. It sees less than this further on each side."""
        return 2 ** (len(self.body) // 4)

    def start_step(self, step: int) -> None:
        """Make the running statistics of the first steps a plain mean.

        They begin at a variance of 1, which is far above that of the features. What a short
        training leaves of it would make the network useless in `eval()`.
        """
        for norm in self.body:
            if isinstance(norm, nn.BatchNorm2d | nn.SyncBatchNorm):
                norm.momentum = max(_MOMENTUM, 1 / (step + 1))

    def frames_left(self, frames: Tensor) -> Tensor:
        """After one layer."""
        return (frames + 1) // 2

    def in_bands(self, features: Tensor, frames: Tensor | None = None) -> Tensor:
        """With `frames`, `(batch,)`, each item is as if it ended there, and zeros follow."""
        # Without a copy one channel counts as both layouts, and pooling takes the slow one.
        hidden = features.clone(memory_format=torch.channels_last)
        for at in range(0, len(self.body), 4):
            convolution, pooling, *rest = (self.body[at + k] for k in range(4))
            hidden = pooling(mask_padding(convolution(hidden), frames, -torch.inf))
            frames = None if frames is None else self.frames_left(frames)
            hidden = mask_padding(rest[1](rest[0](mask_padding(hidden, frames))), frames)
        return torch.stack([band.amax(-2) for band in hidden.tensor_split(self.bands, -2)], -2)

    def forward(self, features: Tensor, *, frames: Tensor | None = None) -> Tensor:
        """`frames` are each item's valid ones."""
        hidden = self.in_bands(features, frames)
        count: Any = hidden.shape[-1]
        if frames is not None:
            count = (-(-frames // self.step)).clamp(min=1)[:, None, None]
        pooled = torch.cat([(hidden.sum(-1) / count).to(hidden.dtype), hidden.amax(-1)], 1)
        return self.head(pooled.flatten(1))


class FrameNetwork(Network):
    """The same with an output for each frame. It widens its steps in time in place of pooling."""

    def __init__(self, channels: int, widths: Sequence[int], bands: int, outputs: int) -> None:
        super().__init__(channels, widths, bands, outputs)
        layers: Any = list(self.body)
        for k, (convolution, pooling) in enumerate(zip(layers[::4], layers[1::4], strict=True)):
            convolution.dilation = convolution.padding = (1, 3**k)
            pooling.kernel_size = pooling.stride = (2, 1)
        self.head[0] = nn.Linear(widths[-1] * bands, 64)

    def frames_left(self, frames: Tensor) -> Tensor:
        return frames

    def forward(self, features: Tensor, *, frames: Tensor | None = None) -> Tensor:
        return self.head(self.in_bands(features, frames).flatten(1, 2).mT).mT


class Scaling(nn.Module):
    """From a network's outputs to the targets' units, so that it need only learn numbers near 1.

    It does nothing, and stores nothing, until it is set. It never goes below float32, in which a
    mean could no longer be told from the targets round it.
    """

    mean: Tensor | None
    deviation: Tensor
    place: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", None)
        self.register_buffer("deviation", None)
        self.register_buffer(
            "place", torch.empty(0).float(), persistent=False
        )  # for its device and dtype

    def set(self, mean: Tensor, deviation: Tensor) -> None:
        self.mean = mean.to(self.place)
        self.deviation = deviation.where(deviation > 0, 1).to(self.place)

    def forward(self, out: Tensor) -> Tensor:
        """`(batch, outputs)`, or `(batch, outputs, frames)`."""
        if self.mean is None:
            return out
        return (out.movedim(1, -1) * self.deviation + self.mean).movedim(-1, 1)

    def undone(self, rows: Tensor) -> Tensor:
        return rows if self.mean is None else (rows - self.mean) / self.deviation

    def _apply(self, fn: Any, recurse: bool = True) -> "Scaling":
        def at_least_single(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.element_size() >= 4 else tensor.to(changed.device)

        return super()._apply(at_least_single, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "mean" in state and self.mean is None:
            self.set(*[self.place.new_ones(state[prefix + "mean"].shape) for _ in range(2)])
        super()._load_from_state_dict(state, prefix, *rest)
