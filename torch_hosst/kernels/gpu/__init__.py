"""The fused GPU back end: `forward` and `backward` of `compute_planes`, and further kernels."""

from collections.abc import Callable
from typing import Any

from torch_hosst.functional.channels import finish_channels as plain_finish_channels
from torch_hosst.functional.elementwise import elementwise as plain_elementwise
from torch_hosst.functional.offsets import levelled as plain_levelled
from torch_hosst.kernels.gpu.self_test import cases
from torch_hosst.kernels.gpu.self_test.cases import backward, cheapest_paths, forward, gaussian

# The kernel that stands for each plain function. Given a gradient too, the last two pull it back.
KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {
    plain_elementwise: cases.elementwise,
    plain_finish_channels: cases.finish_channels,
    plain_levelled: cases.levelled,
}

__all__ = ["KERNELS", "backward", "cheapest_paths", "forward", "gaussian"]
