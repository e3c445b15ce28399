"""The fused CPU back end: `forward` and `backward` of `compute_planes`."""

from typing import Any

from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu.blend import blend
from torch_hosst.kernels.cpu.channels import finish_channels, unit_peak
from torch_hosst.kernels.cpu.driver import backward, forward
from torch_hosst.kernels.cpu.elementwise import elementwise
from torch_hosst.kernels.cpu.gate import gate_step
from torch_hosst.kernels.cpu.padding import mask_padding
from torch_hosst.kernels.cpu.synthesis import synthesise


def rotate_phases(*arguments: Any) -> Any:
    with building():  # The transform needs no numba, which is slow to import.
        from torch_hosst.kernels.cpu import phase_propagation
    return phase_propagation.rotate_phases(*arguments)


__all__ = [
    "backward",
    "blend",
    "elementwise",
    "finish_channels",
    "forward",
    "gate_step",
    "mask_padding",
    "rotate_phases",
    "synthesise",
    "unit_peak",
]
