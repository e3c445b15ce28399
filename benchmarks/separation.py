"""`separate` with its defaults, and harmonic ridges, on signals whose answers are known.

    python -m benchmarks.separation [PART ...]

The parts are published, counts, noise, ordinary, windows, peers, scaling, speed, pulse, voice and
instruments. Data are read under TORCH_HOSST_DATA.
`peers` needs the packages vmdpy and EMD-signal.
"""

import csv
import resource
import sys
import time

import numpy as np
import soundfile
import torch

from benchmarks.tasks import data_path
from tests.support.mixtures import KINDS, decibels, five_modes, mixture, noisy, worst_mode
from tests.support.ordinary import judge, recording
from torch_hosst import FSSTN, decompose, extract_ridges, separate
from torch_hosst.modes.fit.find import find_modes
from torch_hosst.modes.fit.notes import overtones

DRAWS = 10
UNSEEN = range(10_000, 10_200)  # seeds of `ordinary`; the constants were tuned on 0 to 399
COUNTED = ("McCrossingChirps", "McOnOffTones", "McDampedCos")


def modes_of(x: np.ndarray) -> np.ndarray:
    return separate(torch.from_numpy(x)).modes.numpy()


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def published() -> None:
    signals, best = np.load(data_path("mcsm/signals.npz")), dict[str, np.ndarray]()
    with data_path("mcsm/published.csv").open() as file:
        for name, _, *scores in list(csv.reader(file))[1:]:
            best[name] = np.maximum(best.get(name, -np.inf), np.array(scores, float))
    generator, ours = np.random.default_rng(0), {}
    row("ours (best published)", "0 dB", "10 dB", "20 dB")
    for name in [*best, "mean"]:
        if name == "mean":
            ours[name], best[name] = (np.mean(list(v.values()), 0) for v in (ours, best))
        else:
            x = signals[name]
            inputs = ([noisy(x, snr, generator) for _ in range(DRAWS)] for snr in (0, 10, 20))
            ours[name] = [np.mean([decibels(x, modes_of(y).sum(0)) for y in ys]) for ys in inputs]
        row(name, *(f"{a:.1f} ({b:.1f})" for a, b in zip(ours[name], best[name], strict=True)))


def counts() -> None:
    signals, generator = np.load(data_path("mcsm/signals.npz")), np.random.default_rng(1000)
    cases = {name: [signals[f"{name}_comps"]] * 2 * DRAWS for name in COUNTED}
    for kind in KINDS:
        cases[kind] = [mixture(kind, n, generator) for n in (900, 1300, 2000, 3500, 6000) * 4]
    row("at 20 dB, of 20", "right count", "every mode above 20 dB", "worst mode's median, dB")
    for name, truths in cases.items():
        found = [(truth, modes_of(noisy(truth.sum(0), 20, generator))) for truth in truths]
        worst = np.array([worst_mode(*pair) for pair in found])
        right = sum(len(truth) == len(modes) for truth, modes in found)
        row(name, right, (worst > 20).sum(), f"{np.median(worst):.1f}")


def noise() -> None:
    generator = np.random.default_rng(2)
    for name, slope in (("white", 0), ("pink", 0.5), ("brown", 1)):
        lengths = (1024, 1024, 3000, 8000) * DRAWS
        spectra = [np.fft.rfft(generator.normal(size=n)) for n in lengths]
        signals = [np.fft.irfft(s / np.arange(1, len(s) + 1) ** slope) for s in spectra]
        row(name, f"no mode in {sum(len(modes_of(x)) == 0 for x in signals)} of {len(signals)}")


def ordinary() -> None:
    rights: dict[str, list[bool]] = {}
    for made in map(recording, UNSEEN):
        is_right = judge(made, modes_of(made.x)).is_right
        for trait in ("all", *made.traits):
            rights.setdefault(trait, []).append(is_right)
    for trait, each in rights.items():
        row(trait, f"{sum(each)} of {len(each)}")


def windows() -> None:
    """A window is as good as the best if it is as right, and its modes are within 3 dB."""
    near = 0
    for made in (recording(seed, 20_000) for seed in UNSEEN[:40]):
        chosen = find_modes(made.x, (0, 0.5), None, None).sigma
        sigmas = [s for s in (chosen * 2.0**k for k in range(-3, 4)) if 8 <= s <= len(made.x) / 2]
        layers = (
            FSSTN(sigma=sigma, n_fft=round(6 * sigma), estimator="pointwise", pad_mode="constant")
            for sigma in sigmas
        )
        x = torch.from_numpy(made.x)
        verdicts = [judge(made, separate(x, transform=each).modes.numpy()) for each in layers]
        scores = np.array([100 * each.is_right + each.decibels for each in verdicts])
        near += scores[np.abs(np.log2(np.divide(sigmas, chosen))) <= 1].max() > scores.max() - 3
    row("within a factor of two of a window that is as good as the best", f"{near} of 40")


