"""A traced program as Triton source: a kernel for each pass, or with filters one for them all."""

import functools
from typing import Any

from torch_hosst.kernels.gpu.modules import imported
from torch_hosst.kernels.gpu.printers.passes import PassPrinter
from torch_hosst.kernels.gpu.printers.steps import Printed, Variant
from torch_hosst.kernels.gpu.printers.tiles import TilePrinter
from torch_hosst.kernels.trace import Task


def print_kernels(task: Task, variant: Variant) -> Printed:
    return (TilePrinter if variant.tile else PassPrinter)(task, variant).printed()


@functools.cache
def build_kernels(task: Task, variant: Variant) -> tuple[list[Any], Printed]:
    printed = print_kernels(task, variant)
    found = vars(imported(printed.text))
    return [kernel for name, kernel in found.items() if name.startswith("pass_")], printed
