"""`Pitch` beside SwiftF0, torchcrepe and Praat, scored with mir_eval.

    pip install -e ".[benchmarks]"
    python -m benchmarks.pitch [real] [fine] [calibration] [speed] [--weights FILE ...]

It needs TORCH_HOSST_DATA. Settings were chosen with `--split choose`, whose singers, pieces,
sentences, noises and seeds the default split does not have. With `--weights`, those files take the
peers' place, each with every order of refinement that is asked for. torchcrepe runs only with
`--crepe`, since it takes longer than all the rest together.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import mir_eval
import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly

from benchmarks.tasks import data_path
from benchmarks.timing import side_by_side
from tests.support.exact_sounds import pitch_of, sound
from torch_hosst import Pitch

RATE = 16000
RECORDINGS = {
    "choose": {
        "speech": ["pitch/fda/??00?.flac", "pitch/fda/??010.flac"],
        "singing": ["pitch/mir1k/[Aab]*.flac"],
        "instruments": ["pitch/bach10/01-*.flac"],
    },
    "report": {
        "speech": ["pitch/fda/??01[1-9].flac", "pitch/fda/??02?.flac", "pitch/ptdb/*.flac"],
        "singing": ["pitch/mir1k/[c-z]*.flac", "vocadito/*.wav"],
        "instruments": ["pitch/bach10/0[23]-*.flac"],
    },
}
# configs/pitch.yaml trains on none of these.
NOISES = {
    "choose": ["chainsaw_2-5", "fire_3", "helicopter_1", "rain_3-142", "sea_waves_4-1"],
    "report": [
        *("chainsaw_2-6", "fire_4", "helicopter_4-17", "rain_3-143", "sea_waves_4-2"),
        *("helicopter_4-19", "rain_3-15", "sea_waves_5"),
    ],
}
SEEDS = {"choose": range(100, 110), "report": range(20)}


class Track(NamedTuple):
    times: np.ndarray
    hertz: np.ndarray
    confidence: np.ndarray


Tracker = Callable[[np.ndarray], Track]


def ours(**options: object) -> Tracker:
    pitch = Pitch(RATE, **options)

    def track(x: np.ndarray) -> Track:
        return Track(
            *(each.numpy() for each in (pitch.times(len(x)), *pitch(torch.from_numpy(x))[:2]))
        )

    return track


def peers() -> dict[str, Tracker]:
    import parselmouth
    import swift_f0

    detector = swift_f0.SwiftF0(threads=1)

    def swift(x: np.ndarray) -> Track:
        found = detector.detect(x, RATE, 50, 1100)
        return Track(found.timestamps, found.pitch_hz, found.confidence)

    def crepe(x: np.ndarray) -> Track:
        import torchcrepe

        """Its small model, with Viterbi decoding and the threshold that its README shows."""
        np.random.seed(0)  # It dithers its answers.
        found = torchcrepe.predict(
            torch.from_numpy(x)[None],
            RATE,
            160,
            50,
            1100,
            "tiny",
            return_periodicity=True,
            batch_size=64,
        )
        hertz, periodicity = (each[0].numpy() for each in found)
        return Track(np.arange(len(hertz)) / 100, hertz, 1.0 * (periodicity > 0.21))

    def praat(x: np.ndarray) -> Track:
        """Where it says unvoiced, its strongest other candidate stands for the pitch."""
        found = parselmouth.Sound(x, RATE).to_pitch(0.01, 50, 1100)
        chosen, others = found.selected_array["frequency"], found.to_array()
        is_inside = (others["frequency"] > 0) & (others["frequency"] < 1100)
        best = np.where(is_inside, others["strength"], -1).argmax(0)
        guess = others["frequency"][best, np.arange(len(best))]
        return Track(found.xs(), np.where(chosen > 0, chosen, guess).clip(50), 1.0 * (chosen > 0))

    return {"SwiftF0": swift, "torchcrepe tiny": crepe, "Praat": praat}


def read(path: Path) -> np.ndarray:
    x, rate = soundfile.read(path)
    return resample_poly(x, RATE, rate).astype(np.float32)


@functools.cache
def cases(split: str, group: str, is_noisy: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Waveforms and their labels. In noise, each comes twice, with the noises taken in turn."""
    folder, found = data_path("pitch").parent, []
    data_path("vocadito")
    noises = [read(next(data_path("noise").glob(f"{name}*"))) for name in NOISES[split]]
    for path in (p for pattern in RECORDINGS[split][group] for p in sorted(folder.glob(pattern))):
        x, table = read(path), next(path.parent.glob(f"{path.stem}*.csv"))
        for _ in range(1 + is_noisy):
            noise = np.resize(noises[len(found) % len(noises)], len(x))
            found.append(
                (x + is_noisy * x.std() / noise.std() * noise, np.loadtxt(table, delimiter=",").T)
            )
    return found


