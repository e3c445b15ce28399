"""Every way of saving a signal gives the same signal, or an error that names the cure."""

import datetime
import re

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile
import torch

from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.formats.text.rows import decode_lines
from torch_hosst.io.mono import mono

RATE = 250
TIMES = np.arange(60) / RATE
VALUES = np.round(np.sin(np.arange(60) * 0.7) * 3, 4)
START = datetime.datetime(2024, 3, 14, 23, 59, 59, 900000)


def rows(form="{t:.3f},{v}"):
    stamps = [START + datetime.timedelta(seconds=t) for t in TIMES]
    return [
        form.format(n=n, t=t, ms=round(1000 * t), v=v, stamp=stamp)
        for n, (t, v, stamp) in enumerate(zip(TIMES, VALUES, stamps, strict=True))
    ]


def commas(lines):
    return [line.replace(".", ",") for line in lines]


def read(tmp_path, lines, encoding="utf-8", end="\n", **options):
    path = tmp_path / "signal.csv"
    path.write_bytes(end.join(lines).encode(encoding))
    return read_recording(path, ReadOptions(**options))


def is_clean(recording):
    assert recording.sample_rate == RATE
    np.testing.assert_allclose(recording.samples(), VALUES[None], atol=1e-12)


LAYOUTS = {
    "bare": rows(),
    "header": ["time,value", *rows()],
    "tabs": ["t\tx", *rows("{t}\t{v}")],
    "aligned spaces": rows("  {t:8.3f}   {v:12.4e}  "),
    "comma and space": rows("{t}, {v}"),
    "semicolons": ["Zeit;Wert", *commas(rows("{t:.3f};{v}"))],
    "tabs with decimal commas": commas(rows("{t:.3f}\t{v}")),
    "spaces with decimal commas": commas(rows("{t:.3f} {v}")),
    "quoted decimal commas": ['"time","value"', *commas(rows('"{t:.3f}","{v}"'))],
    "title and comments": [
        "Lab 3, run 2",
        "",
        "# by hand",
        "time,value",
        *rows()[:9],
        "% here",
        "",
        ",",
        *rows()[9:],
        "",
    ],
    "metadata": ["sep=,", "Gain,20", "time,value", *rows()],
    "trailing delimiter": ["time,value,", *rows("{t},{v},")],
    "milliseconds": ["time (ms),value", *rows("{ms},{v}")],
    "units in a comment": ["# time (ms) strain * 1.e21", *rows("{ms} {v}")],
    "units on a second line": ["time,volts", "(ms),(V)", *rows("{ms},{v}")],
    "dashes for units": ["time,x", "-,-", *rows()],
    "time last": ["value,time_s", *rows("{v},{t}")],
    "index and label": [",time,lead,value", *rows("{n},{t},II,{v}")],
    "unicode minus": [line.replace("-", "\u2212") for line in rows()],
    "iso timestamps": rows("{stamp:%Y-%m-%dT%H:%M:%S.%f}Z,{v}"),
    "date and clock apart": ["date;time;x", *rows("{stamp:%d.%m.%Y;%H:%M:%S.%f};{v}")],
    "timestamps between spaces": rows("{stamp:%Y-%m-%d %H:%M:%S.%f} {v}"),
    "a clock over midnight": rows("{stamp:%H:%M:%S.%f},{v}"),
    "epoch seconds": [f"{1.7e9 + t:.3f},{v}" for t, v in zip(TIMES, VALUES, strict=True)],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_text_layouts(name, tmp_path):
    is_clean(read(tmp_path, LAYOUTS[name]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end, tmp_path):
    is_clean(read(tmp_path, ["Température", "time (ms),µV", *rows("{ms},{v}")], encoding, end))


def test_times_rounded_to_a_third_of_a_step(tmp_path):
    assert read(tmp_path, [f"{n / 360:.3f} {n % 7}" for n in range(3000)]).sample_rate == 360


def changed(lines, row, text):
    return [*lines[:row], *([] if text is None else [text]), *lines[row + 1 :]]


@pytest.mark.parametrize(
    ("lines", "message", "options"),
    [
        (rows("{v}"), "give --sample-rate", {"sample_rate": RATE}),
        (["x", *commas(rows("{v}"))], "give --sample-rate", {"sample_rate": RATE}),
        (["t,a,b", *rows("{t},1,{v}")], r"2 \(a\), 3 \(b\).*--column", {"column": "b"}),
        (rows("{t},{v},1"), "--column", {"column": "2"}),
        (["t,time,x", *rows("{t},9,{v}")], "--time-column", {"time_column": "t", "column": "x"}),
        (rows("{ms},{v}"), "--time-unit", {"time_unit": "ms"}),
        (rows("{n},{v}"), "row numbers", {"sample_rate": RATE}),
        (rows("01/02/2024 10:00:0{t:.3f},{v}"), "--date-order", {"date_order": "dmy"}),
        (
            changed(rows(), 30, f"0.1215,{VALUES[30]}"),
            "uneven at line 3[12].*--ignore-times",
            {"ignore_times": True, "sample_rate": RATE},
        ),
        (rows()[::-1], "goes back at line 2.*--interpolate", {"interpolate": True}),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(lines, message, options, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, lines)
    is_clean(read(tmp_path, lines, **options))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "gap at line 31"),
        *((f"0.120,{cell}", "line 31 has a missing") for cell in ("", "NaN", "#N/A", "inf")),
    ],
)
def test_gaps_and_missing_values(text, message, tmp_path):
    lines = changed(rows(), 30, text)
    with pytest.raises(ValueError, match=message + ".*--interpolate"):
        read(tmp_path, lines)
    filled = read(tmp_path, lines, interpolate=True).samples()[0]
    assert filled[29:32] == pytest.approx([VALUES[29], (VALUES[29] + VALUES[31]) / 2, VALUES[31]])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (changed(rows(), 5, "0.020,1.5V"), "line 6: '1.5V' is not a number"),
        (changed(rows(), 0, "0.000,oops"), "line 1: 'oops' is not a number"),
        (["t,x", *changed(rows(), 0, "#DIV/0!,0")], "line 2: '#DIV/0!' is not a number"),
        (["date,x", *(f"{45000 + t},1" for t in TIMES)], "spreadsheet's days"),
        (changed(rows(), 5, "0.020,1,5"), "line 6 has 3 cells"),
        ([*rows(), "Total,3"], "line 61"),
        ([f"{n % 5},{n % 7 + 1}" for n in range(40)], "one number or two"),
        ([f"{n % 5 + 1},234\t{n % 7 + 1},567" for n in range(40)], "decimal or for thousands"),
        (["just", "some words"], "no columns of numbers"),
        (["# nothing"], "no data"),
        (["\x01\x02\x03"], "not a kind of file"),
    ],
)
def test_what_cannot_be_read_says_where(lines, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, lines)


