"""`torch-hosst fit`, `test` and `predict`, through LightningCLI."""

import argparse
import itertools
import json
import pickle
import re
import sys
import warnings
from pathlib import Path
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch_hosst._checkpoints import refuse_foreign_names, texts_in
from torch_hosst.io.recording import ReadOptions, add_reading_flags
from torch_hosst.recipes.pitch.model import PitchModel
from torch_hosst.training.data.recordings import Recordings
from torch_hosst.training.model import Model
from torch_hosst.training.predict.run import Predictor


def _model_class(arguments: list[str]) -> Any:
    """`PitchModel` if a config's data are `PitchExamples`, which no other model can take."""
    words = [part for word in arguments for part in word.split("=", 1)]
    configs = [Path(b) for a, b in itertools.pairwise(words) if a in ("-c", "--config")]
    texts = words + [path.read_text("utf-8", "replace") for path in configs if path.is_file()]
    named = re.compile(r"^[^#\n]*\bPitchExamples\b", re.MULTILINE)
    return PitchModel if any(map(named.search, texts)) else Model


class Command(LightningCLI):
    """With `run=False` this builds the trainer, model and data of a config and runs nothing."""

    def __init__(self, arguments: list[str] | None, *, run: bool = True) -> None:
        self.failures, self.typed = 0, sys.argv[1:] if arguments is None else arguments
        super().__init__(
            _model_class(self.typed),
            lightning.LightningDataModule,
            subclass_mode_data=True,
            args=arguments,
            run=run,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "torch-hosst", "exit_on_error": False},
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # weights_only is no option: nothing is ever unpickled.
        common = {"model", "datamodule", "weights_only"}
        return {
            "fit": common | {"train_dataloaders", "val_dataloaders"},
            "test": common | {"dataloaders"},
            "predict": common | {"dataloaders", "return_predictions"},
        }

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add, outputs = parser.add_argument, Literal["predictions", "features"]
        add("--inputs", type=Path, nargs="+", help="predict: files and folders")
        add("--out", type=Path | None, help="predict: the folder to write to")
        add("--output", type=outputs, default="predictions", help="predict: what to write")
        add("--num_workers", type=int, default=0, help="predict: reading processes")
        budget = "predict: seconds of sound in a batch; a longer file goes in pieces"
        add("--batch_seconds", "--batch-seconds", type=float | None, help=budget)
        window = "predict: give a row for each window of this length; by default as in training"
        add("--window_seconds", "--window-seconds", type=float | None, help=window)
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
        saved = torch.load(path, map_location="cpu", weights_only=True).get("hyper_parameters", {})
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
        self._check_rates()
        self.trainer.fit(**arguments, weights_only=True)

    def test(self, **arguments: Any) -> None:
        self._check_rates()
        if arguments["ckpt_path"] is None:
            raise ValueError("test needs --ckpt_path, the checkpoint that fit wrote")
        self.trainer.test(**arguments, weights_only=True)

    def predict(self, ckpt_path: str | None, **_: Any) -> None:
        config, model = self.config["predict"], self.model
        if ckpt_path is not None:
            checkpoint = torch.load(ckpt_path, map_location="cpu", weights_only=True)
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
        )
        self.trainer.predict(predictor, return_predictions=False)
        self.failures = int(self.trainer.callback_metrics["unreadable"])

    def _check_rates(self) -> None:
        rate = getattr(self.datamodule, "sample_rate", self.model.sample_rate)
        if rate != self.model.sample_rate and not isinstance(self.datamodule, Recordings):
            raise ValueError(
                f"data is at {rate} Hz and model.sample_rate is {self.model.sample_rate}"
            )


def run(arguments: list[str]) -> int:
    """The exit status of `torch-hosst` with these arguments."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        try:
            return int(Command(arguments).failures > 0)
        except (argparse.ArgumentError, MisconfigurationException) as error:
            raise ValueError(str(error)) from error
        except pickle.UnpicklingError as error:
            raise ValueError(
                "the checkpoint is damaged, or holds objects that are never unpickled"
            ) from error
