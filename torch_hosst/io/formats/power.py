"""COMTRADE, the records of power systems, through comtrade."""

import datetime
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import StatedRate, Times, settle
from torch_hosst.io.formats.arrays import npz_writer
from torch_hosst.io.formats.text.rows import decode_lines
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as
from torch_hosst.io.table import choose_named

SUFFIXES = (".cfg", ".cff")
_FLOAT_MARK = 3.3e38  # The lowest float32 marks a missing value.


def _beside(path: Path, suffix: str) -> Path:
    """The other file of a record, whose suffix may be in either case."""
    forms = [path.with_suffix(each) for each in (suffix, suffix.upper())]
    return next((each for each in forms if each.is_file()), forms[0])


def config_of(path: Path) -> Path | None:
    """The .cfg file that explains these samples, if they are a record's."""
    if path.suffix.lower() != ".dat" or not (config := _beside(path, ".cfg")).is_file():
        return None
    lines = config.read_bytes().upper().splitlines()
    return config if len(lines) > 1 and b"A," in lines[1] and b"D" in lines[1] else None


def _parts(path: Path) -> tuple[bytes, bytes]:
    """The configuration and the samples."""
    if path.suffix.lower() != ".cff":
        return (config_of(path) or path).read_bytes(), _beside(path, ".dat").read_bytes()
    mark = rb"(?i)--- *file type: *%b[^\n]*\n"
    text, samples = re.split(mark % b"DAT", path.read_bytes(), maxsplit=1)
    return re.split(mark % b"", re.split(mark % b"CFG", text)[1])[0], samples


def _with_marks(samples: bytes, year: str) -> list[str]:
    """Lines of text in which what marks a missing value in that revision is "nan".

    The library knows one mark, unpadded, and takes 99999 for it in any revision but the first.
    """
    mark = {"1991": "999999", "2013": ""}.get(year, "99999")
    missing, lines = re.compile(rf",\s*(?:{mark})?\s*(?=,|$)"), []
    for line in samples.decode("latin-1").rstrip("\x1a \r\n").splitlines():
        values = line.find(",", line.find(",") + 1)  # after the number and the time
        rest = missing.sub(",nan", line[values:].rstrip())
        lines.append(line[:values] + re.sub(r",99999(?=,|$)", ",99999.0", rest))
    return lines


def _zone(code: object) -> datetime.tzinfo | None:
    """Of the times, from a `time_code` such as -5h30."""
    if not (match := re.fullmatch(r"([-+]?)(\d+)(?:h(\d*))?", str(code).strip())):
        return None
    offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return datetime.timezone(-offset if match[1] == "-" else offset)


def _values(record: Any, k: int) -> np.ndarray:
    values, channel = np.asarray(record.analog[k], np.float64), record.cfg.analog_channels[k]
    return np.where(np.abs(values - channel.b) > _FLOAT_MARK * abs(channel.a), np.nan, values)


def read_comtrade(path: Path, options: ReadOptions) -> Source:
    comtrade = require("comtrade", "comtrade", "reading COMTRADE")
    with reading_as("COMTRADE"), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        head, data = _parts(path)
        text = "\n".join(line.strip() for line in decode_lines(head, options.encoding))
        (config := comtrade.Cfg(ignore_warnings=True)).read(text)
        record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True)
        is_text = config.ft.upper() == "ASCII"
        record.read(text, _with_marks(data, str(config.rev_year)) if is_text else data)
    if not record.analog_count:
        raise ValueError("the record has no analog channel")
    chosen = choose_named([[name] for name in record.analog_channel_ids], options)
    seconds, notes = np.asarray(record.time), [f"comtrade warns: {each.message}" for each in said]
    if len(seconds) > 1 and seconds[-1] == 0:  # The library leaves zeros where the file ends.
        raise ValueError(f"it has {seconds.argmax() + 1:,} of its {len(seconds):,} samples")
    rates, ends = np.array(record.cfg.sample_rates).T
    start = record.start_timestamp.replace(tzinfo=_zone(config._time_code))
    origin = Origin.of(start) if start.year > 1900 else Origin()
    if rates.all():  # Each rate holds up to its last sample.
        steps = np.repeat(1 / rates, np.diff(ends, prepend=0).astype(int))
        seconds = steps.cumsum() - steps[0]
    if (rates.all() and not np.ptp(rates)) or options.ignore_times:
        clock = settle(
            options, len(seconds), [StatedRate(rate, None) for rate in rates], origin=origin
        )
    else:
        times = Times(seconds, 1.0, origin, "its times", lambda row: f"sample {row + 1}", False)
        clock = settle(options, len(seconds), times=times)
    samples = np.stack([_values(record, k)[clock.rows] for k in chosen])
    channels = [record.cfg.analog_channels[k] for k in chosen]
    units = dict.fromkeys(
        c.uu + (", on the secondary side" if c.pors.upper() == "S" else "") for c in channels
    )
    notes.append(f"its values are in {'; '.join(units)}")
    names = [each.name for each in channels]
    return Source(clock, lambda: [samples], npz_writer(clock), ".npz", notes=notes, names=names)
