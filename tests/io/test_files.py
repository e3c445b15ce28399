"""Files as rigs, clinics and radios write them: none is misread in silence."""

import datetime
import io
import json
import os
import subprocess
import sys
import tarfile
import zipfile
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
import scipy.io
import soundfile
import torch
import wfdb
import xlwt
from matplotlib.figure import Figure
from odf import opendocument, table

from torch_hosst import load
from torch_hosst.cli import files, main, transform
from torch_hosst.io import ReadOptions, packed, read_recording
from torch_hosst.io.formats import containers

RATE = 200
T = np.arange(600) / RATE
X = np.round(0.5 * np.sin(2 * np.pi * 23 * T), 6)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)


def read(path, wanted=X, rate=RATE, atol=1e-4, **options):
    """Check the samples and the rate, and return the notes."""
    found = read_recording(path, ReadOptions(**options))
    assert found.sample_rate == pytest.approx(rate, rel=1e-9)
    np.testing.assert_allclose(found.samples(), np.atleast_2d(wanted), atol=atol)
    return " ".join(found.notes)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF"])
def test_sound_past_the_headers_length_is_read(form, subtype):
    def written(count):
        soundfile.write(file := io.BytesIO(), np.c_[X, -X][:count], RATE, subtype, format=form)
        return file.getvalue()

    whole, short = written(600), written(100)
    Path("x.snd").write_bytes(short + whole[len(short) :])
    # libsndfile itself reads W64 to its end.
    assert "counts 100 samples, but all 600" in read("x.snd", [X, -X]) or form == "W64"
    read("x.snd", -X[200:400], start=1, duration=1, column="2")
    Path("x.snd").write_bytes(whole)
    assert not read("x.snd", [X, -X])


@pytest.mark.parametrize("tail", [b"LIST\x08\0\0\0INFOabcd", b"TAG" + b"x" * 125, bytes(999)])
def test_what_follows_a_wavs_sound_is_no_sound(tail):
    soundfile.write("x.wav", X, RATE)
    whole = Path("x.wav").read_bytes()
    Path("x.wav").write_bytes(whole + tail)
    assert not read("x.wav")
    Path("x.wav").write_bytes(whole[:-200])
    assert "another length" in read("x.wav", X[:500])


def test_sound_tracks_are_offered_and_eight_channels_are_read():
    eight = np.outer(np.arange(1, 9) / 8, X).astype("f4")
    with av.open("x.mka", "w") as container:
        streams = [container.add_stream("pcm_f32le", RATE, layout=n) for n in ("mono", "7.1")]
        for stream, samples in zip(streams, (eight[-1:], eight), strict=True):
            frame = av.AudioFrame.from_ndarray(samples.T.reshape(1, -1), "flt", stream.layout.name)
            frame.sample_rate, frame.pts = RATE, 0
            container.mux([*stream.encode(frame), *stream.encode(None)])
    with pytest.raises(ValueError, match=r"1 \(track 1\), 2 \(track 2 channel 1\)"):
        read("x.mka")
    read("x.mka", eight, column="track 2")
    read("x.mka", eight[2], key="2", column="3")


def test_an_edf_with_decimal_commas_keeps_its_scale():
    data = edfio.Edf([edfio.EdfSignal(X, RATE, physical_range=(-1.25, 1.25))]).to_bytes()
    Path("x.edf").write_bytes(data.replace(b"1.25", b"1,25"))
    read("x.edf")
    Path("x.edf").write_bytes(data.replace(b"1.25", b"none"))
    with pytest.raises(ValueError, match="cannot read it as EDF"):
        read("x.edf")


@pytest.mark.parametrize("rate", [128, 48000, 44100, 1 / 0.003, 0.1])
def test_a_sac_rate_is_not_rounded_to_microseconds(rate):
    obspy.Trace(X, {"sampling_rate": rate}).write("x.sac", "SAC")
    read("x.sac", rate=rate)


def test_miniseed_with_measured_rates_repeats_and_many_channels(monkeypatch):
    def trace(values, after, rate=1.0, channel="LHZ"):
        start = obspy.UTCDateTime(2024, 1, 1) + after
        return obspy.Trace(values, {"channel": channel, "sampling_rate": rate, "starttime": start})

    obspy.Stream([trace(X[:300], 0, 0.999996), trace(X[310:], 310, 0.999995)]).write("x.mseed")
    filled = np.r_[X[:299], np.linspace(X[299], X[310], 12), X[311:]]
    assert "measured rates" in read("x.mseed", filled, 1, interpolate=True)
    obspy.Stream([trace(X[:400], 0), trace(X[300:], 300)]).write("x.mseed")
    read("x.mseed", rate=1)
    obspy.Stream([trace(X[:400], 0), trace(X[300:] + 1, 300)]).write("x.mseed")
    with pytest.raises(ValueError, match="overlap"):
        read("x.mseed", rate=1)

    obspy.Stream([trace(X * k, 0, channel=f"LH{k}") for k in range(9)]).write("x.mseed", reclen=512)
    parse, decoded = pymseed.MS3Record.parse, []
    monkeypatch.setattr(
        pymseed.MS3Record, "parse", lambda *a, **k: decoded.append(1) or parse(*a, **k)
    )
    read("x.mseed", 2 * X[:20], 1, column="LH2", duration=20)
    assert len(decoded) == 1
    Path("x.mseed").write_bytes(Path("x.mseed").read_bytes()[:-100])
    assert "not a whole record" in read("x.mseed", X, 1, column="LH1")


