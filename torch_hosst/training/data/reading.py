"""Reading each file that some labels name into a store, once."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

from torch_hosst import _checks
from torch_hosst.io import ReadOptions, Recording
from torch_hosst.training.data.inputs import Inputs, with_channels
from torch_hosst.training.data.labels import Label
from torch_hosst.training.data.spans import LabelledSpan, span_of
from torch_hosst.training.data.store import Store

_SHOWN = 5  # bad rows in one error


def _refuse(faults: dict[int, str]) -> None:
    shown = [faults[k] for k in sorted(faults)[:_SHOWN]]
    if len(faults) > _SHOWN:
        shown.append(f"and {len(faults) - _SHOWN} more")
    if any("--" in each for each in shown):
        shown.append("Give a flag of the reader in `reading`, as in reading={'interpolate': True}.")
    if shown:
        raise ValueError("\n".join(shown))


def read_spans(
    labels: Sequence[Label],
    opened: Callable[[Path], Recording],
    inputs: Inputs,
    rate: float,
    store: Store,
) -> tuple[list[LabelledSpan], Inputs]:
    """The first file settles the channels. Every row is looked at before any is refused."""
    rows: dict[Path, list[int]] = {}
    for k, label in enumerate(labels):
        rows.setdefault(label.path, []).append(k)
    spans, faults, notes, first = {}, {}, dict[str, list[Path]](), None
    date_order = inputs.options(ReadOptions()).date_order
    for path, some in rows.items():
        try:
            recording = opened(path)
            if first is None:
                first = path.name, recording.dtype.kind == "c"
                inputs = dataclasses.replace(
                    inputs, channels=recording.channels, titles=recording.names
                )
            if (recording.dtype.kind == "c") != first[1]:
                raise ValueError(f"of this and {first[0]}, only one is complex")
            stored = store.add(recording := with_channels(recording, inputs, first[0]), rate)
        except ValueError as error:
            faults[some[0]] = f"{labels[some[0]].where}: {path.name}: {error}"
            continue
        for note in recording.notes:
            if not note.startswith("took the sample rate from"):
                notes.setdefault(note, []).append(path)
        for k in some:
            try:
                spans[k] = span_of(labels[k], recording, stored, rate, date_order)
            except ValueError as error:
                faults[k] = f"{labels[k].where}: {error}"
    _refuse(faults)
    for note, paths in notes.items():
        others = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        _checks.warn(f"{paths[0]}{others}: {note}")
    return [spans[k] for k in range(len(labels))], inputs
