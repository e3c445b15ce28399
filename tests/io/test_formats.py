"""The formats of the field, on files that their own libraries write or ship."""

import datetime
import io
import sys
from pathlib import Path

import av
import edfio
import h5py
import hdf5storage
import numpy as np
import obspy
import pytest
import scipy.io
import sigmf
import soundfile

from tests.support.helpers import generator
from torch_hosst.cli import files, main
from torch_hosst.io import ReadOptions, read_recording

RATE = 200
T = np.arange(2000) / RATE
X = 0.5 * np.sin(2 * np.pi * 23 * T)
Z = (0.5 * np.exp(-2j * np.pi * 23 * T)).astype(np.complex64)
WHEN = datetime.datetime(2021, 3, 4, 5, 6, 7, tzinfo=datetime.UTC)
SHIPPED = Path(obspy.__file__).parent / "io"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)


def read(path, **options):
    return read_recording(path, ReadOptions(**options))


def write_edf(path):
    whole, one = (edfio.Bdf, edfio.BdfSignal) if "bdf" in path else (edfio.Edf, edfio.EdfSignal)
    signals = [one(X, RATE, label="EEG Cz"), one(X[::2], RATE / 2, label="Resp")]
    recording = edfio.Recording(startdate=WHEN.date())
    whole(signals, recording=recording, starttime=WHEN.time()).write(path)


def trace(values, channel="HHZ", after=0.0):
    header = {"station": "ABC", "channel": channel, "sampling_rate": RATE}
    return obspy.Trace(values, header | {"starttime": obspy.UTCDateTime(WHEN) + after})


def write_sigmf(path):
    file = sigmf.fromarray(Z)
    file.sample_rate = RATE
    file.add_capture(0, {"core:frequency": 915e6, "core:datetime": f"{WHEN:%Y-%m-%dT%H:%M:%SZ}"})
    file.tofile(path.removesuffix("-meta").removesuffix(".sigmf") if "meta" in path else path)


def encode(path, codec, samples, rate, **options):
    with av.open(path, "w", options=options) as container:
        stream = container.add_stream(codec, rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None].astype("f4"), "fltp", "mono")
        frame.sample_rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])


DATED = WHEN.timestamp()
FORMATS = {
    "x.edf": (write_edf, {"column": "eeg cz"}, X, DATED),
    "x.bdf": (write_edf, {"column": "1"}, X, DATED),
    "x[1].mseed": (lambda p: trace(X).write(p, "MSEED"), {}, X, DATED),
    "XX.ABC..HHZ.D.2021.063": (lambda p: trace(X).write(p, "MSEED"), {}, X, DATED),
    "x.sac": (lambda p: trace(X).write(p, "SAC"), {}, X, DATED),
    "x.sigmf": (write_sigmf, {}, Z, DATED),
    "x.sigmf-meta": (write_sigmf, {}, Z, DATED),
    "x.cf32": (Z.tofile, {"sample_rate": RATE}, Z, 0),
    "x.wav": (lambda p: soundfile.write(p, np.c_[Z.real, Z.imag], RATE), {"iq": True}, Z, 0),
    "x.flac": (lambda p: soundfile.write(p, X, RATE), {}, X, 0),
    "x.npy": (lambda p: np.save(p, np.c_[Z.real, Z.imag]), {"iq": True, "sample_rate": RATE}, Z, 0),
    "x.mat": (lambda p: hdf5storage.savemat(p, {"x": X, "fs": 200.0}), {}, X, 0),
}


