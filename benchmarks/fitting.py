"""One front end on one task: the project's network, trained from each seed and scored."""

from typing import Any

import torch
import torchaudio.functional as audio
from torch import Tensor, nn
from torchaudio.transforms import FrequencyMasking, TimeMasking

from benchmarks.tasks import Examples, examples, few
from torch_hosst import FSSTN, FSSTFeatures, WSSTFeatures, augment, presets
from torch_hosst.training.model import Network, parameter_groups, rate_factor

Settings = dict[str, Any]


def front_end(task: Settings, settings: Settings) -> Any:
    if "preset" in settings:
        options = {key: value for key, value in settings.items() if key != "preset"}
        return getattr(presets, settings["preset"])(task["sample_rate"], **options)
    make = WSSTFeatures if "cycles" in settings else FSSTFeatures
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
    fsst = FSSTN(2, sample_rate=task["sample_rate"], **task["modes"])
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
    """A fixed front end's output is computed once. Its gains are then learnt as usual."""
    torch.set_num_threads(1)
    task, settings, results = job["task"], job["front_end"], []
    layer = front_end(task, settings | {"learn_gains": False})
    # A job with a fold is scored on the test split too, which its caller must not choose by.
    fold = [job["fold"]] if "fold" in job else []
    splits = ("train", job["split"], *["test"] * len(fold))
    train, *scored = (examples(task["name"], split, job["snr"], *fold) for split in splits)
    inputs = None if job["few"] else _features(layer, train)
    scored_inputs = [_features(layer, each) for each in scored]
    for seed in job["seeds"]:
        torch.manual_seed(seed)
        some = train
        if job["few"]:
            some, draw = train.take(few(train, task["few"], seed)), layer
            if job["augmentation"]:
                some = some.take(torch.arange(len(some.waves)).repeat(job["copies"]))
                some = some.take(torch.randperm(len(some.waves)))
                draw = augmented(layer, *job["augmentation"], task)
            if "warp" in job:
                some = warped(some, *job["warp"], task["sample_rate"])
            inputs = _features(draw, some)
        learner = front_end(task, settings)
        torch.manual_seed(seed)
        predict = _fit(inputs, some, learner, task, job["steps"])
        own, *others = (_scores(predict, *pair) for pair in zip(scored_inputs, scored, strict=True))
        gains = [] if learner.gains is None else learner.gains.tolist()
        results.append({"error": own[0] * task.get("unit", 1), "loss": own[1], "gains": gains})
        results[-1] |= {"test_error": others[0][0]} if others else {}
    return results


@torch.no_grad()
def _scores(predict: Any, inputs: Tensor, some: Examples) -> tuple[float, float]:
    """The error and the loss."""
    batches = torch.arange(len(inputs)).split(256)
    out = torch.cat([predict(inputs[at], some.take(at)) for at in batches])
    loss = float(_loss(out, some.targets))
    if some.targets.is_floating_point():
        return loss, loss
    return float((out.argmax(-1) != some.targets).float().mean()), loss


def _loss(out: Tensor, targets: Tensor) -> Tensor:
    is_number = targets.is_floating_point()
    return (nn.functional.l1_loss if is_number else nn.functional.cross_entropy)(out, targets)


def _fit(inputs: Tensor, train: Examples, layer: Any, task: Settings, steps: int) -> Any:
    network = Network(inputs.shape[1], (16, 32, 48), task["bands"], task["outputs"])
    optimizer = torch.optim.AdamW(parameter_groups(network, layer))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda at: rate_factor(at, steps))

    def predict(features: Tensor, some: Examples) -> Tensor:
        return network(layer.weighted(features), some.lengths / some.waves.shape[1])

    count = len(inputs)
    order = torch.cat([torch.randperm(count) for _ in range(-(-32 * steps // count))])
    for batch in order.split(32)[:steps]:
        optimizer.zero_grad()
        _loss(predict(inputs[batch], train.take(batch)), train.targets[batch]).backward()
        optimizer.step()
        schedule.step()
    network.eval()
    return predict
