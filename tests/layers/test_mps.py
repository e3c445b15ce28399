"""Every public layer and function keeps to what Apple's MPS has."""

import functools
import inspect

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_hosst as th
from torch_hosst import augment, metrics
from torch_hosst.kernels import backends

RATE, SMALL = 8000, {"n_fft": 64}
LENGTHS = torch.tensor([1500, 900])


class Watch(TorchDispatchMode):
    """Notes what MPS would refuse, done to the input or to anything that comes from it."""

    def __init__(self, x):
        super().__init__()
        self.on_device, self.refused, self.count = {x.untyped_storage()}, set(), 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        out, kwargs = op(*args, **(kwargs or {})), kwargs or {}
        given, made = ([t for t in tree_leaves(v) if torch.is_tensor(t)] for v in (args, out))
        ours = [t for t in given if t.untyped_storage() in self.on_device]
        if ours:
            self.count += 1
            self.on_device |= {t.untyped_storage() for t in made}
            if {t.dtype for t in made} & {torch.float64, torch.complex128}:
                self.refused.add(f"{op} in double precision")
            if ours[0].is_complex() and any(w in op.__name__ for w in ("gather", "scatter")):
                self.refused.add(f"{op} of complex values")
        return out


@pytest.fixture
def like_mps(monkeypatch):
    """No kernels, and no short cut for the CPU. `.cpu()` gives a tensor that is not watched."""
    monkeypatch.setitem(backends._usable, "numba", False)
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    monkeypatch.setattr(
        torch.Tensor, "cpu", lambda t: torch.tensor(t.tolist(), dtype=t.dtype).view(t.shape)
    )


def steps(x):
    bank = th.STFTBank(2, **SMALL)(x)
    local = th.ModulationOperators(2, estimator="pooled")(bank)
    return th.SynchroSqueeze(bank.frequencies)(bank.moments[:, 0], local.frequency, bank)


def modes(x):
    fsst = th.FSSTN(2, **SMALL)
    plane = fsst(x)
    return th.reconstruct_modes(plane, fsst.frequencies, th.extract_ridges(plane, fsst.frequencies))


def by_modes(kind):
    return lambda x: kind(th.FSSTN(2, **SMALL), 2)(x, LENGTHS)


of, FSST = functools.partial, th.FSSTN(2, learn_sigma=True, estimator="pooled", **SMALL)
ADAPTIVE = th.FSSTN(2, sigma=(4, 12), **SMALL)
TSST, SPIKE = th.TSSTN(2, learn_sigma=True, **SMALL), torch.arange(1500) == 700
WAVELETS = {"f_min": 0.1, "voices": 2, "hop_length": 64}
CASES = {
    "FSSTN": lambda x: FSST(x, LENGTHS) + th.FSSTN(learn_sigma=True, **SMALL)(x),
    "FSSTN.filter": lambda x: FSST.filter(x, FSST(x).abs()) + FSST.band(x, 0.1, 0.2),
    **{
        f"FSSTN, complex, {mode}": lambda x, mode=mode: th.FSSTN(
            onesided=False, pad_mode=mode, **SMALL
        )(torch.complex(x, x), LENGTHS)
        for mode in ("reflect", "predict")
    },
    "FSSTN, grid": lambda x: th.FSSTN(grid=x.detach()[0, :9].abs().cumsum(0) / 40, **SMALL)(x),
    "FSSTN, adaptive": lambda x: ADAPTIVE(x, LENGTHS) * ADAPTIVE.local_sigma(x),
    "FSSTN.filter, adaptive": lambda x: ADAPTIVE.filter(x, ADAPTIVE(x).abs()),
    "TSSTN": lambda x: TSST(x, LENGTHS) + th.TSSTN(grid=[0.11, 0.3], **SMALL)(x).mean(),
    "TSSTN.filter": lambda x: TSST.filter(x, TSST(x).abs()),
    "find_impulses": lambda x: th.find_impulses(x[0] + 50 * x[0].roll(9) * SPIKE, TSST).residual,
    "impulses": th.FSSTFeatures(["impulses"], n_mels=8, sample_rate=RATE, **SMALL),
    "WSSTN": th.WSSTN(**WAVELETS),
    "WSSTFeatures": th.WSSTFeatures(estimator="pooled", **WAVELETS),
    "FSSTFeatures, presets": th.presets.speech(RATE),
    "FSSTSpectrogram": lambda x: th.FSSTSpectrogram(
        64, window_fn=lambda n: x.detach()[0, :n].abs()
    )(x),
    "MelFSST": th.MelFSST(RATE, n_mels=8, learn_sigma=True, **SMALL),
    "FSSTLoss": lambda x: th.FSSTLoss(n_ffts=[64])(x, x.flip(0)),
    "ReassignedSpectrogram": th.ReassignedSpectrogram(**SMALL),
    "STFTBank, ModulationOperators, SynchroSqueeze, functional": steps,
    "extract_ridges, reconstruct_modes": modes,
    "Stream": lambda x: th.Stream(FSST).push(x),
    "Pitch": lambda x: th.Pitch(2 * RATE)(x, LENGTHS).frequency,
    "decompose": lambda x: th.decompose(x, FSST, 1).modes,
    "separate": lambda x: th.separate(x).residual,
    "choose_sigma": lambda x: x * th.choose_sigma(x),
    "detrend": lambda x: th.detrend(x + 1, sigma=50) + th.detrend(x, cutoff=0.01),
    "time_stretch, TimeStretch, Compose": lambda x: augment.Compose(augment.TimeStretch(RATE))(
        x, LENGTHS
    )[0],
    "pitch_shift, PitchShift": augment.PitchShift(RATE, keep_formants=True),
    "Speed, Draw": lambda x: augment.Compose(augment.Speed(), augment.PitchShift(RATE))(
        x, like=2 * x
    )[0],
    "WarpFrequency, Jitter": augment.WarpFrequency(augment.Jitter(FSST)),
    **{
        name: by_modes(kind)
        for name, kind in vars(augment).items()
        if name in augment.__all__ and "fsst" in inspect.signature(kind).parameters
    },
    "metrics": lambda x: (
        metrics.renyi_entropy(FSST(x)) + metrics.optimal_sigma(x, sigmas=[4, 8], **SMALL)
    ),
}
HOLD_NO_TENSOR = {
    "Decomposition",
    "Impulses",
    "PitchTrack",
    "Separation",
    "augment",
    "load",
    "load_transform",
    "signals",
}


def test_every_public_name_has_a_case():
    named = {word for name in CASES for word in name.split(", ")} | HOLD_NO_TENSOR
    assert {*th.__all__, *augment.__all__} <= named


@pytest.mark.parametrize("name", CASES)
def test_no_float64_and_no_complex_gather(name, like_mps):
    x = (torch.sin(0.5 * torch.arange(1500)) + 0.1 * torch.randn(2, 1500)).requires_grad_()
    with Watch(x) as seen:
        CASES[name](x).abs().sum().backward()
    assert seen.count > 5 and not seen.refused