@pytest.mark.parametrize("name", FORMATS)
def test_whole_in_part_and_written_back(name):
    write, options, truth, start = FORMATS[name]
    write(name)
    whole, part = read(name, **options), read(name, start=2.5, duration=4, **options)
    assert (whole.sample_rate, whole.start, part.start) == (RATE, start, start + 2.5)
    np.testing.assert_allclose(whole.samples()[0], truth, atol=1e-4)
    np.testing.assert_array_equal(part.samples(), whole.samples()[:, 500:1300])
    overruled = read(name, **options | {"sample_rate": 50})
    assert (overruled.sample_rate, overruled.length) == (50, 2000)

    flags = [
        f"--{k.replace('_', '-')}" + (f"={v}" if v is not True else "") for k, v in options.items()
    ]
    assert main(["decompose", name, "--modes=1", "--start=2.5", "--duration=4", *flags]) == 0
    (written,) = Path("out").glob("*_mode1*")
    assert written.suffix == Path(name).suffix.removesuffix("-meta")
    mode = read(written, **options)
    assert mode.sample_rate == RATE
    assert mode.start == start + 2.5 or written.suffix in (".cf32", ".wav", ".flac", ".npy")
    np.testing.assert_allclose(mode.samples(), part.samples(), atol=2e-3)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("x.edf", "edfio", "edf"),
        ("x.m4a", "av", "media"),
        ("x.mseed", "pymseed", "seismic"),
        ("x.sac", "obspy", "seismic"),
        ("x.tdms", "nptdms", "tdms"),
        ("x.hea", "wfdb", "wfdb"),
        ("x.xlsx", "python_calamine", "sheets"),
        ("x.sigmf", "sigmf", "sigmf"),
        ("x.mat", "pymatreader", "io"),
    ],
)
def test_damage_and_a_missing_extra_are_named(name, module, extra, monkeypatch):
    Path(name).write_bytes(b"not really" * 99)
    with pytest.raises(ValueError, match="cannot read it as"):
        read(name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        read(name)


def test_edf_channels_are_named_and_never_mixed_across_rates():
    write_edf("x.edf")
    with pytest.raises(ValueError, match=r"1 \(EEG Cz\), 2 \(Resp\)"):
        read("x.edf")
    with pytest.raises(ValueError, match="Resp at 100 Hz"):
        read("x.edf", column="all")


def test_a_part_that_edf_cannot_hold_is_written_as_npz(capsys):
    edfio.Edf([edfio.EdfSignal(X[:1536], 256)]).write("x.edf")
    assert main(["decompose", "x.edf", "--modes=1", f"--duration={1009 / 256}"]) == 0
    assert "written as .npz" in capsys.readouterr().err
    assert read("out/x_mode1.npz").length == 1009


@pytest.mark.parametrize(
    "name",
    [
        "mseed/tests/data/test.mseed",
        "mseed/tests/data/two_channels.mseed",
        "sac/tests/data/seism.sac",
    ],
)
def test_files_that_obspy_ships(name):
    stream, ours = obspy.read(SHIPPED / name), read(SHIPPED / name, column="all")
    np.testing.assert_array_equal(ours.samples(), [each.data for each in stream])
    assert ours.sample_rate == stream[0].stats.sampling_rate
    assert ours.start == stream[0].stats.starttime.timestamp


SOUND = 0.5 * np.sin(2 * np.pi * 440 * np.arange(48000) / 16000)


def test_m4a_is_read_and_its_modes_are_wav(capsys):
    encode("x.m4a", "aac", SOUND, 16000)
    part = read("x.m4a", start=1, duration=0.5)
    assert np.std(part.samples()[0] - SOUND[16000:24000]) < 0.02
    assert main(["decompose", "x.m4a", "--modes=1", "--duration=0.3"]) == 0
    assert "floating-point WAV" in capsys.readouterr().err
    assert soundfile.info("out/x_mode1.wav").frames == 4800


@pytest.mark.parametrize("suffix", ["ogg", "mp3"])
def test_files_joined_end_to_end_are_read_to_the_end(suffix):
    for name, samples in (("a", SOUND[:16000]), ("b", SOUND)):
        soundfile.write(f"{name}.{suffix}", samples, 16000)
    Path(f"x.{suffix}").write_bytes(b"".join(Path(f"{n}.{suffix}").read_bytes() for n in "ab"))
    assert 0 <= read(f"x.{suffix}").length - 64000 <= (4000 if suffix == "mp3" else 0)


def test_an_mp3_without_a_length_is_read_to_the_end():
    loud_then_quiet = np.concatenate([generator().normal(0, 0.2, 8000), SOUND / 1000])
    whole = io.BytesIO()
    soundfile.write(whole, loud_then_quiet, 16000, format="MP3")
    data = whole.getvalue()
    Path("x.mp3").write_bytes(data[data.index(b"\xff\xf3", data.index(b"Xing")) :])
    assert soundfile.info("x.mp3").frames < 50000
    assert 0 <= read("x.mp3").length - 56000 < 3000


def test_modes_that_their_format_cannot_take_are_floating_point_wav():
    square = 0.95 * np.sign(np.sin(2 * np.pi * 10 * T + 0.1))
    soundfile.write("x.nist", square, RATE, "ULAW")
    encode("y.wav", "mp3", SOUND[:8000], 16000)
    assert main(["decompose", "x.nist", "y.wav", "--modes=1"]) == 0
    assert {soundfile.info(f"out/{n}_mode1.wav").subtype for n in "xy"} == {"FLOAT"}
    assert np.abs(soundfile.read("out/x_mode1.wav")[0]).max() > 1.15
    assert not Path("out/x_mode1.nist").exists()


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_both_mat_versions_give_cells_and_skip_text(version):
    cells = np.empty(2, object)
    cells[:] = [X[:, None], -X[:900, None]]
    save = hdf5storage.savemat if version == "7.3" else scipy.io.savemat
    save("x.mat", {"rec": {"trial": cells, "fs": 200.0, "unit": "volt", "rate": 30.0}})
    with pytest.raises(ValueError, match=r"^rec/trial/1, rec/trial/2 could each"):
        read("x.mat")
    second = read("x.mat", key="rec/trial/2")
    assert second.sample_rate == RATE
    np.testing.assert_array_equal(second.samples()[0], -X[:900])

    save("y.mat", {"x": np.c_[X, -X], "t": T + 3})
    assert main(["decompose", "y.mat", "--column=all", "--modes=1"]) == 0
    assert scipy.io.loadmat("out/y_mode1.mat")["x"].shape == (2000, 2)
    assert read("out/y_mode1.mat", column="all").start == 3


def test_hdf5_clocks_units_and_links():
    with h5py.File("x.h5", "w") as file:
        file.attrs["dt"] = "2024-05-01"
        file["a/x"], file["b/x"], file["b/t"], file["c/x"], file["d/x"] = X, X, T, X, X
        file["c/x"].attrs.update(dx=5.0, x0=1500.0, xunit="ms")
        file["d/x"].attrs.update(dx=5.0, xunit="m")
        file["link"], file["broken"], file["b/loop"] = map(h5py.SoftLink, ("/c/x", "/no", "/b"))
    for key in ("a/x", "d/x"):
        with pytest.raises(ValueError, match="give --sample-rate"):
            read("x.h5", key=key)
    assert read("x.h5", key="b/x").sample_rate == RATE
    for key in ("c/x", "link"):
        assert (read("x.h5", key=key).sample_rate, read("x.h5", key=key).start) == (RATE, 1.5)
    overruled = read("x.h5", key="c/x", sample_rate=7)
    assert (overruled.start, overruled.notes) == (
        0,
        ("--sample-rate 7 overrules the 200 Hz of dx",),
    )


@pytest.mark.parametrize(
    ("name", "options", "length", "rate"),
    [
        ("holes.csv", {"sample_rate": 50, "interpolate": True}, 1000, 50),
        ("line_break.csv", {}, 80, 1 / 21600),
        ("coarse_clock.csv", {"interpolate": True}, 2000, 100),
        ("units_in_cells.csv", {}, 60, 20),
        ("scope.csv", {"column": "CH1"}, 1000, 200_000),
        ("two_clocks.txt", {"column": "ch1", "ignore_times": True}, 1000, 250),
        ("cells73.mat", {"key": "rec/trial"}, 1000, 200),
        ("words73.mat", {}, 1000, 200),
        ("rig.mat", {}, 2000, 8000),
        ("unit_ms.h5", {}, 2000, 1000),
        ("date_named_dt.h5", {}, 2000, 1000),
        ("no_length_header.mp3", {}, 384 * 1152, 44100),
        ("chained.ogg", {}, 3 * 44100, 44100),
    ],
)
def test_files_as_instruments_save_them(name, options, length, rate, data):
    recording = read(data / "cases" / name, **options)
    assert (recording.length, recording.sample_rate) == (length, pytest.approx(rate))