def test_sigmf_names_a_retuning_and_writes_archives_that_unpack_apart(no_pictures):
    z = np.exp(2j * np.pi * 23 * T).astype("<c8")
    z.tofile("x.1.sigmf-data")
    captures = [{"core:sample_start": 300 * k, "core:frequency": 1e6 * (k + 1)} for k in (0, 1)]
    about = {"core:datatype": "cf32_le", "core:sample_rate": RATE, "core:version": "1.2.0"}
    meta = {"global": about, "captures": captures, "annotations": []}
    Path("x.1.sigmf-meta").write_text(json.dumps(meta))
    assert "tuning jumps from 1000000 to 2000000" in read("x.1.sigmf-meta", z)
    assert read("x.1.sigmf-meta", z[400:], start=2).endswith("frequency, 2000000 Hz")
    assert main(["decompose", "x.1.sigmf-meta", "--modes=1"]) == 0
    for name in ("x.1_mode1", "x.1_residual"):
        with tarfile.open(f"out/{name}.sigmf") as archive:
            assert f"{name}/{name}.sigmf-data" in archive.getnames()


@pytest.mark.parametrize(
    ("suffix", "kind", "scale", "middle"),
    [
        ("complex", "<f4", 1, 0),
        ("cu8", "u1", 128, 127.5),
        ("cs8", "i1", 128, 0),
        ("cs16", "<i2", 32768, 0),
    ],
)
def test_raw_iq(suffix, kind, scale, middle, no_pictures):
    z = 0.5 * np.exp(-2j * np.pi * 23 * T)
    parts = z.view(float) * scale + middle
    (parts.round() if scale > 1 else parts).astype(kind).tofile(f"x.{suffix}")
    read(f"x.{suffix}", z, atol=max(0.71 / scale * (scale > 1), 1e-6), sample_rate=RATE)
    assert main(["decompose", f"x.{suffix}", "--modes=1", "--sample-rate=200"]) == 0
    read(next(Path("out").glob("x_mode1.*")), z, atol=0.02, sample_rate=RATE)


def test_hdf5_is_unpacked_and_its_fill_is_missing():
    with h5py.File("x.h5", "w") as file:
        file["x"] = np.where(T == 1, -32767, X * 1e4).round().astype("i2")
        file["x"].attrs.update(scale_factor=1e-4, add_offset=20, _FillValue=-32767, fs=RATE, gain=3)
    with pytest.raises(ValueError, match="sample 201 has a missing"):
        read("x.h5")
    assert "gain, which was not applied" in read("x.h5", 20 + X[:200], duration=1)


@pytest.mark.parametrize(
    ("attributes", "variable", "rate"),
    [
        ({}, ("sample_rate", 20, "kHz"), 20_000),
        ({}, ("dt", 5, "ms"), 200),
        ({"fs": 2, "fs_units": "MS/s"}, None, 2e6),
        ({"sample_rate_khz": 8}, None, 8000),
        ({"SamplingRate": "12.5 kHz"}, None, 12_500),
        ({"dt": np.float32(0.004)}, None, 250),
        ({}, ("rate", 3000, "rpm"), None),
    ],
)
def test_a_rate_keeps_its_unit(attributes, variable, rate):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("x", data=X).attrs.update(attributes)
        if variable:
            file.create_dataset(variable[0], data=variable[1]).attrs["units"] = variable[2]
    if rate:
        read("x.h5", rate=rate)
    else:
        with pytest.raises(ValueError, match="give --sample-rate"):
            read("x.h5")