def peers() -> None:
    import ssqueezepy
    from PyEMD import EMD
    from vmdpy import VMD

    def by_ridges(x: np.ndarray, count: int) -> np.ndarray:
        window = np.exp(-np.pi * ((np.arange(256) - 128) / 48) ** 2)
        plane, _, hertz, *_ = ssqueezepy.ssq_stft(x, window, n_fft=256)
        ridges = ssqueezepy.extract_ridges(plane, hertz, 2.0, count, 4, transform="stft")
        widths = np.full_like(ridges, 4)
        return ssqueezepy.issq_stft(plane, window, ridges, widths, n_fft=256)[:count]

    fsst = FSSTN(2, n_fft=256, hop_length=8, sigma=48, estimator="pointwise", pad_mode="constant")
    methods = {
        "separate": lambda x, _: modes_of(x),
        "decompose, told the count": lambda x, k: decompose(torch.tensor(x), fsst, k).modes.numpy(),
        "ssqueezepy's ridges, told the count": by_ridges,
        "VMD, told the count": lambda x, k: VMD(x, 2000, 0, k, 0, 1, 1e-7)[0],
        "EMD": lambda x, _: EMD()(x),
    }
    generator = np.random.default_rng(3000)
    truths = [mixture(kind, 2048, generator) for kind in KINDS * 4]
    inputs = [(noisy(truth.sum(0), 20, generator), len(truth)) for truth in truths]
    row("worst mode's median, dB", *KINDS, "seconds for each")
    for name, method in methods.items():
        method(*inputs[0])
        start, found = time.perf_counter(), [method(*each) for each in inputs]
        seconds = (time.perf_counter() - start) / len(inputs)
        worst = np.median(np.reshape([*map(worst_mode, truths, found)], (4, -1)), 0)
        row(name, *(f"{score:.0f}" for score in worst), f"{seconds:.2f}")


def scaling() -> None:
    """Run it alone: the memory is the growth of the whole process's peak."""
    generator = np.random.default_rng(4)
    modes_of(noisy(mixture("crossing", 2000, generator).sum(0), 20, generator))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for seconds in (15, 60):
        truth = five_modes(seconds)
        x, start = noisy(truth.sum(0), 20, generator).astype(np.float32), time.perf_counter()
        found = modes_of(x)
        took, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        score = min(max(decibels(mode, each) for each in found) for mode in truth)
        row(
            f"{seconds} s",
            f"{took:.1f} s",
            f"{(peak - before) / 1000:.0f} MB",
            len(found),
            f"{score:.0f} dB",
        )


def speed() -> None:
    x = torch.from_numpy(noisy(five_modes(60).sum(0), 20, np.random.default_rng(4))).float()
    separate(x[:20000])
    for name, y in (("a minute", x), ("8 items of 5 s", x[:640000].view(8, -1))):
        start = time.perf_counter()
        separate(y)
        row(name, f"{time.perf_counter() - start:.1f} s")


def instruments() -> None:
    row(
        "recording",
        "modes",
        "fundamentals",
        "pieces",
        "residual, dB",
        "clear lines left",
        "seconds",
    )
    for name in ("flute_C4", "contrabass_A2", "trumpet"):
        x = soundfile.read(data_path(f"music/{name}.flac"), always_2d=True)[0][:, 0]
        start, found = time.perf_counter(), find_modes(x, (0, 0.5), None, None)
        took, model, count = time.perf_counter() - start, np.zeros_like(x), len(found.modes)
        for mode in map(found.sampled, range(count)):
            model[mode.span] += mode.wave
        sizes = count, count - len(overtones(found.modes)), sum(map(len, found.modes))
        row(name, *sizes, f"{-decibels(x, model):.0f}", len(found.lines), f"{took:.0f}")


def pulse() -> None:
    file = np.load(data_path("bidmc/bidmc.npz"))
    row("mean error a minute, over recordings", "mean", "median", "worst")
    for name, signal, monitor, sigma, band, harmonics in (
        ("pulse", "ppg", "heart_rate", 4, (0.6, 3), 1),
        ("pulse", "ppg", "heart_rate", 4, (0.6, 3), 3),
        ("pulse", "ppg", "pulse", 4, (0.6, 3), 3),
        ("breathing", "ppg", "respiratory_rate", 20, (0.1, 0.6), 1),
        ("breathing", "resp", "respiratory_rate", 20, (0.1, 0.6), 1),
    ):
        settings = {"n_fft": 1024 * sigma, "hop_length": 125, "sample_rate": 125, "sigma": sigma}
        fsst, x = FSSTN(4, f_max=3.1 * band[1], **settings), torch.from_numpy(file[signal])
        plane = fsst(x - x.mean(1, keepdim=True))
        options = {"harmonics": harmonics, "f_min": band[0], "f_max": band[1]}
        ridges = 60 * extract_ridges(plane, fsst.frequencies, **options)
        rates = torch.nn.functional.avg_pool1d(ridges, 9, 1, 4, count_include_pad=False)[:, 0]
        errors = np.nanmean(np.abs(rates.numpy() - file[monitor]), 1)
        figures = (f"{f(errors):.2f}" for f in (np.mean, np.median, np.max))
        row(f"{name} from {signal} against {monitor}, harmonics={harmonics}", *figures)


def voice() -> None:
    samples, rate = soundfile.read(data_path("vocadito/vocadito_1.wav"), dtype="float32")
    truth = np.loadtxt(data_path("vocadito/vocadito_1_f0.csv"), delimiter=",")[:, 1]
    parts = separate(torch.from_numpy(samples), sample_rate=rate, f_min=80, f_max=215)
    sizes, hertz = (v[:, ::256][:, : len(truth)] for v in (parts.amplitude, parts.frequency))
    pitch = hertz.gather(0, sizes.argmax(0, keepdim=True))[0].numpy()
    sung, found = truth > 0, pitch > 0
    cents = np.abs(1200 * np.log2(pitch[sung & found] / truth[sung & found]))
    print(
        f"{int(parts.count)} modes; found in {found[sung].mean():.0%} of voiced frames and "
        f"{found[~sung].mean():.0%} of others; median {np.median(cents):.1f} cents, "
        f"{np.mean(cents < 50):.1%} within 50"
    )


if __name__ == "__main__":
    parts = published, counts, noise, ordinary, windows, peers, scaling, speed, pulse, voice
    every = {part.__name__: part for part in (*parts, instruments)}
    for chosen in sys.argv[1:] or every:
        every[chosen]()
