"""A small network behind a swappable front end."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._checkpoints import CheckedModule
from torch_hosst._migrations import (
    CHECKPOINT_VERSION,
    VERSION_KEY,
    rebuild_old_layers,
    rename_parameters,
)
from torch_hosst.analysis.filters import Filters
from torch_hosst.analysis.window import Window
from torch_hosst.augment.compose import Compose, followed, lengths_name
from torch_hosst.augment.draws import Random
from torch_hosst.augment.labels import Draw
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.layers.transform import Transform, rewrap
from torch_hosst.training.data.inputs import Inputs
from torch_hosst.training.data.recordings import Recordings
from torch_hosst.training.frames import frame_centres, frame_targets
from torch_hosst.training.network import FrameNetwork, Network, Scaling
from torch_hosst.training.tasks import TASKS, TaskName


class _Default(int):
    """A default that can be told from the same number given on purpose."""


_UNSTATED = _Default(16000)
_BANDS = 4


def _input_rate(front_end: nn.Module) -> float | None:
    """The sample rate that a front end says that it takes. A layer's default of 1 says nothing."""
    while isinstance(front_end, nn.Sequential) and len(front_end):
        front_end = front_end[0]
    rate = getattr(front_end, "orig_freq", None) or getattr(front_end, "sample_rate", None)
    return None if rate in (None, 1) else int(rate) if rate == int(rate) else rate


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