def test_many_channels_of_hdf5_are_read_at_once(monkeypatch):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("x", data=np.tile(X, (80, 1)).T, compression="gzip").attrs["fs"] = RATE
    unpacked, reads = containers._unpacked, []
    monkeypatch.setattr(containers, "_unpacked", lambda *a: reads.append(1) or unpacked(*a))
    read("x.h5", np.tile(X, (80, 1)), column="all")
    assert len(reads) <= 2


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_lvm(x_columns, no_pictures):
    times = [f"{t:.6f}" if x_columns != "No" else "" for t in T]
    cell = (lambda text: [text]) if x_columns == "Multi" else (lambda _: [])
    rows = [["LabVIEW Measurement"], ["Separator", "Comma"], ["X_Columns", x_columns]]
    rows += [["***End_of_Header***"], [], ["Delta_X", "0.005000", *cell(""), "0.005000"]]
    rows += [["***Start_Special***"], ["1", "2"], ["***End_Special***"], ["***End_of_Header***"]]
    rows += [["X_Value", "a", *cell("X_Value"), "b", "Comment"]]
    rows += [
        [t, str(v), *cell(t), str(-v), *["hi"] * int(v == 0)] for t, v in zip(times, X, strict=True)
    ]
    Path("x.lvm").write_text("\n".join(map(",".join, rows)))
    read("x.lvm", [X, -X], column="all")
    assert main(["decompose", "x.lvm", "--modes=1", "--column=b"]) == 0
    read("out/x_mode1.csv", -X, atol=0.01)


def test_wfdb_has_its_own_units_and_rates(no_pictures):
    signals = {
        "e_p_signal": [100 * X, X[::2].copy()],
        "samps_per_frame": [2, 1],
        "fmt": ["16", "16"],
    }
    wfdb.wrsamp(
        "x",
        RATE // 2,
        ["mmHg", "mV"],
        ["ABP", "II"],
        adc_gain=[600, 6e4],
        baseline=[7, 0],
        **signals,
    )
    assert "in mmHg" in read(
        "x.hea", 100 * X[3:204], atol=1e-3, column="ABP", start=0.015, duration=1.005
    )
    read("x.dat", X[::2], 100, column="II")
    with pytest.raises(ValueError, match="rates differ"):
        read("x.hea", column="all")
    assert main(["decompose", "x.hea", "--modes=1", "--column=1"]) == 0
    read("out/x_mode1.npz", 100 * X, atol=1)


