"""A small network behind a swappable front end."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.augment.compose import Compose, followed
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.layers.analysis import rewrap
from torch_hosst.layers.filters import Filters
from torch_hosst.layers.window import Window

CHECKPOINT_VERSION = 1
VERSION_KEY = "torch_hosst_format_version"


class _Default(int):
    """A default that can be told from the same number given on purpose."""


_UNSTATED = _Default(16000)


def _input_rate(front_end: nn.Module) -> float | None:
    """The sample rate that a front end says that it takes. A layer's default of 1 says nothing."""
    while isinstance(front_end, nn.Sequential) and len(front_end):
        front_end = front_end[0]
    rate = getattr(front_end, "orig_freq", None) or getattr(front_end, "sample_rate", None)
    return None if rate in (None, 1) else int(rate) if rate == int(rate) else rate


class Network(nn.Module):
    """Convolutions, then the mean and the peak over time in a few bands of frequency."""

    def __init__(self, channels: int, widths: Sequence[int], bands: int, outputs: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for width in widths:
            convolution = nn.Conv2d(channels, width, 3, padding=1, bias=False)
            layers += [convolution, nn.MaxPool2d(2, ceil_mode=True)]
            layers += [nn.BatchNorm2d(width), nn.ReLU()]
            channels = width
        self.body, self.bands = nn.Sequential(*layers), bands
        self.head = nn.Sequential(
            nn.Linear(2 * channels * bands, 64), nn.ReLU(), nn.Linear(64, outputs)
        )

    @property
    def step(self) -> int:
        """The frames that make one of `in_bands`. It sees less than this further on each side."""
        return 2 ** (len(self.body) // 4)

    def in_bands(self, features: Tensor, frames: Tensor | None = None) -> Tensor:
        """With `frames`, `(batch,)`, each item is as if it ended there, and zeros follow."""
        # Without a copy one channel counts as both layouts, and pooling takes the slow one.
        hidden = features.clone(memory_format=torch.channels_last)
        for at in range(0, len(self.body), 4):
            convolution, pooling, *rest = (self.body[at + k] for k in range(4))
            hidden = pooling(mask_padding(convolution(hidden), frames, -torch.inf))
            frames = None if frames is None else (frames + 1) // 2
            hidden = mask_padding(rest[1](rest[0](mask_padding(hidden, frames))), frames)
        return torch.stack([band.amax(-2) for band in hidden.tensor_split(self.bands, -2)], -2)

    def forward(
        self, features: Tensor, filled: Tensor | None = None, *, frames: Tensor | None = None
    ) -> Tensor:
        """Padding is told by `frames`; or roughly by `filled`, the share that is not padding."""
        hidden = self.in_bands(features, frames)
        count: Any = hidden.shape[-1]
        if frames is not None:
            count = (-(-frames // self.step)).clamp(min=1)[:, None, None]
        elif filled is not None:
            hidden = mask_padding(hidden, filled * count)
            count = (filled * count).ceil()[:, None, None]
        pooled = torch.cat([(hidden.sum(-1) / count).to(hidden.dtype), hidden.amax(-1)], 1)
        return self.head(pooled.flatten(1))


def parameter_groups(
    network: nn.Module, front_end: nn.Module, rate: float = 5e-3, front_end_rate: float = 5e-2
) -> list[dict[str, Any]]:
    return [
        {"params": list(network.parameters()), "lr": rate},
        {"params": list(front_end.parameters()), "lr": front_end_rate, "weight_decay": 0.0},
    ]


def rate_factor(step: int, steps: float) -> float:
    """Up and down again. It depends on the step alone, so a resumed run may have more epochs."""
    return min((step + 1) / (0.15 * steps), max(0, 1 - step / steps) / 0.85, 1)


class Model(lightning.LightningModule):
    """Classifies waveforms, or estimates numbers from them.

    It logs `val_error` and `test_error`: the share of wrong labels, or the mean absolute error.

    Args:
        front_end: any module from `(waveforms, lengths)` to `(batch, [channels,] freq, frames)`.
        outputs: the number of classes, or of quantities to estimate.
        task: "classification" or "regression".
        sample_rate: in Hz. `predict` resamples files to it. By default it is the front end's, or
            16,000 if that has none.
        normalize: scale each waveform to a peak of 1 before the front end.
        augmentations: modules on waveforms, for training. They are chained by `augment.Compose`.
        masks: likewise on features, such as torchaudio's masks.
        widths: the channels of each convolution.
        bands: frequency bands to pool in; 1 makes the network blind to absolute frequency.
        learning_rate: the peak of a one-cycle schedule.
        sigma_learning_rate: the same for the front end's parameters: sigma, cycles and gains.
    """

    def __init__(
        self,
        front_end: nn.Module,
        *,
        outputs: int,
        task: str = "classification",
        sample_rate: int | float | None = _UNSTATED,
        normalize: bool = False,
        augmentations: Sequence[nn.Module] = (),
        masks: Sequence[nn.Module] = (),
        widths: Sequence[int] = (16, 32, 48),
        bands: int = 1,
        learning_rate: float = 5e-3,
        sigma_learning_rate: float = 5e-2,
    ) -> None:
        super().__init__()
        # Under LightningCLI these are stored as plain text and numbers. Built by hand they would
        # be pickled modules, which `weights_only=True` refuses.
        self.save_hyperparameters(logger=False)
        for name, value in list(self.hparams.items()):
            if any(
                isinstance(v, nn.Module)
                for v in (value if isinstance(value, Sequence) else [value])
            ):
                del self.hparams[name]
        if sample_rate is None or isinstance(sample_rate, _Default):
            sample_rate = _input_rate(front_end) or int(_UNSTATED)
        self.hparams["sample_rate"] = sample_rate
        self.task = _checks.one_of("task", task, ("classification", "regression"))
        self.front_end, self.outputs, self.sample_rate = front_end, outputs, sample_rate
        self.augmentations, self.masks = Compose(*augmentations), Compose(*masks)
        self.rates = [learning_rate, sigma_learning_rate]
        self.normalize = normalize
        self.classes: list[str] = []
        self.front_end.eval()
        with torch.no_grad():
            _, channels, rows, _ = self.features(torch.zeros(1, 8192), None).shape
        self.front_end.train()
        _checks.whole_number("bands", bands, 1, -(-rows // 2 ** len(widths)))
        self.network = Network(channels, widths, bands, outputs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # Released versions held these two in plain lists of modules.
        self.augmentations, self.masks = Compose(*self.augmentations), Compose(*self.masks)

    def check_sample_rate(self) -> None:
        # Not in the constructor, since a checkpoint with two rates must still open.
        if (rate := _input_rate(self.front_end)) not in (None, self.sample_rate):
            raise ValueError(
                f"model.sample_rate is {self.sample_rate:g} Hz and the front end's is {rate:g} Hz; "
                "make them equal"
            )

    def features(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return self.front(x, lengths)[0]

    def front(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The features, `(batch, channels, freq, frames)`, and each item's valid frames."""
        if self.normalize:
            x = x / x.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
        features, frames = followed(self.front_end, x, self.front_end(x, lengths), lengths)
        if features.is_complex():
            raise TypeError(
                "the front end must be real-valued, as FSSTFeatures and WSSTFeatures are"
            )
        return features[:, None] if features.ndim == 3 else features, frames

    def head(self, features: Tensor, frames: Tensor | None) -> Tensor:
        """All that follows `front`."""
        features = features.to(next(self.network.parameters()).dtype)  # Front ends keep float32.
        if self.training:
            features, frames = self.masks(features, frames)
        return self.network(features, frames=None if frames is None else frames.to(features.device))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """`(batch, time)` to logits or estimates, `(batch, outputs)`, each item as if alone."""
        if self.training:
            x, lengths = self.augmentations(x, lengths)
        return self.head(*self.front(x, lengths))

    def _step(self, batch: Sequence[Tensor], stage: str) -> Tensor:
        x, lengths, target = batch
        out = self(x, lengths)
        if self.task == "classification":
            loss = nn.functional.cross_entropy(out, target)
            labels = target.argmax(-1) if target.ndim == 2 else target  # or probabilities
            error = (out.argmax(-1) != labels).float().mean()
        else:
            target = target[:, None] if target.ndim == 1 else target
            if target.shape != out.shape:
                raise ValueError(
                    f"with outputs={self.outputs}, targets must have shape {tuple(out.shape)}, got "
                    f"{tuple(batch[2].shape)}"
                )
            loss = error = nn.functional.l1_loss(out, target)
        logs = {f"{stage}_loss": loss, f"{stage}_error": error}
        self.log_dict(logs, prog_bar=True, batch_size=len(x), sync_dist=stage != "train")
        return loss

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: Sequence[Tensor]) -> None:
        self._step(batch, "val")

    def test_step(self, batch: Sequence[Tensor]) -> None:
        self._step(batch, "test")

    def on_validation_epoch_end(self) -> None:
        for window in self.front_end.modules():
            if isinstance(window, Window) and window.sigma_logit is not None:
                self.log("sigma", window.current_sigma(), prog_bar=True, sync_dist=True)
            elif isinstance(window, Filters) and window.cycles_logit is not None:
                self.log("cycles", window.current_cycles(), prog_bar=True, sync_dist=True)

    def on_fit_start(self) -> None:
        self.check_sample_rate()
        self.classes = list(getattr(getattr(self.trainer, "datamodule", None), "classes", []))
        if len(self.classes) > self.outputs:
            raise ValueError(f"the data has {len(self.classes)} labels; set model.outputs to that")

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(parameter_groups(self.network, self.front_end, *self.rates))
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            raise ValueError("the learning rate's schedule needs trainer.max_epochs or max_steps")
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda at: rate_factor(at, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY], checkpoint["classes"] = CHECKPOINT_VERSION, self.classes

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(VERSION_KEY, 1) > CHECKPOINT_VERSION:
            raise ValueError("this checkpoint is from a newer torch_hosst; upgrade to load it")
        self.classes = checkpoint.get("classes", [])
        saved, own = dict(checkpoint["state_dict"]), self.state_dict()
        for state in (saved, own):  # Keys load with or without augmentations round the front end.
            rewrap(state, "front_end.")
        for key in sorted({*saved, *own}):
            shapes = [tuple(each[key].shape) if key in each else "absent" for each in (saved, own)]
            if shapes[0] != shapes[1]:
                raise ValueError(
                    f"the model's settings do not fit this checkpoint: {key} is {shapes[0]} there "
                    f"and {shapes[1]} here; leave out the flag that changes it"
                )
        # The optimiser's state would bring back the rates that the run began with.
        for state, schedule in zip(
            checkpoint.get("optimizer_states", []),
            checkpoint.get("lr_schedulers", []),
            strict=False,
        ):
            for group, rate in zip(state["param_groups"], self.rates, strict=True):
                if group["initial_lr"] != rate:
                    group["lr"] *= rate / group["initial_lr"] if group["initial_lr"] else 0
                    group["initial_lr"] = rate
            schedule["base_lrs"] = list(self.rates)