def test_a_sample_rate_that_contradicts_the_times_wins_with_a_note(tmp_path):
    recording = read(tmp_path, rows(), sample_rate=100)
    assert (recording.sample_rate, recording.length) == (100, 60)
    assert "overrules the 250 Hz" in recording.notes[-1]


@pytest.mark.parametrize(
    "header",
    [
        ["%Sample Rate = 250 Hz"],
        ["# fs: 0.25 kHz", "value"],
        ["Sampling frequency (Hz),250", "value"],
        ['# {"sampling rate": 250, "gain": 2}'],
        ["Sample interval: 4 ms", "value"],
        ["// dt = 4e-3"],
    ],
)
def test_a_sample_rate_in_the_header(header, tmp_path):
    recording = read(tmp_path, [*header, *rows("{v}")])
    is_clean(recording)
    assert "header" in recording.notes[0]
    assert read(tmp_path, [*header, *rows("{v}")], sample_rate=99).sample_rate == 99


def test_a_header_that_could_mean_two_rates_gives_none(tmp_path):
    with pytest.raises(ValueError, match="give --sample-rate"):
        read(tmp_path, ["# sample rate: 44,100", *rows("{v}")])


def test_an_oscilloscope_states_its_clock_under_the_names(tmp_path):
    header = ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-1.2e-01,4.0e-03"]
    recording = read(tmp_path, [*header, *rows("{n},0,{v},")], column="ch2")
    is_clean(recording)
    assert recording.start == -0.12


def test_two_clocks_need_no_choice_if_they_are_ignored(tmp_path):
    lines = ["% fs = 250", "Counter,x,Timestamp,Time", *rows("{n},{v},{ms},{stamp:%H:%M:%S.%f}")]
    is_clean(read(tmp_path, lines, ignore_times=True))
    is_clean(read(tmp_path, lines, time_column="Timestamp"))


