"""What a call would ask of a GPU: launches, copies from the host, waits for it, and peak memory.

    python -m benchmarks.gpu_calls

The layers run on tensors without data, through the Triton back end with its launches only counted.
Anything that would wait for the device needs a value, and so raises. Stretching does need values,
so it is followed on the CPU. Each torch operator that computes counts as one launch.
"""

import torch

from tests.support.gpu_calls import BATCH, CASES, both_ways, without_gradient
from tests.support.host_calls import with_values
from torch_hosst import augment

if __name__ == "__main__":
    print(
        "| | launches: inference | forward | backward | copies | result, MB | peak: forward "
        "| backward |"
    )
    for name, case in CASES.items():
        there, back, size = both_ways(*case)
        launches = (each.launches for each in (without_gradient(*case), there, back))
        sizes = (f"{each / 1e6:,.0f}" for each in (size, there.peak, back.peak))
        print("|", " | ".join(map(str, (name, *launches, there.copies + back.copies, *sizes))), "|")
    print("| | launches | copies | waits |")
    torch.manual_seed(0)
    for name, module in {
        "TimeStretch": augment.TimeStretch(16000),
        "TimeStretch, with sigma": augment.TimeStretch(16000, sigma=0.02),
        "PitchShift": augment.PitchShift(16000),
        "PitchShift, with sigma": augment.PitchShift(16000, sigma=0.02),
        "Speed": augment.Speed(),
    }.items():
        counts = with_values(module, torch.randn(BATCH))
        print(f"| {name} | {counts.launches} | {counts.copies} | {counts.waits} |")
