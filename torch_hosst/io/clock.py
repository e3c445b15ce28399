"""The one place that settles a recording's sample rate, its start, and the part to read.

A flag that the user typed wins. Next come times that the file lists, and then a rate that it
states. Whatever is assumed or overruled goes into the notes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst import _checks
from torch_hosst.io.part import Origin, offset
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.units import TIME_UNITS, simplest

MOST_GROWTH = 100  # --interpolate refuses to invent more samples than this for each real one.
_ZERO = Origin()
_AS_THEY_ARE = "--ignore-times with --sample-rate"


class NoRateError(ValueError):
    """The file says nothing of its sample rate."""


class StatedRate(NamedTuple):
    """A rate that a file gives.

    Attributes:
        rate: in Hz.
        source: the variable or line that gives it; None for a format's own field.
        start: the time of sample 0, if that is on the same authority.
        doubt: of several, those with the least count.
    """

    rate: float
    source: str | None = None
    start: float = 0.0
    doubt: int = 0


class Times(NamedTuple):
    """A time for each row, in units of `unit` seconds after `origin`. `where` names a row."""

    values: np.ndarray
    unit: float | None
    origin: Origin
    name: str
    where: Callable[[int], str]
    may_be_days: bool = False


class Clock(NamedTuple):
    """The part to read is the file's `rows`, and its first sample is at `start`.

    If those rows are uneven, `times` holds their seconds after `start`. If they are even but
    for some gaps, `gaps` holds the row of the part before which each lies, and its samples.
    """

    rate: float
    start: Origin
    rows: slice
    notes: tuple[str, ...] = ()
    times: np.ndarray | None = None
    gaps: tuple[tuple[int, int], ...] = ()


def settle(
    options: ReadOptions,
    length: int | None,
    stated: Sequence[StatedRate] = (),
    *,
    origin: Origin = _ZERO,
    times: Times | None = None,
) -> Clock:
    """The clock of a file of `length` rows, which is None if only reading them can tell."""
    stated = [claim for claim in stated if 0 < claim.rate < math.inf]
    least = min([claim.doubt for claim in stated], default=0)
    stated = [claim for claim in stated if claim.doubt == least]
    agreed = (
        stated[0] if stated and all(same_rate(c.rate, stated[0].rate) for c in stated) else None
    )
    rate, notes = options.sample_rate or (agreed.rate if agreed else None), []
    if times is not None and (len(times.values) > 1 or rate is None):
        return _from_times(times, rate, options)
    if rate is None:
        said = " but ".join(f"{claim.source} gives {claim.rate:g} Hz" for claim in stated)
        raise (ValueError if stated else NoRateError)(
            f"{said or 'no sample rate and no times to take it from'}; give --sample-rate"
        )
    if agreed and same_rate(rate, agreed.rate):
        origin = origin.later(agreed.start)
        if agreed.source and not options.sample_rate:
            notes.append(f"took the sample rate from {agreed.source}")
    elif stated:
        notes.append(overruled(rate, stated[0].rate, stated[0].source or "the file"))
    return _even(rate, origin, length, options, notes)


def same_rate(rate: float, other: float, tolerance: float = 1e-6) -> bool:
    return abs(rate / other - 1) <= tolerance


def overruled(rate: float, other: float, source: str) -> str:
    return f"--sample-rate {rate:g} overrules the {other:g} Hz of {source}"


def _even(
    rate: float, origin: Origin, length: int | None, options: ReadOptions, notes: list[str]
) -> Clock:
    if length == 0:
        raise ValueError("the file holds no samples")
    first = round(offset(options, origin, (length or math.inf) / rate, notes) * rate)
    last = length
    if options.duration is not None:
        last = first + max(1, round(options.duration * rate))
        last = min(last, length or last)
    return Clock(rate, origin.later(first / rate), slice(first, last), tuple(notes))


def _unit(times: Times, rate: float | None, options: ReadOptions, notes: list[str]) -> float:
    """Seconds in one unit of the times."""
    if options.time_unit is not None and not times.origin.seconds:
        return TIME_UNITS[_checks.one_of("--time-unit", options.time_unit, TIME_UNITS)]
    if times.unit is not None:
        return times.unit
    values, whole = times.values, bool((times.values == times.values.round()).all())
    if rate is not None:
        usual = float(np.median(np.abs(np.diff(values))))
        for step in (np.ptp(values) / (len(values) - 1), usual):
            for unit in TIME_UNITS.values():
                if same_rate(rate * step * unit, 1, 0.05):
                    return unit
        if whole and usual:  # a count of rows or of ticks
            return 1 / (rate * usual)
    if whole:
        raise ValueError(
            "the times are whole numbers with no unit, so they could be seconds, milliseconds or "
            f"row numbers; give --time-unit, or {_AS_THEY_ARE}"
        )
    if times.may_be_days and 20_000 < values.min() < 80_000:
        raise ValueError(
            "the times could be seconds, or a spreadsheet's days; give --time-unit s or d"
        )
    notes.append(f"assumed that {times.name} is in seconds; if not, give --time-unit")
    return 1.0


def _from_times(times: Times, rate: float | None, options: ReadOptions) -> Clock:
    raw, notes = times.values, list[str]()
    if len(bad := np.flatnonzero(~np.isfinite(raw))):
        raise ValueError(f"{times.where(bad[0])} has no time; mend it, or give {_AS_THEY_ARE}")
    if raw.min() == raw.max():
        raise ValueError(f"the times do not advance; give {_AS_THEY_ARE}")
    unit = _unit(times, rate, options, notes)
    origin, seconds = times.origin.later(raw.min() * unit), (raw - raw.min()) * unit
    rounding = _resolution(raw) * unit
    if found := _even_rate(seconds, rounding):
        rate = _preferred(rate, found, rounding / seconds.max(), times.name, options, notes)
        return _even(rate, origin, len(raw), options, notes)

    # Only the part that was asked for has to be sound.
    begin = offset(options, origin, seconds.max() * (1 + 1e-9), notes)
    begin, wanted = begin - 1e-9, options.duration or math.inf  # Sums of times round either way.
    resumes = seconds[seconds >= begin].min(initial=seconds.max())
    if resumes - begin > 2 * np.median(np.abs(np.diff(seconds))) > 0:
        notes.append(f"--start lies in a gap, so the part begins at {origin.name(resumes)}")
        begin = begin if begin + wanted > resumes else resumes - 1e-9
    inside = np.flatnonzero((seconds >= begin) & (seconds < begin + wanted))
    if len(inside) < 2 or np.ptp(seconds[inside]) == 0:
        raise ValueError("the part from --start holds fewer than two different times")
    rows = slice(int(inside[0]), int(inside[-1]) + 1)
    origin, seconds = origin.later(seconds[rows].min()), seconds[rows] - seconds[rows].min()
    found = _even_rate(seconds, rounding)
    if not found and not options.interpolate:
        raise ValueError(
            f"{_unevenness(seconds, lambda row: times.where(rows.start + row))}; --interpolate "
            f"resamples evenly, and {_AS_THEY_ARE} takes the rows as they are"
        )
    if not found and np.mean(np.diff(seconds) == 0) > 0.02 and np.diff(seconds).min() == 0:
        notes.append("the clock is coarser than the sampling, so rows were spread over its ticks")
        seconds, rounding = _between_ticks(seconds)
        found = _even_rate(seconds, rounding)
        found = found and simplest(found, rounding / seconds.max() / 8)
    if found:
        rate = _preferred(rate, found, rounding / seconds.max(), times.name, options, notes)
        return Clock(rate, origin, rows, tuple(notes))
    # The mean step keeps a jittery clock from giving fewer samples than there are rows.
    distinct = np.unique(seconds)
    usual = min(float(np.median(np.diff(distinct))), distinct[-1] / (len(distinct) - 1))
    rate = options.sample_rate or simplest(1 / usual, 1e-6)
    if seconds.max() * rate > MOST_GROWTH * len(seconds):
        raise ValueError(
            f"--interpolate would make {seconds.max() * rate:,.0f} samples of {len(seconds):,}; "
            "take a part between the gaps with --start and --duration, or a lower --sample-rate"
        )
    notes.append(f"resampled {len(seconds):,} uneven rows at {rate:g} Hz")
    return Clock(rate, origin, rows, tuple(notes), seconds)


def _even_rate(seconds: np.ndarray, rounding: float) -> float | None:
    """Times printed with few digits are off by their rounding. A lost row shifts by half a step."""
    rows = np.arange(len(seconds))
    step = seconds.max() / rows[-1]
    error = np.abs(seconds - step * rows).max()
    if error > max(0.02 * step, min(1.01 * rounding, 0.45 * step)):
        return None
    return simplest(1 / np.polyfit(rows, seconds, 1)[0], 2 * error / seconds.max() + 1e-12)


def _preferred(
    rate: float | None,
    found: float,
    slack: float,
    name: str,
    options: ReadOptions,
    notes: list[str],
) -> float:
    if rate is None or same_rate(rate, found, 1e-3 + slack):
        return rate or found
    if options.sample_rate:
        notes.append(overruled(rate, found, name))
        return rate
    notes.append(f"the file states {rate:g} Hz, but {name} gives {found:g} Hz, which was taken")
    return found


def _between_ticks(seconds: np.ndarray) -> tuple[np.ndarray, float]:
    """Better times for rows that share the ticks of a coarse clock, and the length of a tick."""
    steps = np.diff(seconds)
    tick = float(np.median(steps[steps > 0]))
    run = np.concatenate([[0], np.cumsum(steps > 2.5 * tick)])  # Gaps part the runs.

    # The rows at which the clock moves on are those whose times are known best.
    fresh = np.concatenate([[0], (steps > 0) & (np.diff(run) == 0)]) + 1e-9

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(run, values * fresh) / np.bincount(run, fresh))[run]

    rows, spread = centred(np.arange(len(seconds), dtype=float)), centred(seconds)
    error = spread - rows * (rows @ (spread * fresh)) / (rows @ (rows * fresh))
    if np.abs(error).max() <= 1.5 * tick and (np.diff(seconds - error) > 0).all():
        return seconds - error - (seconds[0] - error[0]), tick
    ticks, firsts = np.unique(seconds, return_index=True)  # The rate wanders, so go tick by tick.
    ends = np.minimum(np.append(ticks[1:], np.inf), ticks + 1.5 * tick)
    counts = np.diff(firsts, append=len(seconds))
    places = np.arange(len(seconds)) - firsts.repeat(counts)
    return seconds + places * ((ends - ticks) / counts).repeat(counts), tick


def _unevenness(times: np.ndarray, where: Callable[[int], str]) -> str:
    steps = np.diff(times)
    if steps.min() <= 0:
        row = int(np.flatnonzero(steps <= 0)[0])
        return f"the time {'goes back' if steps[row] < 0 else 'repeats'} at {where(row + 1)}"
    usual = float(np.median(steps))
    row = int(np.abs(steps - usual).argmax())
    kind = "there is a gap" if steps[row] > 1.6 * usual else "the times are uneven"
    return f"{kind} at {where(row + 1)}: a step of {steps[row]:.6g} s, where {usual:.6g} s is usual"


def _resolution(times: np.ndarray) -> float:
    """The last digit that was kept of the largest times, or the spacing of their floats."""
    largest = times[np.abs(times) >= np.quantile(np.abs(times), 0.9)]
    top = np.abs(largest).max()
    for digits in range(10):
        if (np.abs(largest - largest.round(digits)) <= 4 * np.spacing(top)).all():
            return 10.0**-digits
    single = (largest.astype(np.float32) == largest).all()
    return 2 * float(np.spacing(np.float32(top) if single else top))
