"""`time_stretch` and `pitch_shift` beside torchaudio, Rubber Band and Signalsmith Stretch.

    pip install -e ".[benchmarks]"
    python -m benchmarks.stretch [exact] [recordings] [words] [speed] [song]

All but `exact` need TORCH_HOSST_DATA, and `words` downloads Whisper tiny. The vocoder was tuned on
other recordings, and on seeds from 100 to 999.
"""

import argparse
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pedalboard
import python_stretch
import soundfile
import torch
import torchaudio
from torch import Tensor
from torchaudio import transforms

from benchmarks.memory import status
from benchmarks.tasks import data_path
from benchmarks.timing import side_by_side
from tests.support.exact_sounds import KINDS, clicks, share_near, sound, spectral_snr
from torch_hosst import pitch_shift, time_stretch

RATES, SHIFTS, SEEDS = (0.7, 0.85, 1.2, 1.5), (-5, -2, 3, 7), range(6)
Method = Callable[[Tensor, int, float, float], Tensor]


def ours(x: Tensor, sample_rate: int, rate: float, semitones: float) -> Tensor:
    x = pitch_shift(x, semitones, sample_rate=sample_rate)
    return time_stretch(x, rate, sample_rate=sample_rate)[0]


def by_torchaudio(x: Tensor, sample_rate: int, rate: float, semitones: float) -> Tensor:
    """Its default frame of 512 samples at 16 kHz, and about as long a time at other rates."""
    size = 2 ** round(np.log2(0.032 * sample_rate))
    if semitones:
        return torchaudio.functional.pitch_shift(x, 2000, semitones, n_fft=size)
    stft = transforms.Spectrogram(size, hop_length=size // 4, power=None)(x)
    stft = transforms.TimeStretch(size // 4, size // 2 + 1)(stft, rate)
    return transforms.InverseSpectrogram(size, hop_length=size // 4)(stft)


def rubber_band(x: Tensor, sample_rate: int, rate: float, semitones: float) -> Tensor:
    y = pedalboard.time_stretch(
        x[None].numpy(), sample_rate, rate, semitones, preserve_formants=False
    )
    return torch.from_numpy(y[0])


def signalsmith(x: Tensor, sample_rate: int, rate: float, semitones: float) -> Tensor:
    stretcher = python_stretch.Signalsmith.Stretch()
    stretcher.preset(1, sample_rate)
    stretcher.timeFactor = rate
    stretcher.setTransposeSemitones(semitones)
    return torch.tensor(stretcher.process(x[None].numpy())[0])


METHODS = {
    "ours": ours,
    "torchaudio": by_torchaudio,
    "Rubber Band": rubber_band,
    "Signalsmith": signalsmith,
}


def row(title: str, scores: Callable[[Method], Iterable[float]], digits: int = 1) -> None:
    cells = (f"{np.mean(list(scores(method))):.{digits}f}" for method in METHODS.values())
    print(f"| {title} |", " | ".join(cells), "|", flush=True)


def read(path: Path) -> tuple[Tensor, int]:
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return torch.from_numpy(samples.mean(1)), rate


def exact() -> None:
    changes = {"stretch": [(r, 0) for r in RATES], "shift": [(1, s) for s in SHIFTS]}
    for name, amounts in changes.items():
        for kind in KINDS:
            size = 4096 if kind in ("low notes", "chords") else 1024
            cases = [
                (sound(kind, seed), r, s, sound(kind, seed, rate=r, semitones=s), size)
                for seed in SEEDS
                for r, s in amounts
            ]
            row(
                f"{name}, {kind}: dB",
                lambda m, c=cases: (spectral_snr(m(x, 16000, r, s), y, n) for x, r, s, y, n in c),
            )
        cases = [(*clicks(seed, tone=0.1 * (seed % 2)), *a) for seed in SEEDS for a in amounts]
        row(
            f"{name}, clicks: energy within 12 ms",
            lambda m, c=cases: (share_near(m(x, 16000, r, s), at / r, 192) for x, at, r, s in c),
            3,
        )


def recordings() -> None:
    from pesq import pesq

    def quality(y: Tensor, x: Tensor, rate: int) -> float:
        pair = (torchaudio.functional.resample(each, rate, 16000).numpy() for each in (x, y))
        return pesq(16000, *pair, "wb")

    def near(y: Tensor, x: Tensor, rate: int) -> float:
        return spectral_snr(y, x, 2048 if rate > 30000 else 1024)

    speech = [read(path) for path in sorted(data_path("speech").glob("*.flac"))]
    music = {path.stem: [read(path)] for path in sorted(data_path("music").glob("*.flac"))}
    for name, amounts in (("stretch", [(0.8, 0), (1.25, 0)]), ("shift", [(1, 3), (1, -3)])):
        means = []
        for title, files in {"speech": speech, **music}.items():
            trips = {
                m: [
                    (m(m(x, rate, *there), rate, *back), x, rate)
                    for x, rate in files
                    for there, back in (amounts, amounts[::-1])
                ]
                for m in METHODS.values()
            }
            scores = {m: [near(*trip) for trip in own] for m, own in trips.items()}
            row(f"{name} and back, {title}: dB", scores.get)
            if files is speech:
                row(
                    f"{name} and back, speech: PESQ",
                    lambda m, t=trips: (quality(*e) for e in t[m]),
                    2,
                )
            else:
                means.append(scores)
        row(f"{name} and back, music: dB", lambda m, e=means: (each[m] for each in e))


def words() -> None:
    import jiwer
    from transformers import WhisperForConditionalGeneration, WhisperProcessor

    processor = WhisperProcessor.from_pretrained("openai/whisper-tiny")
    model = WhisperForConditionalGeneration.from_pretrained("openai/whisper-tiny")
    lines = data_path("speech/transcripts.txt").read_text("utf-8").splitlines()
    said = dict(re.split(r"[|\t ]", line, maxsplit=1) for line in lines)
    files = [read(data_path(f"speech/{name}.flac")) for name in said]

    def errors(method: Method, *amounts: float) -> list[float]:
        resample = torchaudio.functional.resample
        waves = [resample(method(x, rate, *amounts), rate, 16000).numpy() for x, rate in files]
        inputs = processor(waves, sampling_rate=16000, return_tensors="pt").input_features
        tokens = model.generate(inputs, language="en", task="transcribe", max_new_tokens=60)
        texts = said.values(), processor.batch_decode(tokens, skip_special_tokens=True)
        return [100 * jiwer.wer(*([*map(processor.tokenizer.normalize, each)] for each in texts))]

    print(f"| unchanged: % of words wrong | {errors(ours, 1, 0)[0]:.1f} |")
    for amounts in ((0.7, 0), (1.5, 0), (1, -4), (1, 4)):
        row("rate {}, {} semitones: % wrong".format(*amounts), lambda m, a=amounts: errors(m, *a))


def speed() -> None:
    paths = sorted(data_path("speech").glob("libri*.flac"))
    x = torch.cat([read(path)[0] for path in 2 * paths])[: 32 * 16000].view(32, -1)
    stft = transforms.Spectrogram(512, hop_length=128, power=None)
    vocoder, inverse = (
        transforms.TimeStretch(128, 257),
        transforms.InverseSpectrogram(512, hop_length=128),
    )
    shift, shifts = transforms.PitchShift(16000, 2), torch.linspace(-2, 2, 32)
    calls = {
        "time_stretch": lambda: time_stretch(x, 0.9, sample_rate=16000),
        "with sigma given": lambda: time_stretch(x, 0.9, sample_rate=16000, sigma=0.016),
        "torchaudio's vocoder": lambda: inverse(vocoder(stft(x), 0.9)),
        "pitch_shift": lambda: pitch_shift(x, shifts, sample_rate=16000),
        "torchaudio's PitchShift by 2": lambda: shift(x),
    }
    with torch.no_grad():
        for name, milliseconds in side_by_side(calls, 5).items():
            print(f"| {name} | {milliseconds:.0f} ms |")


def song() -> None:
    """Stereo at 48 kHz. Memory is read from Linux."""
    x, rate = read(data_path("music/mix_jazz.flac"))
    x = torchaudio.functional.resample(x, rate, 48000)
    x, options = torch.stack([x, x.roll(40)]), {"sample_rate": 48000, "link_channels": True}
    for change, amount in ((time_stretch, 0.8), (pitch_shift, 3)):
        change(x, amount, **options)
        for minutes in (1, 4):
            whole = x.repeat(1, 4 * minutes)
            Path("/proc/self/clear_refs").write_text("5")
            before, start = status("VmRSS"), time.perf_counter()
            change(whole, amount, **options)
            took, grew = time.perf_counter() - start, status("VmHWM") - before
            size = f"{whole.shape[1] / 48000:.0f} s, {whole.nbytes / 1e6:.0f} MB"
            print(f"| {change.__name__} | {size} | {took:.1f} s | {grew:.0f} MB |")


def main() -> None:
    parts = {part.__name__: part for part in (exact, recordings, words, speed, song)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    print("| |", " | ".join(METHODS), "|")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
