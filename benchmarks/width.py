"""Every public name and subcommand on a CPU, with its defaults at 16 kHz, sorted by its gap.

    python -m benchmarks.width [--inputs clip batch rows long] [WORD ...]

A gap is the time over that of a peer, or else of `FSSTN`, on the same input; for a training step,
over that of `FSSTN`'s step. Freed memory is kept, so no page faults count. Words choose entries.
"""

import argparse
import contextlib
import functools
import inspect
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import soundfile
import torch
import torchaudio
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torch_hosst as th
from benchmarks.timing import keep_freed_memory, side_by_side
from torch_hosst import augment, cli, functional, metrics, presets, signals

RATE = 16000
INPUTS = {"clip": (1, 8000), "batch": (32, 16000), "rows": (2000, 300), "long": (4, 480000)}
# These take no recording, or have a benchmark of their own.
OTHER_COMMANDS = {"demo", "reproduce", "check", "fit", "test", "predict"}
Call = Callable[[Tensor], Any]
of = functools.partial


class Entry(NamedTuple):
    """What makes the call, and its peer. With `takes_one`, both are given the first item."""

    make: Callable[[], Call]
    peer: str = "FSSTN"
    has_gradient: bool = True
    takes_one: bool = False


def _soxr(x: Tensor) -> Any:
    import soxr

    return [soxr.resample(row, 1.05 * RATE, RATE) for row in x.numpy()]


def _log_mel() -> Call:
    mel = torchaudio.transforms.MelSpectrogram(RATE, 512, hop_length=160, n_mels=64)
    return lambda x: (mel(x) + 1e-6).log()


PEERS: dict[str, Callable[[], Call]] = {
    "FSSTN": th.FSSTN,
    "soxr": lambda: _soxr,
    "log-mel": _log_mel,
    "speech": of(presets.speech, RATE),
}


def _using(function: Callable[..., Any], *makers: Any, **more: Any) -> Entry:
    """An entry for `function(x, *layers)`."""

    def make() -> Call:
        layers = [each() for each in makers]
        return lambda x: function(x, *layers)

    return Entry(make, **more)


def _ridges(x: Tensor, fsst: th.FSSTN) -> Any:
    plane, rows = fsst(x), fsst.frequencies
    return th.reconstruct_modes(plane, rows, th.extract_ridges(plane, rows))


def _functions(x: Tensor, layer: th.STFTBank) -> Tensor:
    frequency = functional.modulation_operators(bank := layer(x), 4).frequency
    return functional.synchrosqueeze(bank.stft, frequency, bank.frequencies)


def _reassigned(x: Tensor) -> Tensor:
    framing = functional.Framing(512, 128)
    energy = functional.stft_bank(x, torch.hann_window(512)[None], framing).abs().flatten(0, -3)
    return functional.reassign(energy, energy, energy)


def _measures(x: Tensor, fsst: th.FSSTN) -> Any:
    truth = torch.full_like((plane := fsst(x)).real[:, :1], 0.08)
    distance = metrics.earth_movers_distance(plane, fsst.frequencies, truth)
    return metrics.renyi_entropy(plane), metrics.normalized_energy(plane), distance


