"""What a call would ask of a GPU: launches, copies from the host, and peak memory.

    python -m benchmarks.gpu_calls

The layers run on tensors without data, through the Triton back end with its launches only counted.
Anything that would wait for the device needs a value, and so raises. Each torch operator that
computes counts as one launch. These are counts, not timings.
"""

from tests.support.gpu_calls import CASES, both_ways

if __name__ == "__main__":
    print("| | launches: forward | backward | copies | result, MB | peak: forward | backward |")
    for name, case in CASES.items():
        there, back, size = both_ways(*case)
        sizes = " | ".join(f"{each / 1e6:,.0f}" for each in (size, there.peak, back.peak))
        copies = there.copies + back.copies
        print(f"| {name} | {there.launches} | {back.launches} | {copies} | {sizes} |")
