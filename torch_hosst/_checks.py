"""Checks of settings and inputs, with messages that name the cause and the cure."""

import contextlib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

MAX_ORDER = 16
_Choice = TypeVar("_Choice")

MAX_N_FFT = 2**20  # and so the longest hop, and the most rows
AUDIO_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 88200, 96000, 192000)


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = int(value)
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, got {number}")
    return number


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        allowed = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {allowed}, got {value!r}")
    return number


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if not low <= positive(name, value, or_zero=low == 0) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, got {value!r}")
    return float(value)


@contextlib.contextmanager
def naming(subject: object) -> Iterator[None]:
    """Have a ValueError say what it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


def warn(message: str) -> None:
    """On behalf of the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("torch_hosst"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def one_of(name: str, value: _Choice, choices: Collection[Any]) -> _Choice:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def tensor(name: str, value: Tensor, axes: tuple[str, ...]) -> Tensor:
    """Return `value` in the precision we compute in, having checked its trailing axes."""
    if isinstance(value, tuple) and value and isinstance(value[0], Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got a tuple; to follow a module that returns lengths "
            "too, chain them with augment.Compose in place of nn.Sequential"
        )
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; "
            f"convert it with torch.as_tensor({name})"
        )
    if not (value.is_floating_point() or value.is_complex()):
        raise TypeError(
            f"{name} must be floating-point or complex, got {value.dtype}; "
            f"convert it with {name}.float()"
        )
    is_empty = value.numel() == 0 and any(size == 0 for size in value.shape[-len(axes) :])
    if value.ndim < len(axes) or is_empty:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}) and not be empty along "
            f"{' or '.join(axes)}, got shape {tuple(value.shape)}"
        )
    if value.dtype in (torch.float32, torch.float64, torch.complex128):
        return value
    return value.to(torch.complex64 if value.is_complex() else torch.float32)


def same_shape(name: str, value: Tensor, x: Tensor) -> Tensor:
    value = tensor(name, value, ("time",))
    if value.shape != x.shape or value.is_complex() != x.is_complex():
        raise ValueError(
            f"{name} must have the shape {tuple(x.shape)} of x, and be real or complex as that is; "
            f"got {value.dtype} of shape {tuple(value.shape)}"
        )
    return value


def time_is_last(x: Tensor) -> None:
    """Warn of `(time, channels)`, which soundfile and tables give, and which would be slow."""
    if torch.compiler.is_compiling() or x.ndim < 2:
        return
    if x.shape[-1] <= 64 and x.shape[-2] >= max(1000, 100 * x.shape[-1]):
        warn(
            f"time is the last axis, so shape {tuple(x.shape)} is taken as {x.shape[-2]:,} "
            f"signals of {x.shape[-1]} samples; if those are channels, pass x.mT"
        )


def whole_lengths(lengths: Tensor) -> Tensor:
    """In 64 bits, so that sums and products of them cannot overflow."""
    lengths = torch.as_tensor(lengths)
    return lengths if lengths.is_floating_point() else lengths.long()


def _counts(lengths: Tensor, batch: torch.Size, what: str) -> Tensor:
    lengths = whole_lengths(lengths)
    if lengths.is_floating_point() or lengths.shape != batch[: lengths.ndim]:
        raise ValueError(
            f"lengths must hold an integer count of {what} for each item of the batch "
            f"{tuple(batch)}, got {lengths.dtype} of shape {tuple(lengths.shape)}"
        )
    return lengths


def frame_counts(lengths: Tensor, plane: Tensor) -> Tensor:
    return _counts(lengths, plane.shape[:-2], "frames")


def item_lengths(lengths: Tensor, x: Tensor) -> Tensor:
    """Return the valid samples of each item as `(..., 1)`, ready to broadcast against `x`."""
    lengths = _counts(lengths, x.shape[:-1], "samples")
    # Reading the values would stall a GPU and break a compiled graph; those are clamped.
    readable = lengths.device.type == "cpu" and not torch.compiler.is_compiling()
    if readable and bool(((lengths < 1) | (lengths > x.shape[-1])).any()):
        raise ValueError(f"lengths must be from 1 to {x.shape[-1]}, got {lengths.tolist()}")
    return per_item(lengths.to(x.device, torch.int64).clamp(1, x.shape[-1]), x)


def per_item(values: Tensor, x: Tensor) -> Tensor:
    """Values for the first axes of `x`, ready to broadcast against it."""
    return values.reshape(*values.shape, *[1] * (x.ndim - values.ndim))


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


@functools.cache
def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu":
        return math.inf
    import psutil

    limits = [psutil.virtual_memory().total, *cgroup_limits(Path("/"))]
    if psutil.LINUX:  # What `ulimit -v` and `ulimit -d` leave, beside what is in use.
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - size)
    return min(limits)


def cgroup_limits(root: Path) -> Iterator[int]:
    """Of this process's control group and those above it, where SLURM sets its limit."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / top / folder / name).read_text())


def fits_in_memory(size: int, device: torch.device, what: str, cure: str) -> None:
    if size > _memory(device):
        raise MemoryError(
            f"{what} needs {format_bytes(size)} and the {device.type} has "
            f"{format_bytes(_memory(device))}; {cure}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    words = (
        "out of memory",
        "can't allocate memory",
        "_ALLOC_FAILED",
        "bad_alloc",
        "not enough memory",
    )
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(word in str(error) for word in words)
    )


@contextlib.contextmanager
def first_argument(value: object, *, has_n_fft: bool = True) -> Iterator[None]:
    """Round its check. Other libraries take the sample rate or the frame's length first."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not (isinstance(value, int | float) and value >= 20):
            raise
        if has_n_fft and math.log2(value) % 1 == 0:
            raise type(error)(
                f"{error}; if that is the frame's length, write n_fft={value}"
            ) from None
        raise type(error)(
            f"{error}; if that is the sample rate, write sample_rate={value}"
        ) from None


def hop(value: object) -> int:
    return whole_number("hop_length", value, 1, MAX_N_FFT)


def order(value: object, lowest: int = 1) -> int:
    return whole_number("order", value, lowest, MAX_ORDER)
