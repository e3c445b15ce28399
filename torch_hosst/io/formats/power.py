"""COMTRADE, the records of power systems, through comtrade."""

import os
import re
import warnings
from pathlib import Path

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import StatedRate, Times, settle
from torch_hosst.io.formats.arrays import npz_writer
from torch_hosst.io.formats.text.rows import encoding_of
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as
from torch_hosst.io.table import choose_named

SUFFIXES = (".cfg", ".cff")


def config_of(path: Path) -> Path | None:
    """The .cfg file that explains these samples, if they are a record's."""
    config = path.with_suffix(".CFG" if path.suffix.isupper() else ".cfg")
    if path.suffix.lower() != ".dat" or not config.is_file():
        return None
    lines = config.read_bytes().upper().splitlines()
    return config if len(lines) > 1 and b"A," in lines[1] and b"D" in lines[1] else None


def read_comtrade(path: Path, options: ReadOptions) -> Source:
    comtrade = require("comtrade", "comtrade", "reading COMTRADE")
    with reading_as("COMTRADE"), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True)
        config = config_of(path) or path
        text = re.split(rb"(?i)--- *file type: *DAT", config.read_bytes())[0]  # A .cff goes on.
        unused = {"hdr_file": os.devnull, "inf_file": os.devnull}
        record.load(str(config), encoding=options.encoding or encoding_of(text), **unused)
    if not record.analog_count:
        raise ValueError("the record has no analog channel")
    chosen = choose_named([[name] for name in record.analog_channel_ids], options)
    seconds, notes = np.asarray(record.time), [f"comtrade warns: {each.message}" for each in said]
    if len(seconds) > 1 and seconds[-1] == 0:  # The library leaves zeros where the file ends.
        raise ValueError(f"it has {seconds.argmax() + 1:,} of its {len(seconds):,} samples")
    rates, ends = np.array(record.cfg.sample_rates).T
    origin = Origin.of(record.start_timestamp) if record.start_timestamp.year > 1900 else Origin()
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
    samples = np.stack([np.asarray(record.analog[k], np.float64)[clock.rows] for k in chosen])
    channels = [record.cfg.analog_channels[k] for k in chosen]
    units = dict.fromkeys(
        c.uu + (", on the secondary side" if c.pors.upper() == "S" else "") for c in channels
    )
    notes.append(f"its values are in {'; '.join(units)}")
    names = [each.name for each in channels]
    return Source(clock, lambda: [samples], npz_writer(clock), ".npz", notes=notes, names=names)
