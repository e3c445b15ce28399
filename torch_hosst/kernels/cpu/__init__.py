"""The fused CPU back end: `forward` and `backward` of `compute_planes`, and further kernels."""

from collections.abc import Callable
from typing import Any

from torch_hosst.functional.adaptive.blend import blend as plain_blend
from torch_hosst.functional.adaptive.gate import gate_step as plain_gate_step
from torch_hosst.functional.banks.synthesis import synthesise as plain_synthesise
from torch_hosst.functional.channels import finish_channels as plain_finish_channels
from torch_hosst.functional.elementwise import elementwise as plain_elementwise
from torch_hosst.functional.lengths import mask_padding as plain_mask_padding
from torch_hosst.functional.levels import unit_peak as plain_unit_peak
from torch_hosst.functional.scatter.reassign import reassign_planes as plain_reassign_planes
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu.blend import blend
from torch_hosst.kernels.cpu.channels import finish_channels, unit_peak
from torch_hosst.kernels.cpu.driver import backward, forward
from torch_hosst.kernels.cpu.elementwise import elementwise
from torch_hosst.kernels.cpu.gate import gate_step
from torch_hosst.kernels.cpu.padding import mask_padding
from torch_hosst.kernels.cpu.synthesis import synthesise


def reassign_planes(*arguments: Any) -> Any:
    with building():  # The transform needs no numba, which is slow to import.
        from torch_hosst.kernels.cpu import reassign
    return reassign.reassign_planes(*arguments)


# The kernel that stands for each plain function, where no gradient is wanted.
KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {
    plain_blend: blend,
    plain_elementwise: elementwise,
    plain_finish_channels: finish_channels,
    plain_gate_step: gate_step,
    plain_mask_padding: mask_padding,
    plain_reassign_planes: reassign_planes,
    plain_synthesise: synthesise,
    plain_unit_peak: unit_peak,
}


def rotate_phases(*arguments: Any) -> Any:
    with building():
        from torch_hosst.kernels.cpu import phase_propagation
    return phase_propagation.rotate_phases(*arguments)


__all__ = ["KERNELS", "backward", "forward", "rotate_phases"]
