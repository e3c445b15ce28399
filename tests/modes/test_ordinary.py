"""`separate` with no settings, on the kinds of recording that people bring."""

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve

from tests.support.helpers import generator
from tests.support.mixtures import decibels
from tests.support.ordinary import judge, recording
from torch_hosst import separate
from torch_hosst.cli import files, main
from torch_hosst.modes.fit import waves
from torch_hosst.modes.fit.splines import evaluate, inner_products


def cosine(hertz, rate):
    return np.cos(2 * np.pi * np.cumsum(hertz) / rate)


def modes_of(x):
    return separate(torch.from_numpy(x)).modes.numpy()


@pytest.fixture
def tracks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)

    def call(x, rate, *flags):
        np.savez("x.npz", x=x, sample_rate=rate)
        assert main(["decompose", "x.npz", *map(str, flags)]) == 0
        return np.genfromtxt("out/x_tracks.csv", delimiter=",", names=True, ndmin=1)

    return call


@pytest.mark.parametrize("step", [3, 64])
def test_the_loops_are_the_splines_times_a_carrier(step):
    draw, length = generator(), 9 * step - 1
    amplitude, phase = draw.normal(size=12), draw.normal(2 * step, 1, 12).cumsum()
    size, turn = evaluate(amplitude, step, length), np.exp(1j * evaluate(phase, step, length))
    signal, weights = draw.normal(size=2 * length).view(complex), draw.uniform(1, 2, 9)
    left, wave, pulls = signal.copy(), np.zeros(length, np.complex64), np.zeros((2, 12))
    waves.renew(left, wave, amplitude, phase, step, np.complex64(1j))
    np.testing.assert_allclose([wave, signal - left], [size * turn] * 2, atol=1e-5)
    waves.project(signal, amplitude, phase, step, weights, pulls)
    seen = signal * turn.conj() * weights.repeat(step)[:length]
    wanted = [inner_products(each, step) for each in (seen.real, seen.imag * size)]
    np.testing.assert_allclose(pulls, wanted, atol=1e-4)


@pytest.mark.slow
def test_four_ordinary_recordings_in_five_are_wholly_right():
    drawn = [recording(seed, 8000) for seed in range(5000, 5050)]
    assert sum(judge(each, modes_of(each.x)).is_right for each in drawn) >= 40


def test_the_judge_knows_a_wrong_answer():
    made = recording(5)
    first, second = made.modes[0] * (np.arange(len(made.x)) < len(made.x) / 2), made.modes[1:]
    assert judge(made, made.modes).is_right and not judge(made, second).is_right
    assert not judge(made, np.array([first, made.modes[0] - first, *second])).is_right


def test_bowed_notes_in_a_room_have_each_overtone_once(tracks):
    rate, notes = 8000, np.array([262.0, 311, 370])
    pitch = notes.repeat(6400) * (1 + 0.006 * np.sin(2 * np.pi * 5.5 * np.arange(19200) / rate))
    room = np.r_[1, 0.01 * generator().normal(size=1200) * np.exp(-np.arange(1200) / 300)]
    table = tracks(
        fftconvolve(sum(cosine(k * pitch, rate) / k for k in range(1, 7)), room)[:19200], rate
    )
    np.testing.assert_allclose(
        table["frequency_hz"], np.sort(np.outer(notes, range(1, 7)), None), 0.01
    )
    fundamentals = table["frequency_hz"][table["fundamental"].astype(int) - 1]
    np.testing.assert_allclose(table["frequency_hz"], table["harmonic"] * fundamentals, 0.01)
    assert len(set(table["fundamental"])) == 3


def test_each_clipped_pluck_is_one_mode_from_its_onset(tracks):
    t, onsets = np.arange(4000) / 400, np.array([2.5, 4.2, 6.1, 7.7])
    since = (t - onsets[:, None]).clip(0)
    x = (2 * np.exp(-since / 0.25) * np.sin(2 * np.pi * 21 * since)).sum(0).clip(-1, 1)

    def is_right(draw):
        table = tracks(x + 0.003 * draw.normal(size=len(t)), 400)
        starts = np.sort(table["start_s"][np.abs(table["frequency_hz"] - 21) < 1.5])
        only_overtones = (table["frequency_hz"] > 40).sum() == len(table) - 4 <= 8
        return only_overtones and len(starts) == 4 and np.allclose(starts, onsets, 0, 0.1)

    assert sum(is_right(generator(k)) for k in range(12)) >= 8  # About nine draws in ten are.


@pytest.mark.slow
def test_a_hum_is_whole_through_a_run_up():
    speed = np.linspace(8, 55, 20000)
    truth = np.array(
        [0.5 * cosine(50 + 0 * speed, 800), *(cosine(k * speed, 800) / k**0.5 for k in (2, 3))]
    )

    def is_right(draw):
        found = modes_of(truth.sum(0) + 0.02 * draw.normal(size=len(speed)))
        return len(found) == 3 and decibels(truth, found).min() > 15

    assert sum(is_right(generator(k)) for k in range(20)) >= 10  # About three draws in four are.


def test_an_impulse_and_a_dropout_break_no_mode():
    t = np.arange(9000)
    truth = np.array([cosine(k * (0.03 + 0.002 * np.sin(t / 300)), 1) / k for k in (1, 2)])
    x = (
        70
        + truth.sum(0)
        + 0.05 * generator().normal(size=len(t))
        + 800 * np.exp(-(((t - 7000) / 9) ** 2))
    )
    x[2000:2400] = truth[:, 2000:2400] = 0
    parts = separate(torch.from_numpy(x))
    assert parts.count == 2 and decibels(truth, parts.modes.numpy()).min() > 15
    assert not parts.active[:, 2000:2400].any()


def test_a_faint_line_gets_a_longer_window_or_a_note(tracks, capsys):
    t = np.arange(20000) / 1000
    x = cosine(300 + 80 * np.sin(2 * np.pi * 6 * t), 1000) + 0.2 * generator().normal(size=len(t))
    x += 0.06 * np.sin(2 * np.pi * 70 * t)
    np.testing.assert_allclose(tracks(x, 1000)["frequency_hz"], [70, 300], 0.01)
    assert "residual still holds" not in capsys.readouterr().out
    assert len(tracks(x, 1000, "--sigma", 0.024)) == 1
    assert "clear lines, at 70." in capsys.readouterr().out.replace("69.", "70.")


def test_items_on_several_threads_are_as_if_alone():
    x = torch.from_numpy(np.array([cosine(np.linspace(0.1 * k, 0.3, 900), 1) for k in (1, 2, 4)]))
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        together = separate(x).modes
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(together, torch.stack([separate(each).modes for each in x]))


@pytest.mark.slow
def test_a_flutes_partials_are_one_mode_each(data, tracks, capsys):
    x, rate = soundfile.read(data / "music/flute_C4.flac")
    table = tracks(x[: 3 * rate], rate)
    assert "residual still holds" not in capsys.readouterr().out
    assert set(table["fundamental"]) == {1} and len(set(table["harmonic"])) == len(table) >= 10
    assert (table["end_s"] - table["start_s"])[:8].min() > 2.8
