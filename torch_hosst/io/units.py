"""The units of times and rates, as files of any format name them."""

import re

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_WORDS = {
    "ns": "ns|nsec|nanoseconds?",
    "us": "[u\u00b5\u03bc]s|usec|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9}
_RATE = re.compile(r"(k|kilo|m|mega|g|giga|)(hz|hertz|sps|sa?|samples?)")


def has_word(name: str, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in re.findall(r"[^\W\d_]+", name.lower()))


def seconds_in(text: str) -> float | None:
    """The unit of time that `text` names, if any."""
    return next((TIME_UNITS[u] for u, words in _TIME_WORDS.items() if has_word(text, words)), None)


def hertz_in(unit: str) -> float | None:
    """Of a rate, such as kHz, MSa/s or 1/ms. MHZ and mhz are taken as megahertz, and mHz is not."""
    if unit.strip() == "mHz":
        return 1e-3
    count, *per = re.split(r"\s*(?:/|\bper\b)\s*", unit.strip().lower(), maxsplit=1)
    if inverse := re.fullmatch(r"(\w+?)\s*\^?-1", count):
        count, per = "1", [inverse[1]]
    seconds, match = seconds_in(per[0]) if per else 1.0, _RATE.fullmatch(count)
    if not seconds or not (match or count in ("", "1")):
        return None
    return (_PREFIXES[match[1]] if match else 1.0) / seconds


def simplest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within a relative `tolerance`: 360, not 359.99998."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in rounded if abs(number / value - 1) <= tolerance)


def rate_of_step(step: float, precision: float = 1e-12) -> float:
    """The rate for a step in seconds, without the step's rounding; 0 if there is none."""
    if not 1e-300 < step < float("inf"):
        return 0.0
    rate, period = simplest(1 / step, precision), simplest(step, precision)
    digits = [len(f"{each:.16e}".partition("e")[0][:14].rstrip("0")) for each in (rate, period)]
    return rate if digits[0] <= digits[1] else simplest(1 / period, 1e-12)
