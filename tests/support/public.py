"""A small call of every public name. Each case makes a module that takes `(x, lengths)`."""

import functools
import inspect

import torch
from torch import nn

import torch_hosst as th
from torch_hosst import augment, functional, metrics, presets, signals

RATE, SMALL, LENGTH = 8000, {"n_fft": 64, "hop_length": 32}, 1500
POOLED, WAVELETS = {"estimator": "pooled"}, {"f_min": 0.1, "voices": 2, "hop_length": 64}
of = functools.partial


class Calling(nn.Module):
    """`function(*inputs, *layers)`, with the layers following `.to`."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, *inputs):
        return self.function(*inputs, *self.layers)


def batch(dtype=torch.float32):
    """Two tones with vibrato in a little noise, and their lengths; on the CPU."""
    t = torch.arange(LENGTH, dtype=dtype, device="cpu")
    tones = torch.sin(0.5 * t + 2 * torch.sin(t / 100)) + 0.5 * torch.sin(t)
    noise = torch.randn(2, LENGTH, dtype=dtype, device="cpu")
    return tones + 0.1 * noise, torch.tensor([LENGTH, 900], device="cpu")


def calling(function, *makers):
    return lambda: Calling(function, *[make() for make in makers])


def drawing(kind, *arguments, **settings):
    """A generator on the CPU gives the same draws on every device."""

    def make():
        given = [each() if callable(each) else each for each in arguments]
        return kind(*given, generator=torch.Generator("cpu").manual_seed(0), **settings)

    return make


def _steps(x, lengths, bank, operators, squeeze):
    stfts = bank(x, lengths)
    return squeeze(stfts.moments[:, 0], operators(stfts).frequency, stfts)


def _functions(x, lengths, layer):
    bank = layer(x, lengths)
    frequency = functional.modulation_operators(bank, 2, **POOLED).frequency
    energy, frames = bank.moments[:, 0].abs(), torch.arange(frequency.shape[-1], device=x.device)
    return (
        functional.synchrosqueeze(energy, frequency, bank.frequencies),
        functional.reassign(energy, 64 * frequency, (frames + 0.25).expand_as(energy)),
        functional.stft_bank(x, x[:, :64], functional.Framing(64, 32)),
    )


def _modes(x, lengths, fsst):
    plane = fsst(x, lengths)
    return th.reconstruct_modes(plane, fsst.frequencies, th.extract_ridges(plane, fsst.frequencies))


def _impulses(x, _, tsst):
    is_click = torch.arange(LENGTH, device=x.device) == 700
    return th.find_impulses(x[0] + 50 * is_click, tsst).residual


def _measures(x, lengths, fsst):
    plane = fsst(x, lengths)
    truth = torch.full_like(plane.real[:, :1], 0.08)
    return (
        metrics.renyi_entropy(plane),
        metrics.normalized_energy(plane),
        metrics.earth_movers_distance(plane, fsst.frequencies, truth),
        metrics.output_snr(x, x.flip(0)),
        metrics.stft_entropy(x, [4, 8], **SMALL),
        metrics.optimal_sigma(x, sigmas=[4, 8], **SMALL),
    )


def _noisy(x, _):
    generator = torch.Generator("cpu").manual_seed(0)
    return signals.analytic_signal(signals.add_noise(x, 10, generator=generator))


FIXED = of(th.FSSTN, 2, **POOLED, **SMALL)
LEARNT = of(FIXED, learn_sigma=True)
ADAPTIVE = of(FIXED, sigma=(4, 12))
ALONG_TIME = of(th.TSSTN, 2, learn_sigma=True, **POOLED, **SMALL)
BANK, GRID = of(th.STFTBank, 2, **SMALL), [0.011, 0.07, 0.09, 0.15, 0.3]
LAYERS = {
    "FSSTN": of(th.FSSTN, estimator="pointwise", **SMALL),
    "FSSTN, pooled": of(th.FSSTN, **POOLED, **SMALL),
    "FSSTN, learnt sigma": LEARNT,
    "FSSTN, grid": of(FIXED, grid=GRID),
    "FSSTN, adaptive": ADAPTIVE,
    "TSSTN": ALONG_TIME,
    "TSSTN, grid": of(th.TSSTN, 2, grid=GRID, **POOLED, **SMALL),
    "WSSTN": of(th.WSSTN, **WAVELETS),
    "FSSTFeatures, impulses": of(
        th.FSSTFeatures, ["impulses"], n_mels=8, sample_rate=RATE, **POOLED, **SMALL
    ),
    "FSSTFeatures, running floor": of(th.FSSTFeatures, floor="running", **POOLED, **SMALL),
    "WSSTFeatures": of(th.WSSTFeatures, **POOLED, **WAVELETS),
    "speech": of(presets.speech, RATE),
    "harmonic": of(presets.harmonic, RATE),
    "biosignal": of(presets.biosignal, 100, f_min=15, hop_length=64),
    "FSSTSpectrogram": of(th.FSSTSpectrogram, 64, order=2, window_fn=torch.hann_window),
    "MelFSST": of(th.MelFSST, RATE, n_mels=8, order=2, learn_sigma=True, **SMALL),
    "ReassignedSpectrogram": of(th.ReassignedSpectrogram, **SMALL),
    "FSSTLoss": calling(
        lambda x, n, loss: loss(x, x.flip(0), n), of(th.FSSTLoss, n_ffts=[128], **POOLED)
    ),
    "STFTBank, ModulationOperators, SynchroSqueeze": calling(
        _steps, BANK, of(th.ModulationOperators, 2, **POOLED), of(th.SynchroSqueeze, GRID)
    ),
    "Pitch": calling(lambda x, n, pitch: pitch(x, n).frequency, of(th.Pitch, 2 * RATE)),
}
CASES = LAYERS | {
    **{
        f"FSSTN, complex, {mode}": calling(
            lambda x, n, fsst: fsst(torch.complex(x, x.flip(0)), n),
            of(FIXED, onesided=False, pad_mode=mode),
        )
        for mode in ("reflect", "predict")
    },
    "FSSTN.filter": calling(
        lambda x, n, fsst: fsst.filter(x, fsst(x).abs(), n) + fsst.band(x, 0.1, 0.2),
        of(LEARNT, hop_length=16),
    ),
    "FSSTN.filter, adaptive": calling(lambda x, _, fsst: fsst.filter(x, fsst(x).abs()), ADAPTIVE),
    "FSSTN.local_sigma": calling(lambda x, n, fsst: fsst.local_sigma(x, n), ADAPTIVE),
    "TSSTN.filter": calling(
        lambda x, _, tsst: tsst.filter(x, tsst(x).abs()), of(ALONG_TIME, hop_length=16)
    ),
    "Stream": calling(lambda x, _, fsst: th.Stream(fsst).push(x), LEARNT),
    "find_impulses": calling(_impulses, of(ALONG_TIME, hop_length=16)),
    "extract_ridges, reconstruct_modes": calling(_modes, FIXED),
    "decompose": calling(
        lambda x, _, fsst: th.decompose(x, fsst, 1).modes, of(LEARNT, hop_length=16)
    ),
    "separate": calling(lambda x, n: th.separate(x, lengths=n).residual),
    "choose_sigma": calling(lambda x, _: x * th.choose_sigma(x)),
    "detrend": calling(lambda x, _: th.detrend(x + 1, sigma=50) + th.detrend(x, cutoff=0.01)),
    "time_stretch": calling(lambda x, n: th.time_stretch(x, 1.2, sample_rate=RATE, lengths=n)),
    "pitch_shift": calling(lambda x, n: th.pitch_shift(x, 2, sample_rate=RATE, lengths=n)),
    "TimeStretch": drawing(augment.TimeStretch, RATE),
    "PitchShift": drawing(augment.PitchShift, RATE, keep_formants=True),
    "Speed": drawing(augment.Speed),
    "Compose": calling(
        lambda x, n, *steps: augment.Compose(*steps)(x, n, like=2 * x),
        drawing(augment.Speed),
        drawing(augment.PitchShift, RATE),
    ),
    "WarpFrequency, Jitter": drawing(augment.WarpFrequency, drawing(augment.Jitter, LEARNT)),
    **{
        name: drawing(kind, of(FIXED, hop_length=16), 2)
        for name, kind in vars(augment).items()
        if name in augment.__all__ and "fsst" in inspect.signature(kind).parameters
    },
    "modulation_operators, synchrosqueeze, reassign, stft_bank, Framing": calling(_functions, BANK),
    ", ".join(metrics.__all__): calling(_measures, FIXED),
    "add_noise, analytic_signal": calling(_noisy),
}
# Results, namespaces, and what reads files or makes numbers without taking a signal.
TAKE_NO_SIGNAL = {
    *("Bank", "Decomposition", "Draw", "Impulses", "Modes", "Modulation", "PitchTrack"),
    *("Separation", "augment", "functional", "metrics", "presets", "signals"),
    *("load", "load_transform", "log_grid", "mel_grid", "paper_signal", "polynomial_mode"),
}
NAMES = {
    name for each in (th, augment, functional, metrics, presets, signals) for name in each.__all__
}
