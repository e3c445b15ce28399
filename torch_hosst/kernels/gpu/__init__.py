"""The fused GPU back end: `forward` and `backward` of `compute_planes`."""

from torch_hosst.kernels.gpu.self_test.cases import (
    backward,
    cheapest_paths,
    elementwise,
    finish_channels,
    forward,
    gaussian,
    levelled,
)

__all__ = [
    "backward",
    "cheapest_paths",
    "elementwise",
    "finish_channels",
    "forward",
    "gaussian",
    "levelled",
]