class Model(CheckedModule):
    """Classifies signals, tags them or estimates numbers from them, as a whole or frame by frame.

    A batch is `(x, y)` or `(x, lengths, y)`. For classification `y` is `(batch,)`, and otherwise
    `(batch, outputs)`. With `per_frame` it has a last axis of frames or of samples, along which the
    class -100 or the value NaN marks what has no target.

    It logs `val_error` and `test_error`: the share of wrong labels, or the mean absolute error.
    Beside them go `accuracy` and `f1`, `rmse` and `r2`, or `f1` and `average_precision`.

    Args:
        front_end: any module from `(waveforms, lengths)` to `(batch, ..., freq, frames)`.
        outputs: the number of classes, of labels, or of quantities to estimate.
        channels: of the input, `(batch, channels, time)`; one may also be `(batch, time)`. Complex
            input needs a front end with `onesided=False`.
        task: "classification", "regression" or "multilabel".
        per_frame: give `(batch, outputs, frames)`, on the front end's frames.
        network: yours, from `(batch, planes, freq, frames)` to the outputs, in place of ours. If it
            has an argument `lengths`, that gets each item's frames.
        sample_rate: in Hz. `predict` resamples files to it. By default it is the front end's, or
            else that of the `Recordings`, or else 16,000.
        normalize: scale each waveform to a peak of 1 before the front end; an item's channels
            together if that has `link_channels`.
        augmentations: modules on waveforms, for training. They are chained by `augment.Compose`.
        masks: likewise on features, such as torchaudio's masks.
        widths: the channels of each convolution in our network.
        bands: frequency bands to pool in; None means 4, if there are rows enough. With 1 the
            network is blind to absolute frequency.
        learning_rate: the peak of a one-cycle schedule.
        sigma_learning_rate: the same for the front end's sigma, cycles and gains, and for any
            range of an augmentation that is learnt.

    Example:
        >>> from torch_hosst import presets
        >>> model = Model(presets.biosignal(100, f_min=1), outputs=4, channels=3)
        >>> model(torch.randn(8, 3, 1000)).shape
        torch.Size([8, 4])
    """

    def __init__(
        self,
        front_end: nn.Module,
        *,
        outputs: int,
        channels: int = 1,
        task: TaskName = "classification",
        per_frame: bool = False,
        network: nn.Module | None = None,
        sample_rate: int | float | None = _UNSTATED,
        normalize: bool = False,
        augmentations: Sequence[nn.Module] = (),
        masks: Sequence[nn.Module] = (),
        widths: Sequence[int] = (16, 32, 48),
        bands: int | None = None,
        learning_rate: float = 5e-3,
        sigma_learning_rate: float = 5e-2,
    ) -> None:
        super().__init__()
        # Under LightningCLI these are stored as plain text and numbers. Built by hand they would
        # be pickled modules, which `weights_only=True` refuses.
        # Lightning advises `ignore=` for those, which would drop the plain text too.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Attribute .* is an instance of `nn.Module`")
            self.save_hyperparameters(logger=False)
        for name, value in list(self.hparams.items()):
            if any(
                isinstance(v, nn.Module)
                for v in (value if isinstance(value, Sequence) else [value])
            ):
                del self.hparams[name]
        self.has_rate, self.has_old_defaults = True, False
        self._measures: Mapping[str, Any] = {}
        if sample_rate is None or isinstance(sample_rate, _Default):
            self.has_rate = _input_rate(front_end) is not None
            sample_rate = _input_rate(front_end) or int(_UNSTATED)
        self.hparams["sample_rate"] = sample_rate
        self.task, self.per_frame = _checks.one_of("task", task, TASKS), per_frame
        self.channels = _checks.whole_number("channels", channels, 1)
        self.front_end, self.outputs, self.sample_rate = front_end, outputs, sample_rate
        self.augmentations, self.masks = Compose(*augmentations), Compose(*masks)
        self.rates = [learning_rate, sigma_learning_rate]
        self.normalize = normalize
        self.classes: list[str] = []
        self.inputs = Inputs(channels if channels > 1 else 0)
        self.network: Any = self._network(widths, bands) if network is None else network
        self.scaling = Scaling()

    def _network(self, widths: Sequence[int], bands: int | None) -> Network:
        self.front_end.eval()
        with torch.no_grad():
            _, planes, rows, _ = self.features(torch.zeros(1, self.channels, 8192), None).shape
        self.front_end.train()
        most = -(-rows // 2 ** len(widths))
        bands = (
            min(_BANDS, most) if bands is None else _checks.whole_number("bands", bands, 1, most)
        )
        return (FrameNetwork if self.per_frame else Network)(planes, widths, bands, self.outputs)

    @property
    def is_linked(self) -> bool:
        """Whether the front end takes the axis before time as an item's channels."""
        return any(getattr(each, "link_channels", False) for each in self.front_end.modules())

    def check_sample_rate(self) -> None:
        # Not in the constructor, since a checkpoint with two rates must still open.
        if (rate := _input_rate(self.front_end)) not in (None, self.sample_rate):
            raise ValueError(
                f"model.sample_rate is {self.sample_rate:g} Hz and the front end's is {rate:g} Hz; "
                "make them equal"
            )

    def features(self, x: Tensor, lengths: Tensor | None) -> Tensor:
        return self.front(x, lengths)[0]

    def _shaped(self, x: Tensor, has_axis: bool) -> Tensor:
        """`(batch, channels, time)`; one channel is `(batch, time)` unless it `has_axis`."""
        if x.ndim not in (2, 3) or x.shape[1:-1].numel() != self.channels:
            raise ValueError(
                f"with channels={self.channels}, x must have shape (batch, {self.channels}, time), "
                f"got {tuple(x.shape)}"
            )
        if x.ndim == 2:
            return x[:, None] if has_axis else x
        return x if has_axis or self.channels > 1 else x[:, 0]

    def front(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The features, `(batch, planes, freq, frames)`, and each item's valid frames."""
        x = self._shaped(x, self.is_linked)
        if self.normalize:
            peak = x.abs().amax((-2, -1) if self.is_linked else -1, keepdim=True)
            x = x / peak.clamp(min=torch.finfo(x.dtype).tiny)
        features, frames = followed(self.front_end, x, self.front_end(x, lengths), lengths)
        if features.is_complex():
            raise TypeError(
                "the front end must be real-valued, as FSSTFeatures and WSSTFeatures are"
            )
        return features[:, None].flatten(1, -3), frames

    def head(self, features: Tensor, frames: Tensor | None) -> Tensor:
        """All that follows `front`."""
        # Front ends keep float32.
        features = features.to(next(self.network.parameters(), features).dtype)
        if self.training:
            features, frames = self.masks(features, frames)
        frames = None if frames is None else frames.to(features.device)
        name = "frames" if isinstance(self.network, Network) else lengths_name(self.network)
        out = self.network(features, **{name: frames} if name else {})
        wanted = (features.shape[0], self.outputs, *features.shape[-1:] * self.per_frame)
        if out.shape != wanted:
            raise ValueError(
                f"from features of shape {tuple(features.shape)} the network must give "
                f"{wanted}, and it gave {tuple(out.shape)}"
            )
        return mask_padding(self.scaling(out), frames if self.per_frame else None)

    def _augmented(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None, Draw]:
        """Also what was drawn, if the labels of frames must follow it."""
        if not (self.training and len(self.augmentations)):
            return x, lengths, Draw()
        has_axis = any(getattr(m, "link_channels", False) for m in self.augmentations.modules())
        x = self._shaped(x, has_axis)
        draw = self.augmentations.draw(x, lengths) if self.per_frame else None
        x, lengths = self.augmentations(x, lengths, draw=draw)
        return x, lengths, draw or Draw()

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Signals to logits or estimates, `(batch, outputs)`, each item as if alone."""
        return self.head(*self.front(*self._augmented(x, lengths)[:2]))

    def _frame_rows(self, x: Tensor, lengths: Tensor | None, target: Tensor) -> tuple[Tensor, ...]:
        """The outputs and targets of the frames that are not padding, as rows."""
        changed, new_lengths, draw = self._augmented(x, lengths)
        features, frames = self.front(changed, new_lengths)
        out = self.head(features, frames)
        count, size = out.shape[-1], x.shape[-1]
        if changed.shape[-1] != size:
            with torch.no_grad():
                count = self.features(x[:1], None).shape[-1]
        before = frame_centres(self.front_end, size, count)
        after = frame_centres(self.front_end, changed.shape[-1], out.shape[-1])
        ends = torch.full((len(x),), size, device="cpu") if lengths is None else lengths
        target = frame_targets(target, ends, before, after, size, draw)
        is_real = mask_padding(torch.ones_like(out[:, 0], dtype=torch.bool), frames)
        return out.mT[is_real], target.movedim(-1, 1)[is_real]

    def _step(self, batch: Sequence[Tensor], stage: str) -> Tensor:
        if len(batch) not in (2, 3):
            raise ValueError(f"a batch must be (x, y) or (x, lengths, y), got {len(batch)} parts")
        x, lengths, target = batch[0], batch[1] if len(batch) == 3 else None, batch[-1]
        task = TASKS[self.task]
        if self.per_frame:
            out, target = task.rows(*self._frame_rows(x, lengths, target))
            out, target = out[known := task.has_target(target)], target[known]
        else:
            out, target = task.rows(self(x, lengths), target)
        if not len(out):
            return out.sum()
        loss = task.loss(self.scaling.undone(out), self.scaling.undone(target))
        logs = {f"{stage}_loss": loss, f"{stage}_error": task.errors(out, target).float().mean()}
        self.log_dict(logs, prog_bar=True, batch_size=len(out), sync_dist=stage != "train")
        for measure in self._measures.values() if stage != "train" else ():
            measure.update(
                *task.measured(out.to(target.dtype if target.ndim == 2 else out.dtype), target)
            )
        return loss

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        if isinstance(self.network, Network):
            self.network.start_step(self.global_step)
        return self._step(batch, "train")

    def validation_step(self, batch: Sequence[Tensor]) -> None:
        self._step(batch, "val")

    def test_step(self, batch: Sequence[Tensor]) -> None:
        self._step(batch, "test")

    def on_validation_epoch_start(self) -> None:
        measures = TASKS[self.task].measures(self.outputs).items()
        self._measures = {name: measure.to(self.device) for name, measure in measures}

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def _log_measures(self, stage: str) -> None:
        for name, measure in self._measures.items():
            with contextlib.suppress(ValueError):  # R2 needs two rows.
                self.log(f"{stage}_{name}", measure.compute().float(), sync_dist=True)
        self._measures = {}

    def on_test_epoch_end(self) -> None:
        self._log_measures("test")

    def on_validation_epoch_end(self) -> None:
        self._log_measures("val")
        for window in self.front_end.modules():
            if isinstance(window, Window) and window.sigma_logit is not None:
                self.log("sigma", window.current_sigma(), prog_bar=True, sync_dist=True)
            elif isinstance(window, Filters) and window.cycles_logit is not None:
                self.log("cycles", window.current_cycles(), prog_bar=True, sync_dist=True)

    def _checked_data(self) -> Any:
        """The trainer's data module, or None, once it is known to fit this model."""
        data = getattr(self.trainer, "datamodule", None)
        names = list(getattr(data, "classes", []))
        stated = {"outputs": max(len(names), self.outputs)}
        if isinstance(data, Recordings):
            if not self.has_rate and data.sample_rate is not None:
                self.sample_rate = self.hparams["sample_rate"] = data.sample_rate
            stated = {name: getattr(data, name) for name in ("task", "per_frame", "sample_rate")}
            stated |= {"channels": data.inputs.channels, "outputs": len(names)}
            stated["per_frame"] = bool(stated["per_frame"])
            if self.task == "classification":
                stated["outputs"] = max(len(names), self.outputs)
        for name, value in stated.items():
            if value != getattr(self, name):
                has = f"{value} labels" if name == "outputs" else f"{name}={value!r}"
                raise ValueError(
                    f"the data has {has}, and the model has {name}={getattr(self, name)!r}; set "
                    f"model.{name} to that"
                )
        return data

    def on_fit_start(self) -> None:
        self.check_sample_rate()
        data = self._checked_data()
        self.classes = list(getattr(data, "classes", []))
        self.inputs = getattr(data, "inputs", self.inputs)
        if getattr(data, "spread", None) and self.scaling.mean is None:
            self.scaling.set(*map(torch.tensor, data.spread))

    def on_test_start(self) -> None:
        names = list(getattr(self._checked_data(), "classes", []))
        if names and self.classes and names != self.classes:
            raise ValueError(
                f"the data's labels are {names}, and the model was trained on {self.classes}"
            )

    def configure_optimizers(self) -> Any:
        groups = parameter_groups(self.network, self.front_end, *self.rates)
        drawing = [each for each in self.augmentations.modules() if isinstance(each, Random)]
        groups[1]["params"] += [ends for each in drawing for ends in each.parameters(recurse=False)]
        optimizer = torch.optim.AdamW(groups)
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            raise ValueError("the learning rate's schedule needs trainer.max_epochs or max_steps")
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda at: rate_factor(at, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY], checkpoint["classes"] = CHECKPOINT_VERSION, self.classes
        checkpoint["inputs"] = dataclasses.asdict(self.inputs)
        checkpoint["has_old_defaults"] = self.has_old_defaults

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(VERSION_KEY, 1) > CHECKPOINT_VERSION:
            raise ValueError("this checkpoint is from a newer torch_hosst; upgrade to load it")
        if checkpoint.get("has_old_defaults", True) and not self.has_old_defaults:
            rebuild_old_layers(self)
            self.has_old_defaults = True  # A resumed run keeps them.
        self.classes = checkpoint.get("classes", [])
        self.inputs = Inputs(**checkpoint["inputs"]) if "inputs" in checkpoint else self.inputs
        saved, current = dict(checkpoint["state_dict"]), self.state_dict()
        saved, current = (
            {k: v for k, v in each.items() if not k.startswith("scaling.")}
            for each in (saved, current)
        )
        for state in (
            saved,
            current,
        ):  # Keys load with or without augmentations round the front end.
            rewrap(state, "front_end.")
        for name, layer in self.named_modules():
            if isinstance(layer, Transform):
                rename_parameters(
                    saved, re.sub(r"^front_end(\.transform)*", "front_end", name) + ".", layer
                )
        for key in sorted({*saved, *current}):
            shapes = [
                tuple(each[key].shape) if key in each else "absent" for each in (saved, current)
            ]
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
