"""One recording with a gap, in every format that can hold one: each flag means the same in all."""

import datetime
import json
from pathlib import Path

import av
import edfio
import h5py
import nptdms
import numpy as np
import obspy
import openpyxl
import pymseed
import pytest
import wfdb

from torch_hosst.io import ReadOptions, read_recording

RATE, WHEN = 100, datetime.datetime(2024, 3, 5, 10, 0, 0)
T = np.arange(1000) / RATE
X = np.round(0.5 * np.sin(2 * np.pi * np.outer([3, 7], T) + 1), 4)
KEPT = np.r_[0:400, 600:1000]
PARTS = [(0, X[:, :400]), (6, X[:, 600:])]
DATES = np.datetime64(WHEN) + KEPT * np.timedelta64(10, "ms")


def after(seconds):
    return WHEN + datetime.timedelta(seconds=seconds)


def text(path):
    rows = (f"{date},{a},{b}\n" for date, a, b in zip(DATES, *X[:, KEPT], strict=True))
    Path(path).write_text("time,a,b\n" + "".join(rows))


def workbook(path):
    book = openpyxl.Workbook()
    for row in [("time", "a", "b"), *zip(DATES.tolist(), *X[:, KEPT], strict=True)]:
        book.active.append(row)
    book.save(path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["x"], file["time"] = X[:, KEPT], 10 * KEPT
        file["time"].attrs["units"] = f"milliseconds since {WHEN}"


def tdms(path):
    columns = {"time": DATES, "a": X[0, KEPT], "b": X[1, KEPT]}
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject("rig", *each) for each in columns.items()])


def lvm(path):
    lines = [
        "LabVIEW Measurement\t",
        "Decimal_Separator\t,",
        "X_Columns\tNo",
        "***End_of_Header***",
    ]
    for start, part in PARTS:
        tags = {
            "Date": "2024/03/05",
            "Time": f"10:00:0{start},0000000",
            "X0": 0,
            "Delta_X": "0,010000",
        }
        lines += ["\t", "Channels\t2\t\t", *(f"{tag}\t{v}\t{v}\t" for tag, v in tags.items())]
        lines += ["***End_of_Header***\t\t\t", "X_Value\ta\tb\tComment"]
        lines += [f"\t{a}\t{b}".replace(".", ",") for a, b in part.T]
    Path(path).write_text("\r\n".join(lines))


def edf(path):
    whole, one = (edfio.Bdf, edfio.BdfSignal) if "bdf" in path else (edfio.Edf, edfio.EdfSignal)
    signals = [one(row, RATE, label=name) for row, name in zip(X[:, KEPT], "ab", strict=True)]
    recording = edfio.Recording(startdate=WHEN.date())
    data = whole(signals, recording=recording, starttime=WHEN.time(), annotations=()).to_bytes()
    for second in (7, 6, 5, 4):
        data = data.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 2))
    Path(path).write_bytes(data.replace(b"DF+C", b"DF+D"))


def miniseed_2(path):
    header = {"sampling_rate": RATE, "station": "ABC"}
    traces = [
        obspy.Trace(row.copy(), header | {"channel": name, "starttime": after(start)})
        for start, part in PARTS
        for row, name in zip(part, ("HHE", "HHN"), strict=True)
    ]
    obspy.Stream(traces).write(path, "MSEED", reclen=512)


def miniseed_3(path):
    traces = pymseed.MS3TraceList()
    for start, part in PARTS:
        for row, name in zip(part, "EN", strict=True):
            when = after(start).isoformat() + "Z"
            traces.add_data(f"FDSN:XX_ABC__H_H_{name}", row.copy(), "d", RATE, starttime_str=when)
    traces.to_file(path, encoding=pymseed.DataEncoding.FLOAT64, format_version=3)