def _command(x: Tensor, *words: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        soundfile.write(path := Path(folder, "x.wav"), x.numpy() / 4, RATE)
        if cli.main([words[0], str(path), "--out", folder, *words[1:]]):
            raise RuntimeError(f"{words[0]} failed")


def _three_layers() -> Call:
    return torch.nn.Sequential(th.STFTBank(), th.ModulationOperators(), th.SynchroSqueeze())


_ONE: Any = {"has_gradient": False, "takes_one": True}
ENTRIES = {
    "FSSTN, pointwise": Entry(of(th.FSSTN, estimator="pointwise")),
    "FSSTN, adaptive": Entry(of(th.FSSTN, sigma="adaptive")),
    "FSSTN, predicted ends": Entry(of(th.FSSTN, pad_mode="predict")),
    "FSSTN, band": _using(lambda x, fsst: fsst.band(x, 0.1, 0.2), th.FSSTN),
    "STFTBank, ModulationOperators, SynchroSqueeze": Entry(_three_layers),
    **{
        kind.__name__: Entry(kind)
        for kind in (th.TSSTN, th.FSSTFeatures, th.FSSTSpectrogram, th.ReassignedSpectrogram)
    },
    **{kind.__name__: Entry(of(kind, hop_length=128)) for kind in (th.WSSTN, th.WSSTFeatures)},
    "MelFSST": Entry(of(th.MelFSST, RATE, n_mels=64), "log-mel"),
    "speech": Entry(of(presets.speech, RATE), "log-mel"),
    "speech, plain torch": Entry(of(presets.speech, RATE, backend="torch"), "speech"),
    "harmonic": Entry(of(presets.harmonic, RATE)),
    "biosignal": Entry(of(presets.biosignal, 125)),
    "FSSTLoss": _using(lambda x, loss: loss(x, x.detach().flip(-1)), th.FSSTLoss),
    "Pitch": Entry(of(th.Pitch, RATE)),
    "Stream": _using(lambda x, fsst: th.Stream(fsst).push(x), th.FSSTN, has_gradient=False),
    "decompose": _using(of(th.decompose, n_modes=2), th.FSSTN),
    "extract_ridges, reconstruct_modes": _using(_ridges, th.FSSTN),
    "find_impulses": _using(th.find_impulses, th.TSSTN, **_ONE),
    "separate": _using(th.separate, **_ONE),
    "choose_sigma": _using(th.choose_sigma, **_ONE),
    "detrend": _using(of(th.detrend, sigma=100)),
    "time_stretch": _using(lambda x: th.time_stretch(x, 1.1, sample_rate=RATE)),
    "pitch_shift": _using(lambda x: th.pitch_shift(x, 2, sample_rate=RATE)),
    "TimeStretch": Entry(of(augment.TimeStretch, RATE)),
    "PitchShift": Entry(of(augment.PitchShift, RATE)),
    "Speed": Entry(augment.Speed, "soxr"),
    "Compose": Entry(lambda: augment.Compose(augment.Speed(), th.FSSTN())),
    "WarpFrequency": Entry(lambda: augment.WarpFrequency(th.FSSTN())),
    "Jitter": Entry(lambda: augment.Jitter(th.FSSTN())),
    **{
        name: Entry(lambda kind=kind: kind(th.FSSTN(), 2))
        for name, kind in vars(augment).items()
        if name in augment.__all__ and "fsst" in inspect.signature(kind).parameters
    },
    "modulation_operators, synchrosqueeze": _using(_functions, th.STFTBank),
    "stft_bank, Framing, reassign": _using(_reassigned),
    "renyi_entropy, normalized_energy, earth_movers_distance": _using(_measures, th.FSSTN),
    "output_snr": _using(lambda x: metrics.output_snr(x, x.flip(-1))),
    "stft_entropy": _using(lambda x: metrics.stft_entropy(x, [50, 100], n_fft=512), **_ONE),
    "optimal_sigma": _using(of(metrics.optimal_sigma, n_fft=512), **_ONE),
    "add_noise": _using(lambda x: signals.add_noise(x, 10)),
    "analytic_signal": _using(signals.analytic_signal),
    **{
        f"torch-hosst {words[0]}": _using(lambda x, words=words: _command(x, *words), **_ONE)
        for words in (["transform"], ["decompose"], ["stretch", "--rate", "1.1"], ["pitch"])
    },
}


def tones(items: int, length: int) -> Tensor:
    """Two with vibrato, in a little noise."""
    t, pitch = torch.arange(length), 0.1 + 0.2 * torch.rand(items, 1)
    phase = pitch * t + 8 * torch.sin(t / 400)
    return phase.sin() + 0.5 * (3 * phase).sin() + 0.05 * torch.randn(items, length)


def _step(call: Call, x: Tensor) -> Callable[[], object]:
    def outputs() -> list[Tensor]:
        return [v for v in tree_leaves(call(x)) if torch.is_tensor(v) and v.requires_grad]

    def step() -> object:
        found = outputs()
        return torch.autograd.grad(found, x, [each.detach() for each in found])

    x = x.clone().requires_grad_()
    return step


def gaps(entry: Entry, x: Tensor, rounds: int = 3) -> Iterator[tuple[str, float, float, str]]:
    """The pass, its milliseconds, its gap, and what that is a multiple of."""
    call, x = entry.make(), x[0] if entry.takes_one else x
    times = side_by_side({"ours": of(call, x), "peer": of(PEERS[entry.peer](), x)}, rounds)
    yield "forward", times["ours"], times["ours"] / times["peer"], entry.peer
    if entry.has_gradient:
        times = side_by_side({"ours": _step(call, x), "peer": _step(th.FSSTN(), x)}, rounds)
        yield "step", times["ours"], times["ours"] / times["peer"], "FSSTN's step"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--inputs", nargs="+", choices=INPUTS, default=INPUTS)
    arguments, rows = parser.parse_args(), []
    keep_freed_memory()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    for size in arguments.inputs:
        x = tones(*INPUTS[size])
        for name, entry in ENTRIES.items():
            if not arguments.words or any(word in name for word in arguments.words):
                rows += [(name, size, *each) for each in gaps(entry, x)]
    print("| what | input | pass | ms | gap | to |")
    for name, size, kind, taken, gap, peer in sorted(rows, key=lambda row: -row[4]):
        print(f"| {name} | {size} | {kind} | {taken:.2f} | {gap:.2f} | {peer} |")


if __name__ == "__main__":
    main()
