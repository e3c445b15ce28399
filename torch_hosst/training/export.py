"""A `Model` as ONNX, with what its user must know."""

import json
from typing import Any

import torch


def onnx_program(model: Any, sample: Any, arguments: dict[str, Any]) -> Any:
    """Without a sample, the batch and the length are free."""
    inputs, seconds = model.inputs, model.inputs.seconds
    if sample is None:
        channels = [model.channels] if model.channels > 1 else []
        length = round(seconds * model.sample_rate) if seconds else 8192
        sample = torch.randn(2, *channels, length, device=model.device)
        arguments = {"dynamic_shapes": ({0: "batch", sample.ndim - 1: "time"},)} | arguments
    was_training, given = model.training, sample if isinstance(sample, tuple) else (sample,)
    try:
        arguments = arguments | {"dynamo": True}
        program: Any = torch.onnx.export(model.eval(), given, **arguments)
    finally:
        model.train(was_training)
    facts = {
        "sample_rate": model.sample_rate,
        "window_seconds": seconds,
        "channels": list(inputs.titles or inputs.chosen) or model.channels,
        "task": model.task,
        "classes": model.classes,
    }
    program.model.metadata_props.update({name: json.dumps(fact) for name, fact in facts.items()})
    return program