def test_tdms_waveforms_are_scaled_dated_and_written_back(no_pictures):
    timing = {
        "wf_increment": 1 / RATE,
        "wf_start_offset": 0.5,
        "wf_start_time": np.datetime64("2024-03-05T10:00"),
    }
    scale = {
        "NI_Scaling_Status": "unscaled",
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Linear",
    }
    scale |= {"NI_Scale[0]_Linear_Slope": 1e-4, "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    odd = timing | scale | {"NI_Scale[0]_Scale_Type": "Novel"}
    with nptdms.TdmsWriter("x.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("one", "odd", X, odd)])
        for part in np.split((X * 1e4).round().astype("i2"), 3):
            writer.write_segment([nptdms.ChannelObject("two", "=probe", part, timing | scale)])
    assert "Unsupported scale" in read("x.tdms", key="one")
    assert main(["decompose", "x.tdms", "--modes=1", "--column=two/=probe", "--start=1"]) == 0
    read("out/x_mode1.tdms", X[200:], atol=0.01)
    assert read_recording("out/x_mode1.tdms").date.isoformat() == "2024-03-05T10:00:01.500000+00:00"
    Path("x.tdms").write_bytes(Path("x.tdms").read_bytes()[:-100])
    assert "npTDMS warns" in read("x.tdms", X[:550], key="two")


def save_sheets(path, sheets):
    if path.endswith("ods"):
        book = opendocument.OpenDocumentSpreadsheet()
        for name, rows in sheets.items():
            book.spreadsheet.addElement(sheet := table.Table(name=name))
            for row in rows:
                sheet.addElement(line := table.TableRow())
                for v in row:
                    kind = (
                        {"valuetype": "string", "stringvalue": v}
                        if isinstance(v, str)
                        else {"valuetype": "float", "value": v}
                    )
                    line.addElement(table.TableCell(**({} if v is None else kind)))
    else:
        book = xlwt.Workbook() if path.endswith("xls") else openpyxl.Workbook(write_only=True)
        for name, rows in sheets.items():
            sheet = book.add_sheet(name) if path.endswith("xls") else book.create_sheet(name)
            for r, row in enumerate(rows):
                for c, value in enumerate(row if path.endswith("xls") else ()):
                    sheet.write(r, c, value)
                if path.endswith("xlsx"):
                    sheet.append(row)
    book.save(path)


@pytest.mark.parametrize("name", ["x.xlsx", "x.xls", "x.ods"])
def test_workbooks_as_people_lay_them_out(name, no_pictures):
    top = [[None], [None, "Run 4,\nsecond try"], [None], [None, "time", "force"], [None, "ms", "N"]]
    run = top + [[None, 5 * k, v] for k, v in enumerate(X.tolist())]
    save_sheets(name, {"Notes": [["mass", 3], ["length", 4]], "Run": run})
    assert "took the sheet Run" in read(name)
    assert main(["decompose", name, "--modes=1"]) == 0
    read("out/x_mode1.csv", atol=0.01)

    holed = [["fs = 200 Hz"], *([None if k == 9 else v] for k, v in enumerate(X.tolist()))]
    save_sheets(name, {"Run": run, "Other": holed})
    with pytest.raises(ValueError, match="sheets Run, Other could each"):
        read(name)
    with pytest.raises(ValueError, match="row 11 has a missing"):
        read(name, key="other")


def test_a_sheets_dates_pass_midnight():
    dates = [
        datetime.datetime(2024, 3, 5, 23, 55) + datetime.timedelta(seconds=k) for k in range(600)
    ]
    for rows in (
        zip(dates, X, strict=True),
        ((d.date(), d.time(), v) for d, v in zip(dates, X, strict=True)),
    ):
        save_sheets("x.xlsx", {"Log": list(rows)})
        read("x.xlsx", X[360:], 1, start="00:01:00")


def test_what_unpacks_beyond_the_limit_is_refused(monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save("corners.xlsx")
    with pytest.raises(ValueError, match="over the limit of 20,000,000 cells"):
        read("corners.xlsx")
    monkeypatch.setattr(packed, "ALWAYS_ALLOWED", 1_000_000)
    zeros = np.zeros(1_000_000)
    np.savez_compressed("x.npz", x=zeros)
    scipy.io.savemat("x.mat", {"x": zeros}, do_compression=True)
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("x", (10**12,), "f8", chunks=(1024,))
    with zipfile.ZipFile("x.ods", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("content.xml", zeros.tobytes())
    for name in ("x.npz", "x.mat", "x.h5", "x.ods"):
        with pytest.raises(ValueError, match=r"would unpack to .* the limit"):
            read(name, sample_rate=1)


@pytest.mark.parametrize("name", ["x.png", "x.json", "x.zip", "x.dat"])
def test_another_kind_of_file_is_called_that(name):
    Path(name).write_bytes(
        b'{"a": "b"}' if "json" in name else b"PK\3\4" * ("zip" in name) + bytes(range(256))
    )
    with pytest.raises(ValueError, match=r"not a kind of file that can be read.*TDMS") as error:
        read(name)
    assert ("--encoding" in str(error.value)) == (name == "x.dat")


def test_a_picture_has_the_recordings_dates_in_their_zone(monkeypatch):
    start = datetime.datetime.fromisoformat("2024-03-05T10:00:00+01:00")
    rows = (f"{(start + datetime.timedelta(seconds=k)).isoformat()},{v}\n" for k, v in enumerate(X))
    Path("x.csv").write_text("".join(rows))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: figures.append(self))
    assert main(["transform", "x.csv", "--start", "2024-03-05T10:02", "--duration", "300"]) == 0
    figures[0].draw_without_rendering()
    axis = figures[0].axes[0].xaxis
    assert "10:04" in [label.get_text() for label in axis.get_ticklabels()]
    assert (axis.get_offset_text().get_text(), axis.label.get_text()) == (
        "2024-03-05",
        "time (UTC+01:00)",
    )
    np.savez("x.npz", x=X, fs=RATE)
    for start, message in (("2024-03-05", "has none that fits"), ("noon", "must be seconds")):
        with pytest.raises(ValueError, match=message):
            read("x.npz", start=start)


def test_one_call_from_python():
    np.savez("x.npz", x=np.c_[X, -X], fs=RATE)
    with pytest.warns(UserWarning, match="took the sample rate from fs"):
        x, rate = load("x.npz", column=2, start=1)
    assert rate == RATE and torch.equal(x, torch.from_numpy(-X[None, 200:]))


def test_a_name_outside_the_code_page_and_a_file_too_large(monkeypatch, no_pictures):
    for name in ("\u6ce2.wav", "large.wav", "last.wav"):
        soundfile.write(name, X, RATE)
    work, console = transform._transform, io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(
        transform,
        "_transform",
        lambda p, *a: torch.empty(2**50) if "large" in p.name else work(p, *a),
    )
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", errors := io.StringIO())
    assert main(["transform", "\u6ce2.wav", "large.wav", "last.wav"]) == 1
    console.seek(0)
    assert "\\u6ce2.wav" in console.read() and sorted(os.listdir("out")) == [
        "last.npz",
        "\u6ce2.npz",
    ]
    assert errors.getvalue().count("\n") == 1 and "not enough memory" in errors.getvalue()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_decompose_heeds_ulimit_before_the_work():
    soundfile.write("x.wav", np.resize(X, 8_000_000), 8000)
    program = """
import resource, sys
from torch_hosst.cli import main
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 1_500_000_000,) * 2)
sys.exit(main(["decompose", "x.wav"]))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1 and "separating 8,000,000 samples needs" in done.stderr
