"""Headers and clocks that a library would misread, and the formats of test rigs and power grids."""

import datetime
import sqlite3
from pathlib import Path

import av
import nptdms
import numpy as np
import openpyxl
import pymseed
import pytest
import pyuff
import scipy.io
import wfdb

from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.formats import physionet

WAVE = np.sin(0.3 * np.arange(1200))
COUNTS = (100 * WAVE).round().astype("<i2")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return read_recording(path, ReadOptions(**options))


def holds(recording, samples, rate, tolerance=1e-5):
    np.testing.assert_allclose(recording.samples()[0], samples, atol=tolerance)
    assert recording.sample_rate == rate


def record(first="a 1 100 1200", scale="100/mV", name="II"):
    Path("a.hea").write_text(f"{first}\na.dat 16 {scale} 16 5 0 0 0 {name}\n", "utf-8")
    (COUNTS + 5).tofile("a.dat")
    return "a.hea"


def test_wfdb_differences_from_any_sample(monkeypatch):
    monkeypatch.setattr(physionet, "_BLOCK", 500)
    lines = [f"a.dat 8 100/mV 8 0 0 0 0 {name}" for name in "xy"]
    Path("a.hea").write_text("\n".join(["a 2 100 1200", *lines]))
    np.diff(np.c_[COUNTS, -COUNTS], axis=0, prepend=0).astype("i1").tofile("a.dat")
    holds(read("a.hea", column="x"), COUNTS / 100, 100)
    holds(read("a.hea", column="y", start=7.0, duration=2), -COUNTS[700:900] / 100, 100)


@pytest.mark.parametrize("scale", ["100/\u00b5V", "100/\u00b0C", "100(5)/a.u."])
def test_wfdb_units_and_names_are_as_written(scale):
    recording = read(record(scale=scale, name="D\u00e9rivation 2"), column="D\u00e9rivation 2")
    holds(recording, COUNTS / 100, 100)
    assert recording.notes == (f"its values are in {scale.partition('/')[2]}",)


@pytest.mark.parametrize(
    "change",
    [
        {"first": "a 1 1e3 1200"},
        {"first": "a 1 62,5 1200"},
        {"scale": "100,5/mV"},
        {"scale": "1E2/mV"},
        {"scale": "100/a.u."},
    ],
    ids=str,
)
def test_wfdb_fields_that_would_be_misread_are_refused(change):
    with pytest.raises(ValueError, match="wfdb would misread"):
        read(record(**change))


def test_wfdb_without_a_length():
    holds(read(record("a 1 100"), start=1.0, duration=2), COUNTS[100:300] / 100, 100)


def test_start_counts_from_the_records_start_whatever_the_channel():
    for name, labels in (("s1", ["x"]), ("s2", ["x", "y"])):
        signal = np.c_[WAVE, -WAVE][:, : len(labels)]
        wfdb.wrsamp(name, 100, ["mV"] * len(labels), labels, signal, fmt=["16"] * len(labels))
    Path("lay.hea").write_text("lay 2 100 0\n~ 0 1/mV 16 0 0 0 0 x\n~ 0 1/mV 16 0 0 0 0 y\n")
    Path("m.hea").write_text("m/3 2 100 2400\nlay 0\ns1 1200\ns2 1200\n")
    for name, sign in (("x", 1), ("y", -1)):
        recording = read("m.hea", column=name, start=15.0, duration=2)
        holds(recording, sign * WAVE[300:500], 100, 1e-4)
        assert recording.start == 15
    early = read("m.hea", column="y", start=11.0, duration=2)
    holds(early, -WAVE[:100], 100, 1e-4)
    assert any("lies in a gap" in note for note in early.notes)


def tdms(*segments):
    with nptdms.TdmsWriter("a.tdms") as writer:
        for channels in segments:
            writer.write_segment([nptdms.ChannelObject("rig", *each) for each in channels])
    return "a.tdms"


@pytest.mark.parametrize("name", ["T", "Time of flight"])
def test_a_tdms_waveform_keeps_its_own_clock(name):
    step, rising = {"wf_increment": 0.002}, np.linspace(20, 23, 1200)
    path = tdms([(name, rising, step), ("force", WAVE, step)])
    holds(read(path, column="force"), WAVE, 500)
    holds(read(path, column=name), rising, 500)
    default = {"wf_increment": 1.0}
    holds(read(tdms([("Time", np.arange(1200) / 50, default), ("force", WAVE, default)])), WAVE, 50)


