"""miniSEED and SAC, through ObsPy."""

import glob
import re
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import MOST_GROWTH, Stated, settle
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as
from torch_hosst.io.table import choose_named, common_rate

SUFFIXES = (".mseed", ".miniseed", ".ms", ".msd", ".seed", ".sac")
_NAMES = ("network", "station", "location", "channel")


def is_miniseed(path: Path) -> bool:
    """Archives name these files by station and day, with no suffix to go by."""
    with path.open("rb") as file:
        return (
            re.fullmatch(rb"(?s)[0-9 \0]{6}[DRQM][ \0].{12}(\x07.|.\x07)", file.read(22))
            is not None
        )


def _on_clock(traces: list[Any], begin: Any, rate: float, length: int) -> np.ndarray:
    """One channel's traces in their places. Gaps, and overlaps that disagree, are missing."""
    samples, seen = np.full(length, np.nan), np.zeros(length, bool)
    for trace in traces:
        at = round((trace.stats.starttime - begin) * rate)
        values = trace.data[max(0, -at) : max(0, length - at)]
        here = slice(max(0, at), max(0, at) + len(values))
        samples[here] = np.where(seen[here] & (samples[here] != values), np.nan, values)
        seen[here] = True
    return samples


def read_seismic(path: Path, options: ReadOptions) -> Source:
    obspy = require("obspy", "seismic", "reading miniSEED and SAC")
    form = "SAC" if path.suffix.lower() == ".sac" else "MSEED"

    def read(**settings: Any) -> list[Any]:
        with reading_as("SAC" if form == "SAC" else "miniSEED"):
            name = glob.escape(str(path.absolute()))
            stream = obspy.read(name, form, check_compression=False, **settings)
        return [trace for trace in stream if trace.stats.sampling_rate > 0 and trace.stats.npts]

    channels: dict[str, list[Any]] = {}
    for trace in read(headonly=True):
        channels.setdefault(trace.id, []).append(trace.stats)
    if not channels:
        raise ValueError("the file holds no samples")
    titles = [(name, name.rpartition(".")[2]) for name in channels]
    chosen = {titles[k][0]: channels[titles[k][0]] for k in choose_named(titles, options)}
    rate = common_rate([(name, s.sampling_rate) for name in chosen for s in chosen[name]])
    firsts = [min(s.starttime for s in stats) for stats in chosen.values()]
    lasts = [max(s.endtime for s in stats) for stats in chosen.values()]
    if min(lasts) < max(firsts):
        raise ValueError("the channels share no stretch of time; choose one with --column")
    notes = []
    if max(max(firsts) - min(firsts), max(lasts) - min(lasts)) * rate > 0.5:
        notes.append("the channels start or end apart, so only the time that they share is taken")
    length = round((min(lasts) - max(firsts)) * rate) + 1
    clock = settle(options, length, [Stated(rate)], origin=max(firsts).timestamp)
    begin, length = max(firsts) + clock.rows.start / rate, clock.rows.stop - clock.rows.start
    traces = read(starttime=begin - 1 / rate, endtime=begin + length / rate)
    if length > MOST_GROWTH * sum(trace.stats.npts for trace in traces):
        raise ValueError("this is nearly all gaps; take a part with --start and --duration")
    samples = np.stack(
        [_on_clock([t for t in traces if t.id == name], begin, rate, length) for name in chosen]
    )

    def write(target: Path, values: np.ndarray) -> None:
        stream = obspy.Stream()
        for row, stats in zip(values, chosen.values(), strict=True):
            header = {name: stats[0][name] for name in _NAMES}
            header |= {"sampling_rate": clock.rate, "starttime": obspy.UTCDateTime(clock.start)}
            stream += obspy.Trace(np.ascontiguousarray(row), header)
        with target.open("wb") as file:
            stream.write(file, form)

    def where(row: int) -> str:
        return f"a gap or overlap at {row / rate:g} s"

    return Source(clock, lambda: [samples], write, notes=notes, where=where)
