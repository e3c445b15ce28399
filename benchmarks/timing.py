"""Timing that is fair on a noisy machine."""

import ctypes
import statistics
import time
from collections.abc import Callable


def keep_freed_memory() -> None:
    """For glibc. Page faults can otherwise double a ratio from one run to the next."""
    for option, value in ((-1, 2**31 - 1), (-4, 0)):  # M_TRIM_THRESHOLD and M_MMAP_MAX
        ctypes.CDLL(None).mallopt(option, value)


def side_by_side(calls: dict[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    """Median milliseconds of each call. They take turns, so drifts in speed touch all alike."""

    def timed(call: Callable[[], object]) -> float:
        start = time.perf_counter()
        call()
        return 1000 * (time.perf_counter() - start)

    # Only a repeat counts: the first call warms caches, and outlasts the last library's threads.
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            repeats = 3 if timed(call) < 100 else 1
            samples[name].append(min(timed(call) for _ in range(repeats)))
    return {name: statistics.median(times) for name, times in samples.items()}