def aligned(track: Track, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """mir_eval's four series at the labels' times, with the confidence for the voicing."""
    return mir_eval.melody.to_cent_voicing(
        *labels, track.times, track.hertz, track.confidence * 0.999 + 5e-4
    )


def scored(tracker: Tracker, some: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    return [
        np.concatenate(each)
        for each in zip(*(aligned(tracker(x), y) for x, y in some), strict=True)
    ]


def real(trackers: dict[str, Tracker], split: str) -> Iterator[str]:
    yield "within 50 cents, clean | at 0 dB | voicing, clean | at 0 dB; means (of the three kinds)"
    for name, tracker in trackers.items():
        table = np.zeros((2, 2, len(RECORDINGS[split])))
        for is_noisy, (k, group) in ((n, g) for n in (0, 1) for g in enumerate(RECORDINGS[split])):
            voiced, cents, confidence, found = scored(tracker, cases(split, group, bool(is_noisy)))
            table[0, is_noisy, k] = mir_eval.melody.raw_pitch_accuracy(
                voiced, cents, confidence, found
            )
            table[1, is_noisy, k] = np.mean((confidence > 0.5) == (voiced > 0))
        cells = (
            f"{r.mean():.1f} ({', '.join(f'{v:.1f}' for v in r)})"
            for r in 100 * table.reshape(4, -1)
        )
        yield " | ".join([name, *cells])


def fine(trackers: dict[str, Tracker], split: str) -> Iterator[str]:
    yield "median cents: vibrato, 30 dB | glides, 30 dB | vibrato, 10 dB | glides, 10 dB"

    def errors(tracker: Tracker, kind: str, seed: int, snr: float) -> np.ndarray:
        x = sound(kind, seed).numpy()
        noise = np.random.default_rng(seed).standard_normal(len(x), np.float32)
        times, hertz, _ = tracker(x + noise * x.std() * 10 ** (-snr / 20))
        return np.abs(1200 * np.log2(hertz / pitch_of(kind, seed, times)))[
            (times > 0.2) & (times < 1.8)
        ]

    for name, tracker in trackers.items():
        cells = (
            np.median(np.concatenate([errors(tracker, kind, seed, snr) for seed in SEEDS[split]]))
            for snr in (30, 10)
            for kind in ("vibrato", "glides")
        )
        yield " | ".join([name, *(f"{each:.2f}" for each in cells)])


def calibration(trackers: dict[str, Tracker], split: str) -> Iterator[str]:
    yield "the share voiced, by fifths of confidence | expected calibration error, by tenths"
    some = [c for group in RECORDINGS[split] for n in (False, True) for c in cases(split, group, n)]
    for name in [each for each in trackers if each not in ("torchcrepe tiny", "Praat")]:
        voiced, _, confidence, _ = scored(trackers[name], some)
        tenths = (10 * confidence).astype(int)
        shares = [f"{voiced[tenths // 2 == k].mean():.2f}" for k in range(5)]
        error = np.abs(np.bincount(tenths, voiced - confidence)).sum() / len(voiced)
        yield f"{name} | {', '.join(shares)} | {error:.3f}"


def speed(trackers: dict[str, Tracker], split: str) -> Iterator[str]:
    yield "ms on one core, for 1 s | 10 s | 60 s"
    x = np.concatenate([x for x, _ in cases(split, "singing", True)])
    quick = {name: each for name, each in trackers.items() if "crepe" not in name}
    times = [
        side_by_side({n: functools.partial(f, x[: s * RATE]) for n, f in some.items()}, 5)
        for s, some in ((1, trackers), (10, quick), (60, quick))
    ]
    for name in trackers:
        yield " | ".join([name, *(f"{each[name]:.0f}" for each in times if name in each)])


def main() -> None:
    parts = {part.__name__: part for part in (real, fine, calibration, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--split", choices=RECORDINGS, default="report")
    parser.add_argument("--weights", nargs="+", default=[], metavar="FILE")
    parser.add_argument("--orders", nargs="+", type=int, default=[4], help="0, 1, 2 or 4")
    parser.add_argument("--crepe", action="store_true", help="also run torchcrepe")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    torch.set_num_threads(1)
    trackers = {
        f"{path or 'Pitch'}, order {order}": ours(weights=path, order=order)
        for path in given.weights or [None]
        for order in given.orders
    }
    if not given.weights:
        trackers |= {name: f for name, f in peers().items() if given.crepe or "crepe" not in name}
    for name in given.parts or parts:
        for line in parts[name](trackers, given.split):
            print(f"| {line} |", flush=True)


if __name__ == "__main__":
    main()