def test_a_tdms_increment_that_changes_is_refused():
    path = tdms(*([("force", WAVE, {"wf_increment": step})] for step in (0.002, 0.001)))
    with pytest.raises(ValueError, match="wf_increment of force changes between segments"):
        read(path)
    holds(read(path, ignore_times=True, sample_rate=10), np.tile(WAVE, 2), 10)


def lvm(starts, count=600, step="0.001000", with_x=False, date="2024/03/05"):
    lines = ["LabVIEW Measurement\t", "Decimal_Separator\t.", "***End_of_Header***"]
    for start in starts:
        lines += [f"Samples\t{count}", f"Date\t{date}", "Time\t10:00:00", f"X0\t{start:.6f}"]
        lines += [f"Delta_X\t{step}", "***End_of_Header***", "X_Value\tforce\tComment"]
        for k, value in enumerate(np.resize(WAVE, count)):
            lines.append(f"{start + k * float(step):.6f}" * with_x + f"\t{value:.6f}")
    Path("a.lvm").write_text("\n".join([*lines, ""]))
    return Path("a.lvm")


@pytest.mark.parametrize("starts", [(0, 10.004), (0, 10.004, 20.008), (0, 10, 20.004)], ids=str)
def test_a_short_gap_between_lvm_segments_is_named(starts):
    with pytest.raises(ValueError, match=r"a gap of 0\.004 s"):
        read(lvm(starts, 10000))


def test_a_rounded_lvm_step_is_no_gap_and_hides_none():
    assert read(lvm((0, 4, 8), 10240, "0.000391")).length == 30720
    with pytest.raises(ValueError, match=r"a gap of 0\.00[34]"):
        read(lvm((0, 4, 8, 12.004), 10240, "0.000391"))


@pytest.mark.parametrize("lost", [2, 5, 8])
@pytest.mark.parametrize("kind", ["lvm", "csv"])
def test_a_file_cut_in_mid_number(kind, lost):
    path = lvm([0]) if kind == "lvm" else Path("a.csv")
    if kind == "csv":
        np.savetxt(path, np.c_[np.arange(600) / 1000, WAVE[:600]], "%.6f", ",", newline="\n")
    whole = path.read_bytes().rstrip()
    path.write_bytes(whole)
    holds(read(path), WAVE[:600], 1000)
    path.write_bytes(whole[: 1 - lost])
    holds(recording := read(path), WAVE[:599], 1000)
    assert any("cut in mid-number" in note for note in recording.notes)


@pytest.mark.parametrize("date", ["2024/03/05", ""])
@pytest.mark.parametrize("with_x", [False, True])
def test_absolute_lvm_times_count_from_1904(with_x, date):
    when = datetime.datetime(2024, 3, 5, 10, tzinfo=datetime.UTC)
    x = (when - when.replace(1904, 1, 1, 0)).total_seconds()
    holds(
        recording := read(lvm((x, x + 0.6), with_x=with_x, date=date)), np.tile(WAVE[:600], 2), 1000
    )
    assert recording.date == when


def uff(path, binary=0, func_type=1, count=1):
    fields = {"func_type": func_type, "rsp_node": 1, "rsp_dir": 3, "ref_node": 0, "ref_dir": 0}
    fields |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "ordinate_spec_data_type": 12}
    fields |= {"orddenom_spec_data_type": 0, "x": np.arange(1200) / 3000, "binary": binary}
    sets = [pyuff.prepare_58(id1=f"a{k}", data=k * WAVE, **fields) for k in range(1, count + 1)]
    pyuff.UFF(path).write_sets(sets, "add")
    return path


@pytest.mark.parametrize(("name", "binary"), [("a.uff", 0), ("a.unv", 1), ("a.txt", 0), ("a", 1)])
def test_uff_under_any_name(name, binary):
    holds(read(uff(name, binary)), WAVE, 3000)


def test_uff_channels_and_spectra():
    holds(read(uff("a.uff", count=2), column="a2"), 2 * WAVE, 3000)
    with pytest.raises(ValueError, match="spectra and geometry are not read"):
        read(uff("b.uff", func_type=4))