def test_an_assumed_unit_is_said(tmp_path):
    recording = read(tmp_path, ["timer,x", *(f"{0.5 + 4 * n},{v}" for n, v in enumerate(VALUES))])
    assert recording.sample_rate == 0.25
    assert "assumed that column timer is in seconds" in recording.notes[0]


def test_units_in_cells_with_mixed_prefixes(tmp_path):
    lines = changed(rows("{ms} ms,{v} V"), 5, f"0.02 s,{1000 * VALUES[5]} mV")
    is_clean(read(tmp_path, lines))
    with pytest.raises(ValueError, match="line 6: '3A'"):
        read(tmp_path, changed(lines, 5, "20 ms,3 A"))


@pytest.mark.parametrize("hole", ['""', "", ","])
def test_empty_rows_without_a_clock_are_missing_samples(hole, tmp_path):
    lines = rows("{v},1" if hole == "," else "{v}")
    lines[20:25] = [hole] * 5
    options = {"sample_rate": RATE, "column": "1"}
    with pytest.raises(ValueError, match=r"line 21 has a missing.*5 in all"):
        read(tmp_path, lines, **options)
    filled = read(tmp_path, lines, interpolate=True, **options).samples()[0]
    np.testing.assert_allclose(filled[19:26], np.linspace(VALUES[19], VALUES[25], 7))
    assert len(filled) == 60


def test_a_stray_blank_line_is_skipped_with_a_note(tmp_path):
    recording = read(tmp_path, [*rows("{v}")[:9], "", *rows("{v}")[9:]], sample_rate=RATE)
    is_clean(recording)
    assert "line 10" in recording.notes[0]
    is_clean(read(tmp_path, rows("{v}"), end="\n\n", sample_rate=RATE, interpolate=True))


@pytest.mark.parametrize("row", [0, 30, 59])
def test_a_quoted_line_break_loses_no_row(row, tmp_path):
    lines = changed(rows("{t},site,{v}"), row, f'{TIMES[row]},"a, b\n\n# c",{VALUES[row]}')
    is_clean(read(tmp_path, ['time,"the\nsite",x', *lines]))


def test_stray_quotes_swallow_no_rows(tmp_path):
    lines = changed(rows("{t},site,{v}"), 5, f'0.02,"site,{VALUES[5]}')
    is_clean(read(tmp_path, lines))
    with pytest.raises(ValueError, match="a quote on line 6 swallows"):
        read(tmp_path, changed(lines, 9, f'0.036,site",{VALUES[9]}'))


@pytest.mark.parametrize(("rate", "tick"), [(100, 16), (250, 15.625), (50, 1000)])
@pytest.mark.parametrize("lost", [0, 200])
def test_a_clock_coarser_than_the_sampling(rate, tick, lost, tmp_path):
    n = np.delete(np.arange(2000), slice(1000, 1000 + lost))
    lines = [f"{1000 * k / rate // tick * tick},{np.sin(0.8 * k)}" for k in n]
    recording = read(tmp_path, ["time (ms),x", *lines], interpolate=True)
    assert recording.sample_rate == pytest.approx(rate, rel=2e-3)
    assert abs(recording.length - 2000) <= (2 if lost else 0)
    np.testing.assert_allclose(recording.samples()[0, :1000], np.sin(0.8 * n[:1000]), atol=0.01)


def test_a_part_is_on_the_recordings_clock_and_ignores_faults_outside_it(tmp_path):
    lines = changed(
        changed([f"{100 + t},{v}" for t, v in zip(TIMES, VALUES, strict=True)], 3, None),
        50,
        "100.204,",
    )
    for start in (0.0399, 100.0399):
        part = read(tmp_path, lines, start=start, duration=0.08)
        assert (part.sample_rate, part.start) == (RATE, pytest.approx(100.04))
        np.testing.assert_array_equal(part.samples()[0], VALUES[10:30])
    with pytest.raises(ValueError, match="--start 7 lies outside"):
        read(tmp_path, lines, start=7)


def write_hdf5(path, name="group/x", **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=VALUES).attrs.update(attributes)


