"""A small network behind a swappable front end."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._migrations import CHECKPOINT_VERSION, VERSION_KEY, rebuild_old_layers
from torch_hosst.analysis.filters import Filters
from torch_hosst.analysis.window import Window
from torch_hosst.augment.compose import Compose, bare_layer, followed, lengths_name
from torch_hosst.augment.draws import Random
from torch_hosst.augment.foreign import movers_in
from torch_hosst.augment.labels import Draw, prefixed
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.layers.transform import Transform
from torch_hosst.training import following, restoring
from torch_hosst.training.describing import describable
from torch_hosst.training.export import onnx_program
from torch_hosst.training.following import TargetKind
from torch_hosst.training.frames import frame_centres, frame_targets
from torch_hosst.training.network import FrameNetwork, Network, Scaling
from torch_hosst.training.remembering import RememberingModule
from torch_hosst.training.scores import Scores
from torch_hosst.training.tasks import TASKS, TaskName


class _Default(int):
    """A default that can be told from the same number given on purpose."""


_UNSTATED = _Default(16000)
_BANDS = 4
_FROM_CONFIG = "lightning.pytorch.cli.instantiate_module"


def _input_rate(front_end: nn.Module) -> float | None:
    """The sample rate that a front end says that it takes. A layer's default of 1 says nothing."""
    while isinstance(front_end, nn.Sequential) and len(front_end):
        front_end = front_end[0]
    rate = getattr(front_end, "orig_freq", None) or getattr(front_end, "sample_rate", None)
    return None if rate in (None, 1) else int(rate) if rate == int(rate) else rate


def _learnt_ranges(module: nn.Module) -> list[nn.Parameter]:
    drawing = [each for each in module.modules() if isinstance(each, Random)]
    return [ends for each in drawing for ends in each.parameters(recurse=False)]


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