def comtrade(kind, rates="1\n4800,1200", rows=1200):
    channels = [
        f"{k},{name},A,BUS,kV,0.01,1,0,-32767,32767,1,1,P" for k, name in ((1, "VA"), (2, "VB"))
    ]
    dates = ["05/03/2024,10:00:00.000000"] * 2
    Path("a.cfg").write_text(
        "\n".join(["Made,1,1999", "2,2A,0D", *channels, "50", rates, *dates, kind, "1\n"])
    )
    table = np.rec.fromarrays(
        [np.arange(1, 1201), np.arange(1200) * 250, COUNTS, -COUNTS], formats="<u4,<u4,<i2,<i2"
    )
    table[:rows].tofile("a.dat") if kind == "BINARY" else np.savetxt(
        "a.dat", table[:rows], "%d", ","
    )


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_comtrade(kind):
    comtrade(kind)
    for name in ("a.cfg", "a.dat"):
        holds(recording := read(name, column="VB"), 1 - COUNTS / 100, 4800)
        assert recording.date.date() == datetime.date(2024, 3, 5)
    comtrade(kind, "0\n0,1200")
    holds(read("a.cfg", column="VA"), 1 + COUNTS / 100, 4000)
    comtrade(kind, "2\n4800,600\n1200,1200")
    with pytest.raises(ValueError, match="--interpolate"):
        read("a.cfg", column="VA")
    comtrade(kind, rows=700)
    with pytest.raises(ValueError, match="700 of its 1,200 samples"):
        read("a.cfg", column="VA")


def test_the_real_cases(data):
    housing, feeder = read(data / "cases/housing.uff"), read(data / "cases/feeder.cfg", column="VA")
    for recording, length, hertz in ((housing, 8192, 440), (feeder, 4800, 50)):
        line = np.abs(np.fft.rfft(recording.samples()[0])).argmax() * recording.sample_rate / length
        assert recording.length == length and line == pytest.approx(hertz, abs=1)
    assert feeder.samples().max() == pytest.approx(9, 0.01)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("SamplingFrequencyHz", 2e3),
        ("SampleRatekHz", 2),
        ("sampling_rate_in_Hz", 2e3),
        ("fsHz", 2e3),
        ("SamplesPerSecond", 2e3),
        ("samples_per_sec", 2e3),
        ("SamplingIntervalMs", 0.5),
        ("sample_period_us", 500),
    ],
)
def test_a_rates_name_may_end_in_its_unit(name, value):
    scipy.io.savemat("a.mat", {"signal": WAVE, name: value})
    holds(read("a.mat"), WAVE, 2000)


@pytest.mark.parametrize(
    "units", [("-", "V"), ("-", "-"), (None, "V"), ("[-]", "[V]"), ("UTC", "1")], ids=str
)
@pytest.mark.parametrize("step", [1, 86400])
def test_a_workbook_with_dates_under_a_row_of_units(units, step):
    book, first = openpyxl.Workbook(), datetime.datetime(2024, 3, 5)
    rows = [(first + datetime.timedelta(seconds=k * step), value) for k, value in enumerate(WAVE)]
    for row in (("Date", "level"), units, *rows):
        book.active.append(row)
    book.save("a.xlsx")
    holds(read("a.xlsx", column="level"), WAVE, pytest.approx(1 / step))


@pytest.mark.parametrize("name", ["a.db", "a.dat", "a.sqlite"])
def test_a_database_is_named_with_the_way_round(name):
    with sqlite3.connect(name) as base:
        base.execute("create table t (x real)")
        base.executemany("insert into t values (?)", WAVE[:, None].tolist())
    base.close()
    with pytest.raises(ValueError, match=r"an SQLite database.*numpy\.savez") as caught:
        read(name)
    assert "encoding" not in str(caught.value)


def test_a_tag_in_another_encoding_and_a_start_as_a_time():
    with av.open("a.m4a", "w") as container:
        container.metadata["title"], stream = (
            "caf#",
            container.add_stream("aac", 8000, layout="mono"),
        )
        frame = av.AudioFrame.from_ndarray(
            np.resize(WAVE, (1, 64000)).astype("f") / 2, "flt", "mono"
        )
        frame.sample_rate = 8000
        container.mux([*stream.encode(frame), *stream.encode(None)])
    whole = read("a.m4a").samples()[0]
    Path("a.m4a").write_bytes(Path("a.m4a").read_bytes().replace(b"caf#", b"caf\xe9"))
    holds(read("a.m4a", start="00:00:05", duration=1), whole[40000:48000], 8000)


def test_miniseed_is_opened_by_python(monkeypatch):
    traces, path = pymseed.MS3TraceList(), Path("Stra\u00dfe.mseed")
    traces.add_data("FDSN:XX_A__B_H_Z", WAVE, "d", 100.0, starttime=17 * 10**17)
    path.write_bytes(b"".join(traces.generate(encoding=pymseed.DataEncoding.FLOAT64)))
    for name in ("add_file", "to_file"):
        monkeypatch.delattr(pymseed.MS3TraceList, name)
    read(path).write(copy := path.with_stem("Gr\u00f6\u00dfe"), -WAVE[None])
    holds(read(copy), -WAVE, 100)


