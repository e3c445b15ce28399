"""What a model keeps of its training data, and how it holds later data to that."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch_hosst import _checks
from torch_hosst._checkpoints import CheckedModule
from torch_hosst.training.data.dataset import DataMemory, LabelledFiles
from torch_hosst.training.data.inputs import Inputs


class RememberingModule(CheckedModule):
    """Its `classes`, `inputs` and `split` are those of a `DataMemory`.

    Unless it `has_rate`, its `sample_rate` is a stand-in for that of the data.
    """

    task: str
    outputs: int
    sample_rate: float

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels, self.has_rate = _checks.whole_number("channels", channels, 1), True
        self.classes: list[str] = []
        self.inputs = Inputs(channels if channels > 1 else 0)
        self.split: dict[str, str] | None = {}

    @property
    def memory(self) -> DataMemory:
        return DataMemory(self.classes, self.inputs, self.split)

    @property
    def is_bound_to_memory(self) -> bool:
        """Only a training that starts afresh may bring other classes or channels."""
        return self.trainer.state.fn != "fit" or self.trainer.ckpt_path is not None

    @property
    def _data(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    def _checked_data(self) -> Any:
        """The trainer's data module, or None, once it is known to fit this model."""
        data = self._data
        if isinstance(data, LabelledFiles):
            data.follow(self.memory, self.is_bound_to_memory)
        names = list(getattr(data, "classes", []))
        if names and self.classes and names != self.classes and self.is_bound_to_memory:
            raise ValueError(
                f"the data's labels are {names}, and the model was trained on {self.classes}"
            )
        stated: dict[str, Any] = {"outputs": max(len(names), self.outputs)}
        if isinstance(data, LabelledFiles):
            self._take_rate(data.sample_rate)
            stated |= {"task": data.task, "sample_rate": data.sample_rate}
            stated |= {"per_frame": bool(data.per_frame), "channels": data.memory.inputs.channels}
            stated |= {} if self.task == "classification" else {"outputs": len(names)}
        for name, value in stated.items():
            if value != getattr(self, name):
                has = f"{value} labels" if name == "outputs" else f"{name}={value!r}"
                raise ValueError(
                    f"the data has {has}, and the model has {name}={getattr(self, name)!r}; set "
                    f"model.{name} to that"
                )
        return data

    def _take_rate(self, rate: float | None) -> None:
        if not self.has_rate and rate is not None:
            self.sample_rate = self.hparams["sample_rate"] = rate
            self.has_rate = True

    def on_fit_start(self) -> None:
        data = self._checked_data()
        self.classes = list(getattr(data, "classes", self.classes))
        self.inputs = getattr(data, "inputs", self.inputs)
        if isinstance(data, LabelledFiles):
            self.inputs, self.split = data.memory.inputs, data.memory.split

    def on_test_start(self) -> None:
        self._checked_data()

    def _saved_memory(self) -> dict[str, Any]:
        rate = self.sample_rate if self.has_rate else None
        return dataclasses.asdict(self.memory) | {"sample_rate": rate}

    def _recall(self, saved: Mapping[str, Any]) -> None:
        self.classes, self.split = list(saved.get("classes", [])), saved.get("split")
        self.inputs = Inputs.from_saved(saved["inputs"]) if "inputs" in saved else self.inputs
        self._take_rate(saved.get("sample_rate"))

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The memory goes along beside the keys, since only this returns from other processes."""
        state = super().state_dict(*args, **kwargs)
        if (metadata := getattr(state, "_metadata", None)) is not None:
            metadata[kwargs.get("prefix", "")[:-1]]["memory"] = self._saved_memory()
        return state

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        if "memory" in metadata:
            self._recall(metadata["memory"])
        super()._load_from_state_dict(state, prefix, metadata, *rest)
