"""Run the experiments and write their tables and figures."""

import csv
import tomllib
from pathlib import Path
from typing import Any

from torch_hosst.cli.paper.gravitational_wave import WHERE_TO_GET, GravitationalWave
from torch_hosst.cli.paper.synthetic import Synthetic
from torch_hosst.io.outputs import atomic_files


def _merge(defaults: dict[str, Any], changes: dict[str, Any], source: Path) -> None:
    for name, value in changes.items():
        if name not in defaults:
            raise ValueError(f"{source}: {name} is not one of the settings {', '.join(defaults)}")
        kinds = [float if type(v) is int else type(v) for v in (value, defaults[name])]
        if kinds[0] is not kinds[1]:
            raise ValueError(f"{source}: {name} must be like {defaults[name]!r}, got {value!r}")
        if isinstance(value, dict):
            _merge(defaults[name], value, source)
        else:
            defaults[name] = value


def load_config(path: Path | None = None) -> dict[str, Any]:
    """The settings of configs/paper.toml, with those in `path` laid over them."""
    packaged = Path(__file__).with_name("paper.toml")  # A wheel carries its copy here.
    defaults = packaged if packaged.exists() else Path(__file__).parents[3] / "configs/paper.toml"
    config = tomllib.loads(defaults.read_text("utf-8"))
    if path is not None:
        _merge(config, tomllib.loads(path.read_text("utf-8-sig")), path)
    return config


def _report(title: str, rows: list[dict[str, Any]], target: Path) -> None:
    with atomic_files() as scratch, scratch(target).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    print(f"{title} ({target})")
    for first, *rest in (rows[0], *(row.values() for row in rows)):
        print(f"  {first:34}" + "".join(f"{cell:>8}" for cell in rest))


def reproduce(
    out: Path,
    *,
    config: Path | None = None,
    observed: Path | None = None,
    waveform: Path | None = None,
) -> None:
    """Write Table I and Figures 1 to 6 to `out`; with the two GWOSC files, Figures 7 and 8 too."""
    if (observed is None) != (waveform is None):
        raise ValueError("give both --gw-observed and --gw-waveform, or neither")
    settings = load_config(config)
    event = GravitationalWave(settings, observed, waveform) if observed and waveform else None
    signal = Synthetic(settings)
    _report("Table I: output SNR in dB, on the ridge alone", signal.table(), out / "table1.csv")
    figures = [getattr(signal, f"figure{number}") for number in range(1, 7)]
    if event is not None:
        _report(
            "GW150914: output SNR against numerical relativity", event.table(), out / "gw150914.csv"
        )
        figures += [event.figure7, event.figure8]
    for number, draw in enumerate(figures, 1):
        target = out / f"figure{number}.png"
        with atomic_files() as scratch:
            draw().savefig(scratch(target), format="png")
        print(f"wrote {target}", flush=True)
    if event is None:
        print(WHERE_TO_GET)