def one_channel(year, values, name="VA", kind="ASCII", code="0,0"):
    """A record's configuration and samples."""
    is_old = year == "1991"
    lines = [
        "Made,1" + f",{year}" * (not is_old),
        "1,1A,0D",
        f"1,{name},A,BUS,kV,0.01,0,0,-99999,99999" + ",1,1,P" * (not is_old),
        *["50", "1", f"1000,{len(values)}"],
        *["03/03/24,10:00:00.000000" if is_old else "03/03/2024,10:00:00.000000"] * 2,
        kind,
        *["1"] * (not is_old),
        *[code, "0,0"] * (year == "2013"),
    ]
    steps = np.arange(len(values))
    if kind == "ASCII":
        samples = "\r\n".join(f"{k + 1},{1000 * k},{v}" for k, v in enumerate(values)).encode()
    else:
        table = np.rec.fromarrays([steps + 1, 1000 * steps, values], formats="<u4,<u4,<f4")
        samples = table.tobytes()
    return "\r\n".join([*lines, ""]).encode(), samples


def as_pair(parts, names=("a.cfg", "a.dat")):
    for name, part in zip(names, parts, strict=True):
        Path(name).write_bytes(part)
    return names[0]


@pytest.mark.parametrize(
    ("year", "mark", "kind"),
    [
        ("1991", "999999", "ASCII"),
        ("1999", " 99999", "ASCII"),
        ("1999", "99999", "ASCII"),
        ("2013", "", "ASCII"),
        ("2013", -3.4028235e38, "FLOAT32"),
    ],
)
def test_comtrades_marks_for_a_missing_value(year, mark, kind):
    values = list(range(100))
    values[40] = mark
    path = as_pair(one_channel(year, values, kind=kind))
    with pytest.raises(ValueError, match="--interpolate"):
        read(path).samples()
    holds(read(path, interpolate=True), np.arange(100) / 100, 1000)


def test_comtrade_of_2013_in_either_form():
    values, name = [99999, *range(99)], "Spannung L1 \u00fc\u0416"
    config, samples = parts = one_channel("2013", values, name, code="-5h30,-5h30")
    whole = [b"--- file type: CFG ---\r\n", config, b"--- file type: DAT ASCII ---\r\n", samples]
    Path("b.cff").write_bytes(b"".join(whole))
    for path in (as_pair(parts, ("H.CFG", "H.dat")), "H.dat", "b.cff"):
        holds(recording := read(path, column=name), np.array(values) / 100, 1000, 1e-3)
        assert recording.date == datetime.datetime(2024, 3, 3, 15, 30, tzinfo=datetime.UTC)


def test_uff_that_is_cut_short_or_filled_up():
    whole = Path(uff("a.uff", count=2)).read_bytes()
    Path("a.uff").write_bytes(whole[:-3000])
    holds(read("a.uff", column="a1"), WAVE, 3000)
    with pytest.raises(ValueError, match="ends in the middle of a2"):
        read("a.uff", column="a2").samples()
    with pytest.raises(ValueError, match="a2"):
        read("a.uff")
    text = Path(uff("b.uff")).read_text()
    last = text.splitlines()[-2]
    filled = text.replace(last, last[:-20] + f"{0:20.11e}").replace("      1200 ", "      1199 ")
    Path("b.uff").write_text(filled.replace("3.33333e-04", "1.95310e-05"))
    holds(read("b.uff"), WAVE[:1199], 51200)


def test_wfdb_with_a_header_in_json():
    wfdb.write_record(
        "b", wfdb.read_record(Path(record()).stem, layout="uniform"), header_encoding="json"
    )
    assert Path("b.hea").read_text().startswith("{")
    holds(read("b.hea", column="II"), COUNTS / 100, 100)


@pytest.mark.parametrize("mark", ["OVER", "<0.01", "(0.757)"])
def test_a_column_that_is_half_marks_is_not_passed_over(mark):
    rows = [f"{k / 100},{mark if k % 5 < 3 else v},{-v}" for k, v in enumerate(WAVE)]
    Path("a.csv").write_text("\n".join(["time,x,y", *rows]))
    with pytest.raises(ValueError, match=r"\bx\b"):
        read("a.csv").samples()
    holds(read("a.csv", column="y"), -WAVE, 100)


def test_the_largest_of_many_arrays_is_named():
    scipy.io.savemat("a.mat", {f"a{k}": WAVE[: 600 + k] for k in range(12)} | {"sound": WAVE})
    with pytest.raises(ValueError, match="sound"):
        read("a.mat", sample_rate=100)
