"""`torch-hosst fit`, `test` and `predict`, through LightningCLI."""

import argparse
import contextlib
import json
import multiprocessing
import pickle
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch_hosst._checkpoints import refuse_foreign_names, texts_in
from torch_hosst.io.recording import ReadOptions, add_reading_flags
from torch_hosst.recipes.pitch.model import PitchModel
from torch_hosst.training import configs
from torch_hosst.training.data.dataset import LabelledFiles
from torch_hosst.training.model import Model
from torch_hosst.training.predict.run import Predictor


def _model_class(arguments: list[str]) -> Any:
    """`PitchModel` if a config's data are `PitchExamples`, which no other model can take."""
    texts = configs.split_flags(arguments) + configs.config_texts(arguments)
    named = re.compile(r"^[^#\n]*\bPitchExamples\b", re.MULTILINE)
    return PitchModel if any(map(named.search, texts)) else Model


class Command(LightningCLI):
    """With `run=False` this builds the trainer, model and data of a config and runs nothing."""

    def __init__(self, arguments: list[str] | None, *, run: bool = True) -> None:
        self.failures, self.typed = 0, sys.argv[1:] if arguments is None else arguments
        super().__init__(
            _model_class(self.typed),
            args=configs.with_checkpoint(self.typed) if run else arguments,
            run=run,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "torch-hosst", "exit_on_error": False},
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that is asked for, since each takes long to prepare."""
        # weights_only is no option: nothing is ever unpickled.
        common = {"model", "datamodule", "weights_only"}
        every = {
            "fit": common | {"train_dataloaders", "val_dataloaders"},
            "test": common | {"dataloaders"},
            "predict": common | {"dataloaders", "return_predictions"},
        }
        return {name: every[name] for name in every.keys() & self.typed[:1] or every}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add, outputs = parser.add_argument, Literal["predictions", "features"]
        add("--inputs", type=Path, nargs="+", help="predict: files and folders")
        add("--out", type=Path | None, help="predict: the folder to write to")
        add("--output", type=outputs, default="predictions", help="predict: what to write")
        add("--num_workers", type=int | None, help="predict: processes that share the files")
        budget = "predict: seconds of sound in a batch; a longer file goes in pieces"
        add("--batch_seconds", "--batch-seconds", type=float | None, help=budget)
        window = "predict: give a row for each window of this length; by default as in training"
        add("--window_seconds", "--window-seconds", type=float | None, help=window)
        step = "predict: from one window to the next; by default its length"
        add("--step_seconds", "--step-seconds", type=float | None, help=step)
        add_reading_flags(parser)
        if self.model_class is Model:
            parser.set_defaults({"model.sample_rate": None})

    def _parse_ckpt_path(self) -> None:
        """The checkpoint's model takes the place of the config's, and typed flags go over both.

        Lightning would merge the first two, and put the checkpoint over the flags.
        """
        name = self.config.get("subcommand")
        path = name and self.config[name].get("ckpt_path")
        if not path or not Path(path).is_file():
            return
        saved = configs.load_checkpoint(path).get("hyper_parameters", {})
        saved.pop("_instantiator", None)
        parser, plain = self._parser(name), self.model_class.plain_settings  # type: ignore[union-attr]
        given = parser.dump(self.config[name], format="json", skip_validation=True)
        trusted = set(texts_in(json.loads(given).get("model")))
        refuse_foreign_names([value for key, value in saved.items() if key not in plain], trusted)
        for key in saved:
            self.config[name].model.pop(key, None)
        self.config = self.parser.parse_object({name: {"model": saved}}, self.config)
        flags, is_for_model = [], False
        for word in self.typed:
            if word.startswith("--"):
                is_for_model = word.startswith("--model.")
            if is_for_model:
                flags.append(word)
        if flags:
            self.config[name].model = parser.parse_args(flags, self.config[name].clone()).model

    def before_instantiate_classes(self) -> None:
        if self.subcommand == "predict":
            config = self.config["predict"]
            if self.model_class is PitchModel:
                raise ValueError("to track pitch, run `torch-hosst pitch FILES --weights FILE`")
            if not config.inputs or config.out is None:
                raise ValueError("predict needs --inputs and --out")
            config.trainer.logger = False
            self.save_config_callback = None

    def fit(self, **arguments: Any) -> None:
        self._check_data()
        self.trainer.fit(**arguments, weights_only=True)

    def test(self, **arguments: Any) -> None:
        self._check_data()
        if arguments["ckpt_path"] is None:
            raise ValueError("test needs --ckpt_path, the checkpoint that fit wrote")
        self.trainer.test(**arguments, weights_only=True)

    def predict(self, ckpt_path: str | None, **_: Any) -> None:
        config, model = self.config["predict"], self.model
        if ckpt_path is not None:
            checkpoint = configs.load_checkpoint(ckpt_path)
            model.on_load_checkpoint(checkpoint)
            model.load_state_dict(checkpoint["state_dict"])
        elif config.output == "predictions":
            raise ValueError("predictions need --ckpt_path; --output features does not")
        options = ReadOptions.from_flags(config)
        predictor = Predictor(
            model,
            config.inputs,
            config.out,
            config.output,
            options,
            config.num_workers,
            config.batch_seconds,
            config.window_seconds,
            config.step_seconds,
        )
        self.trainer.predict(predictor, return_predictions=False)
        self.failures = int(self.trainer.callback_metrics["unreadable"])

    def _check_data(self) -> None:
        if self.datamodule is None:
            raise ValueError("there is no data; give it in a --config")
        rate = getattr(self.datamodule, "sample_rate", self.model.sample_rate)
        if rate != self.model.sample_rate and not isinstance(self.datamodule, LabelledFiles):
            raise ValueError(
                f"data is at {rate} Hz and model.sample_rate is {self.model.sample_rate}"
            )


@contextlib.contextmanager
def _stopping_when_told() -> Iterator[None]:
    """Lightning alone would end a fit with the status 0, and not end anything else."""

    def stop(number: int, _: object) -> None:
        for child in multiprocessing.active_children():
            if not child.daemon:  # A loader ends its own workers.
                child.kill()
        raise SystemExit(128 + number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def run(arguments: list[str]) -> int:
    """The exit status of `torch-hosst` with these arguments."""
    with warnings.catch_warnings(), _stopping_when_told():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        try:
            return int(Command(arguments).failures > 0)
        except (argparse.ArgumentError, MisconfigurationException) as error:
            raise ValueError(str(error)) from error
        except pickle.UnpicklingError as error:
            raise ValueError(
                "the checkpoint is damaged, or holds objects that are never unpickled"
            ) from error
