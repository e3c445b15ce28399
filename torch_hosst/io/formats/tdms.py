"""LabVIEW's TDMS files, through npTDMS."""

import collections
import contextlib
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import StatedRate, same_rate, settle
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, as_floats, reading_as
from torch_hosst.io.table import Column, choose_columns, choose_key, dates_column, is_time_name
from torch_hosst.io.tracks import Stretch, Track, line_up
from torch_hosst.io.units import rate_of_step, seconds_in

SUFFIXES = (".tdms",)
_NO_DATE = np.datetime64("1904-01-02")  # LabVIEW's zero is the day before.


@contextlib.contextmanager
def _complaints(found: list[str]) -> Iterator[None]:
    """npTDMS only logs that a file is cut short, or that it left values unscaled."""

    def keep(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] if record.levelno >= logging.WARNING else [])
        return False

    loggers = [
        logging.getLogger(f"nptdms.{name}") for name in ("reader", "scaling", "tdms_segment")
    ]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        with reading_as("TDMS"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def _rate(channel: Any) -> float:
    """A step in another unit than one of time, as in a spectrum, gives none."""
    unit = seconds_in(str(channel.properties.get("wf_xunit_string") or "s")) or 0
    return rate_of_step(float(channel.properties.get("wf_increment", 0)) * unit)


def _start(channel: Any) -> tuple[float, float]:
    """Its date, in seconds since 1970 or 0, and the seconds from that to its first sample."""
    date, unit = channel.properties.get("wf_start_time"), channel.properties.get("wf_xunit_string")
    has_date = isinstance(date, np.datetime64) and date > _NO_DATE
    seconds = float(np.datetime64(date, "us").astype(np.int64)) / 1e6 if has_date else 0.0
    return seconds, float(channel.properties.get("wf_start_offset", 0)) * (
        seconds_in(str(unit or "s")) or 0
    )


def _increments(nptdms: Any, path: Path) -> dict[str, set[float]]:
    """All that each channel has in any segment. npTDMS's public reader keeps only the last."""
    found: dict[str, set[float]] = collections.defaultdict(set)

    class Reader(nptdms.reader.TdmsReader):
        def _update_object_properties(self, objects: Any, *others: Any) -> None:
            for name, properties in (objects or {}).items():
                found[name] |= {value for key, value in properties if key == "wf_increment"}

    with _complaints([]), path.open("rb") as raw:
        Reader(raw).read_metadata()
    return found


def read_tdms(path: Path, options: ReadOptions) -> Source:
    nptdms, said = require("nptdms", "tdms", "reading TDMS"), list[str]()
    with _complaints(said), path.open("rb") as raw:
        groups = {g.name: g.channels() for g in nptdms.TdmsFile.read_metadata(raw).groups()}
        groups = {
            name: [c for c in members if len(c) and c.dtype.kind in "iufcM"]
            for name, members in groups.items()
        }
    if not (groups := {name: members for name, members in groups.items() if members}):
        raise ValueError("the file holds no channel of numbers")

    def load(channel: Any, rows: slice) -> np.ndarray:
        with _complaints(said), path.open("rb") as raw, nptdms.TdmsFile.open(raw) as file:
            values = file[channel.group_name][channel.name][rows]
        return values if values.dtype.kind == "M" else as_floats(values)

    def is_clock(channel: Any) -> bool:
        if channel.dtype.kind == "M" or channel.name == options.time_column:
            return True
        if not is_time_name(channel.name) or not (rate := _rate(channel)):
            return is_time_name(channel.name)
        # It is a waveform, unless it counts that very time or its increment is LabVIEW's default.
        steps = np.diff(load(channel, slice(1000)).real)
        return bool(np.allclose(steps * rate, 1, 1e-3) or (rate == 1 and (steps > 0).all()))

    def described(channel: Any, first: float) -> Track:
        date, offset = _start(channel)
        return Track(
            [
                [
                    f"{channel.group_name}/{channel.name}" if len(groups) > 1 else channel.name,
                    channel.name,
                ]
            ],
            _rate(channel),
            lambda: [Stretch((date and date - first) + offset, len(channel))],
            lambda rows, _: [load(channel, rows)[None]],
            channel.group_name,
        )

    every = [channel for members in groups.values() for channel in members]
    if options.time_column or any(map(is_clock, every)):  # a table, and not waveforms
        every = groups[choose_key(list(groups), options.key, "groups")]
    if options.time_column or any(map(is_clock, every)):
        columns = [
            dates_column(c.name, functools.partial(load, c))
            if c.dtype.kind == "M"
            else Column(
                c.name, functools.partial(load, c), unit=str(c.properties.get("unit_string", ""))
            )
            for c in every
        ]
        wanted, times = choose_columns(columns, options, lambda row: f"sample {row + 1}")
        chosen = [every[columns.index(column)] for column in wanted]
        if len({*map(len, chosen), len(chosen[0] if times is None else times.values)}) > 1:
            raise ValueError("its channels differ in length; see --column and --ignore-times")
        clock = settle(
            options,
            len(chosen[0]),
            [StatedRate(_rate(c), "wf_increment") for c in chosen],
            times=times,
        )
        samples = np.stack([column.load(clock.rows) for column in wanted])
    else:
        first = min((date for date, _ in map(_start, every) if date), default=0.0)
        tracks = [described(c, first) for c in every]
        begins = min(track.stretches()[0].start for track in tracks)
        lined = line_up(tracks, options, Origin.since_1970(first), begins=begins)
        clock, chosen = lined.clock, [every[track] for track, _ in lined.chosen]
        samples, increments = np.concatenate(list(lined.pieces()), 1), _increments(nptdms, path)
        for channel in chosen * (not (options.ignore_times and options.sample_rate)):
            if len(steps := sorted(increments[channel.path])) > 1 and not same_rate(
                steps[0], steps[-1]
            ):
                raise ValueError(
                    f"the wf_increment of {channel.name} changes between segments, from "
                    f"{steps[0]:g} to {steps[-1]:g}; --ignore-times with --sample-rate takes the "
                    "samples as they are"
                )

    def write(target: Path, values: np.ndarray) -> None:
        timing: dict[str, Any] = {
            "wf_increment": 1 / clock.rate,
            "wf_start_offset": clock.start.seconds,
        }
        if clock.start.date:
            date = np.datetime64(round(clock.start.seconds * 1e6), "us")
            timing |= {"wf_start_time": date, "wf_start_offset": 0.0}
        with target.open("wb") as file, nptdms.TdmsWriter(file) as writer:
            for row, channel in zip(values, chosen, strict=True):
                properties = timing | {
                    "unit_string": str(channel.properties.get("unit_string", ""))
                }
                writer.write_segment(
                    [
                        nptdms.ChannelObject(
                            channel.group_name, channel.name, np.ascontiguousarray(row), properties
                        )
                    ]
                )

    return Source(
        clock,
        lambda: [samples],
        write,
        names=[channel.name for channel in chosen],
        notes=[f"npTDMS warns: {each}" for each in dict.fromkeys(said)],
    )
