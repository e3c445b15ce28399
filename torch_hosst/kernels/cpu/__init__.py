"""The fused CPU back end: `forward` and `backward` of `functional.planes.compute_planes`."""

from typing import Any

from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu.driver import backward, forward


def turned_frames(*arguments: Any) -> Any:
    with building():  # The transform needs no numba, which is slow to import.
        from torch_hosst.kernels.cpu import turns
    return turns.turned_frames(*arguments)


__all__ = ["backward", "forward", "turned_frames"]