ARRAYS = {
    "columns.npy": lambda p: np.save(p, np.c_[TIMES, VALUES]),
    "rows.npy": lambda p: np.save(p, np.stack([TIMES, VALUES]).astype(">f8")),
    "fields.npy": lambda p: np.save(p, np.rec.fromarrays([TIMES, VALUES], names="time,x")),
    "rate.npz": lambda p: np.savez(p, x=VALUES, fs=RATE, note="hello"),
    "times.npz": lambda p: np.savez(p, x=VALUES, t=TIMES, pickled=np.array([{}, {}])),
    "struct.mat": lambda p: scipy.io.savemat(p, {"run": {"x": VALUES[:, None], "Fs": RATE}}),
    "rate.h5": lambda p: write_hdf5(p, sample_rate=RATE),
    "new.mat": lambda p: write_hdf5(p, Xspacing=1 / RATE),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_read_and_write_back(name, tmp_path):
    ARRAYS[name](tmp_path / name)
    recording = read_recording(tmp_path / name)
    is_clean(recording)
    recording.write(tmp_path / f"copy-{name}", recording.samples())
    is_clean(read_recording(tmp_path / f"copy-{name}", ReadOptions(sample_rate=RATE)))


def test_ambiguous_and_unsafe_arrays(tmp_path):
    np.savez(tmp_path / "two.npz", a=-VALUES, b=VALUES, fs=RATE)
    with pytest.raises(ValueError, match="a, b could each be the signal; choose with --key"):
        read_recording(tmp_path / "two.npz")
    is_clean(read_recording(tmp_path / "two.npz", ReadOptions(key="b")))
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled objects"):
        read_recording(tmp_path / "objects.npy")


@pytest.mark.parametrize("suffix", [".wav", ".npy", ".npz", ".mat", ".h5", ".flac"])
def test_damaged_files(suffix, tmp_path):
    (tmp_path / f"x{suffix}").write_bytes(b"\x80\x04not really" * 20)
    with pytest.raises(ValueError, match="cannot read it as"):
        read_recording(tmp_path / f"x{suffix}")


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".ogg", ".mp3"])
def test_audio_with_two_channels(suffix, tmp_path):
    stereo = 0.5 * np.sin(np.arange(8000)[:, None] * [0.1, 0.3])
    soundfile.write(tmp_path / f"x{suffix}", stereo, 16000)
    both = read_recording(tmp_path / f"x{suffix}")
    assert (both.sample_rate, both.channels, both.length) == (16000, 2, 8000)
    assert np.std(both.samples() - stereo.T) < 0.03
    right = read_recording(tmp_path / f"x{suffix}", ReadOptions(column="2"))
    np.testing.assert_allclose(
        np.concatenate(list(right.blocks(999)), 1), both.samples()[1:], atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
def test_wav_formats_are_read_as_scipy_reads_them(data):
    paths = sorted((data / "wav_formats").glob("*.wav"))
    assert len(paths) == 18
    for path in paths:
        rate, theirs = scipy.io.wavfile.read(path)
        if theirs.dtype.kind in "iu":
            theirs = theirs / 2.0 ** (8 * theirs.itemsize - 1) - (theirs.dtype.kind == "u")
        ours = read_recording(path)
        assert ours.sample_rate == rate
        np.testing.assert_allclose(
            ours.samples(), np.atleast_2d(theirs.T), atol=1e-6, err_msg=path.name
        )


def test_real_files(data):
    strain = read_recording(next((data / "gw150914").glob("*.hdf5")))
    assert (strain.sample_rate, strain.start, strain.length) == (4096, 1126259446, 32 * 4096)
    text = read_recording(data / "gw150914/fig1-observed-Hanford.txt")
    assert (text.sample_rate, text.start, text.length) == (16384, 0.25, 3441)
    with pytest.raises(ValueError, match=re.escape("columns 1, 2, 3 could each be the signal")):
        read_recording(data / "ecg/a103l.mat")
    assert (
        read_recording(data / "ecg/a103l.mat", ReadOptions(column="3", sample_rate=250)).length
        == 82500
    )


def test_only_a_channel_that_opposes_the_loudest_is_reversed_in_a_mix():
    x, other = torch.randn(2, 1000)
    assert torch.allclose(mono(torch.stack([x, -0.9 * x + 5])), 0.95 * x - 2.5, atol=1e-5)
    assert mono(torch.stack([x, other, 0 * x])).equal(torch.stack([x, other, 0 * x]).mean(0))


@pytest.mark.parametrize("header", ["time (µs);x [°C]", "a | b | €", "Zeit\tÄnderung ±", "°"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("rows", [1, 40, 2000])
def test_a_header_keeps_its_symbols_however_unlike_prose_it_is(header, encoding, rows):
    lines = [header, *(f"{k};{k * 0.37:+.2f}" for k in range(rows))]
    assert decode_lines("\n".join(lines).encode(encoding) + bytes(64), None) == lines
