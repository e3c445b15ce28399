"""Figures 7 and 8: GW150914 at LIGO Hanford."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_hosst.io import Recording, read_recording
from torch_hosst.layers.bank import STFTBank
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.metrics import output_snr
from torch_hosst.modes.decompose import decompose
from torch_hosst.modes.reconstruct import reconstruct_modes
from torch_hosst.modes.separate import separate
from torch_hosst.plot import new_figure, plot_plane
from torch_hosst.signals import analytic_signal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WHERE_TO_GET = (
    "Figures 7 and 8 need two files of the Gravitational Wave Open Science Center:\n"
    "  https://gwosc.org/GW150914data/P150914/fig1-observed-H.txt  (--gw-observed)\n"
    "  https://gwosc.org/GW150914data/P150914/fig1-waveform-H.txt  (--gw-waveform)"
)
_ORDERS = (2, 4)


def _read(path: Path) -> Recording:
    try:
        return read_recording(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class GravitationalWave:
    """Recovers the event's one mode, and scores it against the numerical-relativity waveform."""

    def __init__(self, config: dict[str, Any], observed: Path, waveform: Path) -> None:
        self.config = settings = config["gravitational_wave"]
        strain, model = _read(observed), _read(waveform)
        size, self.scored = settings["padded_length"], slice(*settings["scored"])
        self.length = min(strain.length, model.length)  # They differ by one row.
        if self.length < self.scored.stop or strain.length > size:
            raise ValueError(
                f"the two GWOSC files must have {self.scored.stop} to {size} "
                f"rows; got {strain.length} and {model.length}"
            )
        self.strain, self.model = (torch.from_numpy(r.samples()[0]) for r in (strain, model))
        self.rate = strain.sample_rate
        self.times = strain.start + torch.arange(self.length, dtype=torch.float64) / self.rate
        self.signal = analytic_signal(
            torch.nn.functional.pad(self.strain, (0, size - strain.length))
        )
        self.strain, self.model = self.strain[: self.length], self.model[: self.length]
        self.settings = {
            "n_fft": size,
            "hop_length": settings["hop_length"],
            "sample_rate": self.rate,
            "sigma": settings["sigma"],
            "pad_mode": "constant",
            "onesided": False,
        }
        self.layers = {
            k: FSSTN(k, estimator="pointwise", f_min=0, f_max=settings["f_max"], **self.settings)
            for k in _ORDERS
        }
        self.planes = {k: layer(self.signal) for k, layer in self.layers.items()}
        self.parts = {
            k: decompose(self.signal, f, 1, settings["half_width"]) for k, f in self.layers.items()
        }

    def score(self, estimate: Tensor) -> float:
        return round(float(output_snr(self.model[self.scored], estimate.real[self.scored])), 2)

    def best_band_pass(self) -> tuple[float, str]:
        """The best zero-phase Butterworth filter, chosen with the answer in hand."""
        spectrum = torch.fft.rfft(self.strain, 4 * len(self.signal))
        hertz = torch.fft.rfftfreq(4 * len(self.signal), 1 / self.rate, dtype=torch.float64)
        results = []
        for low, high, order in itertools.product(
            range(10, 81, 10), range(100, 501, 20), (1, 2, 4, 8)
        ):
            gain = 1 / (1 + (low / hertz) ** (2 * order)) / (1 + (hertz / high) ** (2 * order))
            results.append((self.score(torch.fft.irfft(spectrum * gain)), f"{low} to {high} Hz"))
        return max(results)

    def table(self) -> list[dict[str, Any]]:
        filtered, band = self.best_band_pass()
        rows = {"unprocessed strain": self.score(self.strain), f"best band-pass ({band})": filtered}
        for order, layer in self.layers.items():
            parts, width = self.parts[order], self.config["half_width"]
            rows[f"order {order}, authors' program"] = self.config["published"][str(order)]
            if layer.hop_length == 1:
                summed = reconstruct_modes(
                    self.planes[order], layer.frequencies, parts.ridges, width
                )
                rows[f"order {order}, reconstruct_modes"] = self.score(summed[0])
            rows[f"order {order}, decompose"] = self.score(parts.modes[0])
            pooled = FSSTN(
                order, estimator="pooled", f_min=0, f_max=self.config["f_max"], **self.settings
            )
            mode = decompose(self.signal, pooled, 1, width).modes[0]
            rows[f"order {order}, pooled, decompose"] = self.score(mode)
        found = separate(self.strain, sample_rate=self.rate, f_max=self.config["f_max"])
        rows["separate"] = self.score(found.modes.sum(0))
        return [{"method": method, "dB": score} for method, score in rows.items()]

    def _draw(self, ax: Any, plane: Tensor, title: str) -> Tensor:
        times = self.times[:: self.config["hop_length"]]
        rows, shown = self.layers[4].frequencies, plane[:, : len(times)]
        plot_plane(shown, rows, times, ax=ax, dynamic_range=30, title=title)
        return times

    def figure7(self) -> Figure:
        figure, [axes] = new_figure(16, 4, 1, 4)
        axes[0].plot(self.times, self.strain, linewidth=0.8)
        axes[0].set(xlabel="time (s)", ylabel="strain (1e-21)", title="observed at Hanford")
        stft = STFTBank(1, **self.settings)(self.signal.to(torch.complex64)).stft
        self._draw(axes[1], stft[len(stft) // 2 :][: len(self.planes[4])], "STFT")
        for ax, order in zip(axes[2:], _ORDERS, strict=True):
            self._draw(ax, self.planes[order], f"FSST{order}")
        return figure

    def figure8(self) -> Figure:
        figure, [top, (waves, errors)] = new_figure(13, 8, 2, 2)
        waves.plot(self.times, self.model, "k", label="numerical relativity")
        for ax, order in zip(top, _ORDERS, strict=True):
            times = self._draw(ax, self.planes[order], f"ridge of FSST{order}")
            ax.plot(times, self.parts[order].ridges[0, : len(times)], "c", linewidth=0.8)
            mode = self.parts[order].modes[0, : self.length].real
            label = f"decompose, order {order}: {self.score(mode)} dB"
            waves.plot(self.times, mode, linewidth=0.9, label=label)
            errors.plot(self.times, mode - self.model, linewidth=0.9, label=f"order {order}")
        for ax, title in (
            (waves, "the recovered mode"),
            (errors, "less the numerical-relativity waveform"),
        ):
            ax.set(xlabel="time (s)", ylabel="strain (1e-21)", title=title)
            ax.legend()
        return figure
