"""One front end on one task: the project's network, trained from each seed and scored."""

import copy
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
import torchaudio.functional as audio
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode
from torchaudio.transforms import FrequencyMasking, TimeMasking

from benchmarks.tasks import Examples, examples, few
from torch_hosst import FSSTN, FSSTFeatures, WSSTFeatures, augment, presets
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.training.model import parameter_groups, rate_factor
from torch_hosst.training.network import Network

Settings = dict[str, Any]


class Stack(nn.ModuleList):
    """Several front ends' channels together."""

    gains = None

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        return torch.cat([layer(x, lengths) for layer in self], 1)


def front_end(task: Settings, settings: Settings) -> Any:
    """Beside a layer's options there may be a `preset`, a `stack` of windows, or `even_rows`."""
    settings = dict(settings)
    if "even_rows" in settings:
        settings["grid"] = torch.linspace(*settings.pop("even_rows"), dtype=torch.float64)
    if windows := settings.pop("stack", None):
        return Stack(front_end(task, settings | window) for window in windows)
    if "preset" in settings:
        options = {key: value for key, value in settings.items() if key != "preset"}
        return getattr(presets, settings["preset"])(task["sample_rate"], **options)
    make = WSSTFeatures if "cycles" in settings else FSSTFeatures
    settings = {"pad_mode": "constant", "keep_offset": True} | settings  # part of the protocol
    return make(sample_rate=task["sample_rate"], **settings)


def _around(value: float) -> tuple[float, float]:
    return 1 / value, value


def augmented(layer: nn.Module, name: str, strength: float, task: Settings) -> Any:
    """A function from waveforms and lengths to one draw of their features."""
    if name == "SpecAugment":

        def masked(x: Tensor, lengths: Tensor) -> Tensor:
            out = layer(x, lengths)
            rows, frames = (round(strength * size) for size in out.shape[-2:])
            masks = nn.Sequential(FrequencyMasking(rows, True), TimeMasking(frames, True))
            return out * masks(torch.ones_like(out[:, :1]))  # the same for every channel

        return masked
    if name == "WarpFrequency":
        return augment.WarpFrequency(augment.Jitter(layer), scale=_around(strength))
    fsst = FSSTN(
        2,
        sample_rate=task["sample_rate"],
        estimator="pointwise",
        pad_mode="constant",
        **task["modes"],
    )
    if name == "ShiftHarmonics":
        change = augment.ShiftHarmonics(fsst, scale=_around(strength), **task["stack"])
    else:
        decibels = (strength - 12 if name == "MixModes" else -strength, strength)
        change = getattr(augment, name)(fsst, 3, gain_db=decibels)
    return lambda x, lengths: layer(change(x, lengths), lengths)


def _by_torchaudio(x: Tensor, rate: float, semitones: float) -> Tensor:
    """Frames are of 32 ms, or of 8 ms for birds. Its default of 512 samples would smear speech."""
    window, hop = torch.hann_window(256), 64
    # It takes the sample rate only for the resampler's ratio, and a true one would take minutes.
    x = audio.pitch_shift(x, 400, semitones, n_fft=256)
    stft = torch.stft(x, 256, hop, window=window, return_complex=True)
    stft = audio.phase_vocoder(stft, rate, torch.linspace(0, torch.pi * hop, 129)[:, None])
    return torch.istft(stft, 256, hop, window=window)


def warped(some: Examples, name: str, semitones: float, sample_rate: int) -> Examples:
    """torchaudio takes one amount for a batch, so it is given the examples eight at a time."""
    size, pieces = some.waves.shape[1], []
    ours = augment.Compose(
        augment.PitchShift(sample_rate, semitones=(-semitones, semitones)),
        augment.TimeStretch(sample_rate, rate=_around(2 ** (semitones / 6))),
    )
    for at in torch.arange(len(some.waves)).split(256 if name == "ours" else 8):
        x, lengths, _ = some.take(at)
        shift, stretch = (semitones * (2 * torch.rand(2) - 1)).tolist()
        if name == "ours":
            x, lengths = ours(x, lengths)
        elif name == "speed":
            x, lengths = audio.speed(x, 100, round(2 ** (shift / 12), 2) + 1e-6, lengths)
        else:
            rate = 2 ** (stretch / 6)
            x, lengths = _by_torchaudio(x, rate, shift), (lengths / rate).ceil()
        pieces.append(
            (nn.functional.pad(x, (0, size - x.shape[1])), lengths.long().clamp(max=size))
        )
    return Examples(*map(torch.cat, zip(*pieces, strict=True)), some.targets)


@torch.no_grad()
def _features(draw: Any, some: Examples) -> Tensor:
    batches = zip(some.waves.split(128), some.lengths.split(128), strict=True)
    return torch.cat([draw(*batch) for batch in batches])