class Model(RememberingModule):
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
        target_kind: for regression, how the targets follow an augmentation that moves times or
            frequencies: as a "frequency", as a "time", or not at all if "invariant". A list gives
            one for each output. Where an augmentation adds Hz, a frequency must be in Hz.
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
        target_kind: TargetKind | Sequence[TargetKind] | None = None,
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
        super().__init__(channels)
        # Under LightningCLI these are stored as plain text and numbers. Built by hand they would
        # be pickled modules, which `weights_only=True` refuses, so they are described on saving.
        # Lightning advises `ignore=` for those, which would drop the plain text too.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Attribute .* is an instance of `nn.Module`")
            self.save_hyperparameters(logger=False)
        self._by_hand = [
            name
            for name, value in self.hparams.items()
            if any(
                isinstance(v, nn.Module)
                for v in (value if isinstance(value, Sequence) else [value])
            )
        ]
        for name in self._by_hand:
            del self.hparams[name]
        self.has_old_defaults = False
        self.kinds = following.checked_kinds(target_kind, task, outputs)
        self._scores: Scores | None = None
        if sample_rate is None or isinstance(sample_rate, _Default):
            self.has_rate = _input_rate(front_end) is not None
            sample_rate = _input_rate(front_end) or int(_UNSTATED)
        self.hparams["sample_rate"] = sample_rate
        self.task, self.per_frame = _checks.one_of("task", task, TASKS), per_frame
        self.front_end, self.outputs, self.sample_rate = front_end, outputs, sample_rate
        self.augmentations, self.masks = Compose(*augmentations), Compose(*masks)
        self.rates = [learning_rate, sigma_learning_rate]
        self.normalize = normalize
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

    def _levelled(self, x: Tensor) -> Tensor:
        x = self._shaped(x, self.is_linked)
        if not self.normalize:
            return x
        peak = x.abs().amax((-2, -1) if self.is_linked else -1, keepdim=True)
        return x / peak.clamp(min=torch.finfo(x.dtype).tiny)

    def front(
        self, x: Tensor, lengths: Tensor | None, draw: Draw | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The features, `(batch, planes, freq, frames)`, and each item's valid frames."""
        x, given = self._levelled(x), {} if draw is None else {"draw": draw}
        features, frames = followed(self.front_end, x, self.front_end(x, lengths, **given), lengths)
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

    def _outputs(
        self, x: Tensor, lengths: Tensor | None, follows: bool
    ) -> tuple[Tensor, Tensor | None, Draw]:
        """Also each item's frames; and if a target `follows` the augmentations, their draws."""
        first = None
        if self.training and len(self.augmentations):
            has_axis = any(getattr(m, "link_channels", False) for m in self.augmentations.modules())
            x = self._shaped(x, has_axis)
            first = following.drawn(self.augmentations, x, lengths) if follows else None
            x, lengths = self.augmentations(x, lengths, draw=first)
        second = following.drawn(self.front_end, self._levelled(x), lengths) if follows else None
        features, frames = self.front(x, lengths, second)
        draw = Draw(prefixed(0, first or {}) | prefixed(1, second or {}))
        return self.head(features, frames), frames, draw

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Signals to logits or estimates, `(batch, outputs)`, each item as if alone."""
        return self._outputs(x, lengths, False)[0]

    def _must_follow(self) -> bool:
        """Whether the targets may have to follow an augmentation. If they cannot, it refuses."""
        if not (self.training and (movers := movers_in(self))):
            return False
        if self.kinds is None:
            raise ValueError(
                f"{movers[0]} changes times or frequencies, so say what the targets are: "
                "target_kind='frequency', 'time' or 'invariant'"
            )
        if not self.per_frame and set(self.kinds) == {"invariant"}:
            return False
        for module in (self.masks, self.network):
            following.refuse_untracked(module, can_tell=False)
        return True

    def _frames_of(self, x: Tensor) -> int:
        """Without any augmentation in the front end."""
        modes = {module: module.training for module in self.front_end.modules()}
        try:
            with torch.no_grad():
                self.front_end.eval()
                return self.features(x[:1], None).shape[-1]
        finally:
            for module, mode in modes.items():
                module.training = mode

    def _rows(self, x: Tensor, lengths: Tensor | None, target: Tensor) -> tuple[Tensor, ...]:
        """The outputs and the targets: of items, or of the frames that have one."""
        task, follows = TASKS[self.task], self._must_follow()
        out, frames, draw = self._outputs(x, lengths, follows)
        if not self.per_frame:
            out, target = task.rows(out, target)
            return out, following.moved(target, self.kinds or (), draw)
        size, may_differ = x.shape[-1], self.training and (draw or len(self.augmentations))
        before = frame_centres(
            self.front_end, size, self._frames_of(x) if may_differ else out.shape[-1]
        )
        ends = torch.full((len(x),), size, device="cpu") if lengths is None else lengths
        target = frame_targets(target, ends, before, out.shape[-1], size, draw)
        target = following.moved(target, self.kinds or (), draw)
        is_real = mask_padding(torch.ones_like(out[:, 0], dtype=torch.bool), frames)
        out, target = task.rows(out.mT[is_real], target.movedim(-1, 1)[is_real])
        return out[known := task.has_target(target)], target[known]

    def _measured(self, batch: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The rows of outputs and targets, their loss and their error."""
        if len(batch) not in (2, 3):
            raise ValueError(f"a batch must be (x, y) or (x, lengths, y), got {len(batch)} parts")
        out, target = self._rows(batch[0], batch[1] if len(batch) == 3 else None, batch[-1])
        if not len(out):
            return out, target, out.sum(), out.sum()
        task, undone = TASKS[self.task], self.scaling.undone
        loss = task.loss(undone(out), undone(target))
        return out, target, loss, task.errors(out, target).float().mean()

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        if isinstance(self.network, Network):
            self.network.start_step(self.global_step)
        out, _, loss, error = self._measured(batch)
        if len(out):
            logs = {"train_loss": loss, "train_error": error}
            self.log_dict(logs, prog_bar=True, batch_size=len(out))
        if self.per_frame and self._trainer is not None and self.trainer.world_size > 1:
            # Processes average their gradients, and every frame should count the same.
            mean = self.trainer.strategy.reduce(torch.tensor(float(len(out)), device=self.device))
            loss = loss * (len(out) / mean.clamp(min=1e-9))
        # Processes wait for a gradient by every parameter, even if no item drew on it.
        return sum((0 * ends.sum() for ends in _learnt_ranges(self)), loss)

    def validation_step(self, batch: Sequence[Tensor]) -> None:
        assert self._scores is not None
        count = int(min(len(batch[0]), self._scores.items_left))
        self._scores.items_left -= count
        if count and len((found := self._measured([each[:count] for each in batch]))[0]):
            self._scores.add(*found)

    def test_step(self, batch: Sequence[Tensor]) -> None:
        self.validation_step(batch)

    def on_validation_epoch_start(self) -> None:
        self._scores = Scores(self.task, self.outputs, self.device, self.trainer.val_dataloaders)

    def on_test_epoch_start(self) -> None:
        self._scores = Scores(self.task, self.outputs, self.device, self.trainer.test_dataloaders)

    def _log_scores(self, stage: str) -> None:
        assert self._scores is not None
        for name, value in self._scores.computed(self.trainer.strategy).items():
            self.log(f"{stage}_{name}", value, prog_bar=name in ("loss", "error"), sync_dist=True)
        self._scores = None

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")
        for window in self.front_end.modules():
            if isinstance(window, Window) and window.sigma_logit is not None:
                self.log("sigma", window.current_sigma(), prog_bar=True, sync_dist=True)
            elif isinstance(window, Filters) and window.cycles_logit is not None:
                self.log("cycles", window.current_cycles(), prog_bar=True, sync_dist=True)

    def setup(self, stage: str) -> None:
        """Lightning would round a batch to half precision. Targets and our layers need single."""
        plugin: Any = self.trainer.precision_plugin
        if plugin.precision in ("bf16-true", "16-true"):
            rounded = 0 if isinstance(bare_layer(self.front_end), Transform) else 1
            convert = type(plugin).convert_input
            plugin.convert_input = lambda b: [*convert(plugin, b[:rounded]), *b[rounded:]]

    def on_fit_start(self) -> None:
        self.check_sample_rate()
        super().on_fit_start()
        if getattr(self._data, "spread", None) and self.scaling.mean is None:
            self.scaling.set(*map(torch.tensor, self._data.spread))

    def _groups(self) -> list[dict[str, Any]]:
        groups = parameter_groups(self.network, self.front_end, *self.rates)
        groups[1]["params"] += _learnt_ranges(self.augmentations)
        return groups

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self._groups())
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            raise ValueError("the learning rate's schedule needs trainer.max_epochs or max_steps")
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda at: rate_factor(at, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= self._saved_memory() | describable({"data": self._data})
        checkpoint[VERSION_KEY] = CHECKPOINT_VERSION
        checkpoint["has_old_defaults"] = self.has_old_defaults
        checkpoint["limits"] = {k: getattr(self.trainer, k) for k in ("max_epochs", "max_steps")}
        parts = {name: getattr(self, name) for name in self._by_hand}
        parts |= {name: list(parts[name]) for name in ("augmentations", "masks") if name in parts}
        if "front_end" in (layers := describable(parts)):
            checkpoint["hyper_parameters"] |= layers | {"_instantiator": _FROM_CONFIG}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(VERSION_KEY, 1) > CHECKPOINT_VERSION:
            raise ValueError("this checkpoint is from a newer torch_hosst; upgrade to load it")
        if checkpoint.get("has_old_defaults", True) and not self.has_old_defaults:
            rebuild_old_layers(self)
            self.has_old_defaults = True  # A resumed run keeps them.
        if "split" not in checkpoint and self.kinds is None and (movers := movers_in(self)):
            # Up to 0.3.0 targets never followed, and a resumed run goes on as it began.
            _checks.warn(f"the targets stay as they are under {movers[0]}; see target_kind")
            self.kinds, self.hparams["target_kind"] = ["invariant"] * self.outputs, "invariant"
        self._recall(checkpoint)
        restoring.refuse_other_shapes(self, checkpoint["state_dict"])
        restoring.give_logits_an_axis(checkpoint, self._groups())
        restoring.keep_rates(checkpoint, self.rates)

    def to_onnx(self, file_path: Any = None, input_sample: Any = None, **kwargs: Any) -> Any:
        """Export, with the rate, the window, the channels, the task and the classes as metadata.

        Each of those is JSON. Without an `input_sample`, the batch and the length are free.
        """
        program = onnx_program(self, input_sample, kwargs)
        if file_path is not None:
            program.save(file_path)
        return program
