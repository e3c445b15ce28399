"""What the command takes from a checkpoint, so that it needs no config beside one."""

import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import yaml

from torch_hosst._checkpoints import refuse_foreign_names

_DATA = ("AudioFolder", "GeneratedSignals", "RadarWaveforms", "Recordings")


def split_flags(arguments: Sequence[str]) -> list[str]:
    return [part for word in arguments for part in word.split("=", 1)]


def values_of(arguments: Sequence[str], *flags: str) -> list[str]:
    return [value for flag, value in itertools.pairwise(split_flags(arguments)) if flag in flags]


def config_texts(arguments: Sequence[str]) -> list[str]:
    paths = map(Path, values_of(arguments, "-c", "--config"))
    return [path.read_text("utf-8", "replace") for path in paths if path.is_file()]


def load_checkpoint(path: str | Path) -> dict[str, Any]:
    return torch.load(path, map_location="cpu", weights_only=True)


def _checked_data(data: dict[str, Any]) -> dict[str, Any]:
    """One of our data modules, with plain values. The parser would build what `reading` names."""
    arguments = {name: value for name, value in data["init_args"].items() if name != "cache_dir"}
    reading = arguments.get("reading") or {}
    is_plain = isinstance(reading, dict) and not any(
        isinstance(each, dict | list | tuple) or re.search(r"[{:\n]", str(each))
        for each in reading.values()
    )
    nested = {name for name, value in arguments.items() if isinstance(value, dict)}
    is_ours = data["class_path"] in [f"torch_hosst.training.{name}" for name in _DATA]
    if not (is_ours and is_plain and nested <= {"columns", "reading"}):
        raise ValueError(
            "the checkpoint's data settings could run any code; give yours in a --config"
        )
    return {"class_path": data["class_path"], "init_args": arguments}


def with_checkpoint(arguments: list[str]) -> list[str]:
    """The arguments, led by a config of the sections that their own configs lack."""
    paths = values_of(arguments, "--ckpt_path")
    if not paths or not Path(paths[-1]).is_file() or arguments[0].startswith("-"):
        return arguments
    checkpoint, sections = load_checkpoint(paths[-1]), {}
    given = {name for text in config_texts(arguments) for name in _sections(text)}
    if "model" not in given:
        sections["model"] = dict(checkpoint.get("hyper_parameters", {}))
        sections["model"].pop("_instantiator", None)
        refuse_foreign_names(sections["model"], split_flags(arguments))
        if "front_end" not in sections["model"]:
            raise ValueError("the checkpoint does not hold its front end; give that in a --config")
    data = checkpoint.get("data")
    if data and arguments[0] != "predict" and "data" not in given:
        sections["data"] = _checked_data(data)
    if arguments[0] == "fit" and "trainer" not in given:
        limits = checkpoint.get("limits", {})
        sections["trainer"] = {k: limits[k] for k in ("max_epochs", "max_steps") if k in limits}
    return (
        [arguments[0], f"--config={json.dumps(sections)}", *arguments[1:]]
        if sections
        else arguments
    )


def _sections(text: str) -> list[str]:
    try:
        return [name.partition(".")[0] for name in yaml.safe_load(text)]
    except (yaml.YAMLError, TypeError, AttributeError):  # The parser will report it.
        return []