def sigmf(path):
    X[:, KEPT].T.astype("<f4").tofile(path.replace("meta", "data"))
    captures = [
        {"core:sample_start": row, "core:datetime": after(start).isoformat() + ".000Z"}
        for row, start in ((0, 0), (400, 6))
    ]
    fields = {"datatype": "rf32_le", "sample_rate": RATE, "num_channels": 2, "version": "1.2.0"}
    about = {"global": {f"core:{k}": v for k, v in fields.items()}, "captures": captures}
    Path(path).write_text(json.dumps(about | {"annotations": []}))


def physionet(path):
    for start, part in PARTS:
        wfdb.wrsamp(f"x{start}", RATE, ["mV", "mV"], ["a", "b"], part.T.copy(), fmt=["16", "16"])
    Path("x_layout.hea").write_text(
        "x_layout 2 100 0\n~ 0 1/mV 16 0 0 0 0 a\n~ 0 1/mV 16 0 0 0 0 b\n"
    )
    Path(path).write_text("x/4 2 100 1000 10:00:00 05/03/2024\nx_layout 0\nx0 400\n~ 200\nx6 400\n")


def matroska(path):
    with av.open(path, "w") as container:
        streams = [container.add_stream("pcm_f32le", RATE, layout="mono") for _ in X]
        for at in KEPT[::10]:
            for stream, row in zip(streams, X, strict=True):
                frame = av.AudioFrame.from_ndarray(
                    row[None, at : at + 10].astype("f4"), "flt", "mono"
                )
                frame.sample_rate, frame.pts = RATE, at
                container.mux(stream.encode(frame))


WRITERS = {
    "x.csv": (text, "b"),
    "x.xlsx": (workbook, "b"),
    "x.npz": (lambda path: np.savez(path, x=X[:, KEPT], when=DATES), "2"),
    "x.h5": (hdf5, "2"),
    "x.tdms": (tdms, "b"),
    "x.lvm": (lvm, "b"),
    "x.edf": (edf, "b"),
    "x.bdf": (edf, "b"),
    "x.mseed": (miniseed_2, "HHN"),
    "x.ms3": (miniseed_3, "HHN"),
    "x.sigmf-meta": (sigmf, "2"),
    "x.hea": (physionet, "b"),
    "x.mka": (matroska, "track 2"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_flag_means_the_same(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write, second = WRITERS[name]
    write(name)

    def read(wanted, start, /, **options):
        found = read_recording(name, ReadOptions(**{"column": "all"} | options))
        assert found.sample_rate == options.get("sample_rate", RATE)
        np.testing.assert_allclose(found.samples(), wanted, atol=1e-4)
        if start is not None and name == "x.mka":  # It has no dates.
            assert found.start == pytest.approx(start)
        elif start is not None:
            assert found.date == after(start).replace(tzinfo=datetime.UTC)
        return " ".join(found.notes)

    for part in ({}, {"start": 3, "duration": 4}):
        with pytest.raises(ValueError, match=r"there is a gap.*--interpolate.*--ignore-times"):
            read(X, 0, **part)
    filled = np.array([np.interp(T, T[KEPT], row[KEPT]) for row in X])
    assert read(filled, 0, interpolate=True)
    read(filled[:, 300:700], 3, start=3, duration=4, interpolate=True)
    read(filled[:, ::2], 0, interpolate=True, sample_rate=50)
    read(X[:, KEPT], None, ignore_times=True, sample_rate=RATE)
    read(X[:, KEPT[350:450]], None, ignore_times=True, sample_rate=RATE, start=3.5, duration=1)
    read(X[:, 100:300], 1, start=1, duration=2)
    read(X[:, 300:400], 3, start=3, duration=2)
    read(X[1:, 700:], 7, start=7, column=second)
    assert "lies in a gap" in read(X[:, 600:700], 6, start=4.5, duration=1)
    if name != "x.mka":
        read(X[:, 700:850], 7, start="2024-03-05T10:00:07", duration=1.5)
        read(X[:, 800:], 8, start="10:00:08")
    with pytest.raises(ValueError, match="outside the recording"):
        read(X, 0, start=11)