def fit_and_score(job: Settings) -> list[dict[str, Any]]:
    """For each seed the error and loss on validation data, and the test errors at `test_snrs`.

    A fixed front end's output is computed once. Its gains are then learnt as usual.
    """
    torch.set_num_threads(1)
    task, settings, results = job["task"], job["front_end"], []
    layer = front_end(task, settings | {"learn_gains": False})
    fold = [job["fold"]] if "fold" in job else []
    train = examples(task["name"], "train", job["snr"], *fold)
    inputs = None if job.get("few") else _features(layer, train)
    held_out = [("val", job["snr"]), *(("test", snr) for snr in job.get("test_snrs", ()))]
    scored = [examples(task["name"], *each, *fold) for each in held_out]
    scored = [(_features(layer, each), each) for each in scored]
    for seed in job["seeds"]:
        torch.manual_seed(seed)
        some = train
        if job.get("few"):
            some, draw = train.take(few(train, task["few"], seed)), layer
            if job.get("augmentation"):
                some = some.take(torch.arange(len(some.waves)).repeat(job["copies"]))
                some = some.take(torch.randperm(len(some.waves)))
                draw = augmented(layer, *job["augmentation"], task)
            if "warp" in job:
                some = warped(some, *job["warp"], task["sample_rate"])
            inputs = _features(draw, some)
        learner = front_end(task, settings)
        torch.manual_seed(seed)
        network = Network(inputs.shape[1], job["widths"], task["bands"], task["outputs"])
        predict = functools.partial(_predict, network, learner)
        steps = _fit(network, learner, (inputs, some), scored[0], job["steps"])
        (error, loss), *tests = (_scores(predict, *each) for each in scored)
        unit = task.get("unit", 1)
        results.append(
            {"error": error * unit, "loss": loss, "test_errors": [each[0] * unit for each in tests]}
            | {"steps": steps, "multiply_adds": multiply_adds(network, inputs[:1])}
            | {"gains": [] if learner.gains is None else learner.gains.tolist()}
        )
    return results


def multiply_adds(network: nn.Module, item: Tensor) -> int:
    """Of the convolutions and linear layers."""
    with FlopCounterMode(display=False) as counter:
        network(item)
    return counter.get_total_flops() // 2


def _predict(network: Network, layer: Any, features: Tensor, some: Examples) -> Tensor:
    """The protocol masks padding only before pooling, by the share of each item that is sound."""
    hidden = network.in_bands(features if layer.gains is None else layer.head.weighted(features))
    frames = some.lengths / some.waves.shape[1] * hidden.shape[-1]
    hidden = mask_padding(hidden, frames)
    pooled = [hidden.sum(-1) / frames.ceil()[:, None, None], hidden.amax(-1)]
    return network.head(torch.cat(pooled, 1).flatten(1))


@torch.no_grad()
def _scores(predict: Any, inputs: Tensor, some: Examples) -> tuple[float, float]:
    """The error and the loss."""
    batches = torch.arange(len(inputs)).split(64)
    out = torch.cat([predict(inputs[at], some.take(at)) for at in batches])
    loss = float(_loss(out, some.targets))
    if some.targets.is_floating_point():
        return loss, loss
    return float((out.argmax(-1) != some.targets).float().mean()), loss


def _loss(out: Tensor, targets: Tensor) -> Tensor:
    is_number = targets.is_floating_point()
    return (nn.functional.l1_loss if is_number else nn.functional.cross_entropy)(out, targets)


def _batches(count: int) -> Iterator[Tensor]:
    order = torch.empty(0, dtype=torch.long)
    while True:
        while len(order) < 32:
            order = torch.cat([order, torch.randperm(count)])
        yield order[:32]
        order = order[32:]


def _fit(network: Network, layer: Any, train: Any, val: Any, steps: int | Settings) -> int:
    """Train for one cycle of so many steps, or `to_the_end`. Returns the steps that it took."""
    optimizer = torch.optim.AdamW(parameter_groups(network, layer), fused=True)
    predict, (inputs, some) = functools.partial(_predict, network, layer), train
    batches, rates = _batches(len(inputs)), [group["lr"] for group in optimizer.param_groups]

    def cycle(length: int) -> int:
        network.train()
        for at, batch in zip(range(length), batches, strict=False):
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                group["lr"] = rate * rate_factor(at, length)
            optimizer.zero_grad()
            _loss(predict(inputs[batch], some.take(batch)), some.targets[batch]).backward()
            optimizer.step()
        network.eval()
        return length

    if isinstance(steps, int):
        return cycle(steps)
    both, best, taken = nn.ModuleList([network, layer]), math.inf, 0
    for doublings in itertools.count():
        taken += cycle(steps["first"] * 2**doublings)
        error = _scores(predict, *val)[0]
        if error < best:
            kept = copy.deepcopy(both.state_dict())
        if not error < (1 - steps["gain"]) * best:
            break
        best = error
    both.load_state_dict(kept)
    return taken
