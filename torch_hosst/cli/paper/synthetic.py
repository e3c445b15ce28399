"""Table I and Figures 1 to 6: the two-mode signal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_hosst import metrics
from torch_hosst._choices import EstimatorName
from torch_hosst.layers.bank import STFTBank
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.reassigned import ReassignedSpectrogram
from torch_hosst.modes.reconstruct import reconstruct_modes
from torch_hosst.modes.ridges import extract_ridges
from torch_hosst.plot import new_figure, plot_plane
from torch_hosst.signals import add_noise, paper_signal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ORDERS = {"FSST": 1, "FSST2": 2, "FSST3": 3, "FSST4": 4, "FSST8": 8}
_COMPARED = ("RM", "FSST2", "FSST3", "FSST4", "FSST8")


class Synthetic:
    """The experiments on the paper's signal, with rows 1 Hz apart from 0 Hz."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, signal = config, config["signal"]
        self.length, self.hop = signal["length"], signal["hop_length"]
        self.truth = paper_signal(self.length)
        self.settings: dict[str, Any] = {
            "pad_mode": "constant",
            "n_fft": self.length,
            "sample_rate": self.length,
            "hop_length": self.hop,
            "onesided": False,
        }
        self.rows = torch.arange(self.length // 2, dtype=torch.float64)
        self.times = self.truth.times[:: self.hop]
        self.scored = (self.times >= signal["scored"][0]) & (self.times < signal["scored"][1])

    def squeezed(
        self,
        x: Tensor,
        order: int,
        *,
        round_down: bool = False,
        estimator: EstimatorName = "pointwise",
    ) -> Tensor:
        # Rounding down is rounding to the nearest of rows that lie half a row higher.
        grid = self.rows + 0.5 * round_down
        sigma = self.config["signal"]["sigma"]
        layer = FSSTN(
            order, sigma=sigma, binning="hard", grid=grid, estimator=estimator, **self.settings
        )
        return layer(x)[..., : len(self.times)]

    def picture(self, x: Tensor, method: str) -> Tensor:
        """Magnitudes by one of the methods that the paper compares."""
        if method in _ORDERS:
            return self.squeezed(x, _ORDERS[method]).abs()
        settings = self.settings | {"sigma": self.config["signal"]["sigma"]}
        if method == "RM":
            plane = ReassignedSpectrogram(binning="hard", **settings)(x).sqrt()
        else:
            plane = STFTBank(1, **settings)(x).stft.abs()
        return plane[..., self.length // 2 :, : len(self.times)][..., : len(self.rows), :]

    def scores(self, order: int, widths: list[int], **options: Any) -> Tensor:
        """Output SNR of f1, f2 and f for each half-width: `(len(widths), 3)`."""
        plane = self.squeezed(self.truth.signal, order, **options)
        ridges = extract_ridges(plane, self.rows, 2)
        modes = torch.stack([reconstruct_modes(plane, self.rows, ridges, d) for d in widths])
        true, found = (
            torch.cat([m, m.sum(-2, keepdim=True)], -2).real[..., self.scored]
            for m in (self.truth.modes[:, :: self.hop], modes)
        )
        return metrics.output_snr(true, found)

    def table(self) -> list[dict[str, Any]]:
        table, rows = self.config["table"], []

        def add(source: str, order: int, scores: list[float]) -> None:
            named = zip(("f1", "f2", "f"), scores, strict=True)
            rows.append({"source": source, "order": order, **{k: round(v, 2) for k, v in named}})

        for order in table["orders"]:
            if str(order) in table["published"]:
                add("paper", order, table["published"][str(order)])
                down = order in table["rounded_down"]
                add(
                    "authors' rounding", order, self.scores(order, [0], round_down=down)[0].tolist()
                )
            add("nearest row", order, self.scores(order, [0])[0].tolist())
            add("pooled", order, self.scores(order, [0], estimator="pooled")[0].tolist())
        return rows

    def figure1(self) -> Figure:
        figure, axes = new_figure(9, 7, 3, sharex=True)
        truth = self.truth
        for k, (ax, name) in enumerate(zip(axes[:, 0], ("f1", "f2", "f"), strict=True)):
            ax.plot(truth.times, (truth.modes[k] if k < 2 else truth.signal).real, linewidth=0.6)
            if k < 2:
                ax.plot(truth.times, truth.amplitude[k], "r")
            ax.set_title(f"real part of {name}" + (", and its amplitude" if k < 2 else ""))
        ax.set_xlabel("time (s)")
        return figure

    def figure2(self) -> Figure:
        figure, [[ax]] = new_figure(7, 4.5)
        sigmas = torch.linspace(*self.config["entropy"]["sigmas"], dtype=torch.float64)
        snrs, generator = self.config["entropy"]["snrs"], torch.Generator().manual_seed(0)
        noisy = [add_noise(self.truth.signal, snr, generator=generator) for snr in snrs]
        settings: dict[str, Any] = self.settings | {"hop_length": max(4, self.hop)}
        del settings["pad_mode"]
        entropies = metrics.stft_entropy(
            torch.stack([self.truth.signal, *noisy]), sigmas, **settings
        )
        for label, curve in zip(
            ["no noise", *(f"{snr} dB" for snr in snrs)], entropies, strict=True
        ):
            ax.plot(sigmas, curve, label=f"{label}: least at {sigmas[curve.argmin()]:.3f} s")
        ax.set(xlabel="sigma (s)", ylabel="Renyi entropy of the STFT (bits)")
        ax.legend()
        return figure

    def figure3(self) -> Figure:
        from matplotlib.patches import Rectangle

        methods = ["STFT", "RM", *_ORDERS]
        figure, axes = new_figure(19, 6, 2, len(methods) + 2)
        whole = figure.add_subplot(axes[0, 0].get_gridspec()[:, :2])
        for ax in axes[:, :2].flat:
            ax.remove()
        planes = {method: self.picture(self.truth.signal, method) for method in methods}
        plot_plane(planes["STFT"], self.rows, self.times, ax=whole, dynamic_range=36, title="STFT")
        for row, (name, (start, stop, low, high)) in zip(
            axes, self.config["close_ups"].items(), strict=True
        ):
            whole.add_patch(
                Rectangle((start, low), stop - start, high - low, fill=False, color="lime")
            )
            rows = (self.rows >= low) & (self.rows <= high)
            frames = (self.times >= start) & (self.times <= stop)
            place = self.rows[rows], self.times[frames]
            for ax, (method, plane) in zip(row[2:], planes.items(), strict=True):
                patch = plane[rows][:, frames]
                plot_plane(patch, *place, ax=ax, dynamic_range=36, title=f"{name}: {method}")
                ax.set_ylabel("")
        return figure

    def figure4(self) -> Figure:
        figure, axes = new_figure(11, 4.2, 1, 2)
        frames = int(self.scored.sum())
        for k, ax in enumerate(axes[0]):
            for method in _COMPARED:
                plane = self.picture(self.truth.modes[k], method)[:, self.scored]
                energy = metrics.normalized_energy(plane)[: (2 + 4 * k) * frames]
                ax.plot(torch.arange(1, len(energy) + 1) / frames, energy, label=method)
            ax.set(xlabel="coefficients kept for each frame", ylabel="normalised energy")
            ax.set_title(f"f{k + 1}")
            ax.legend()
        return figure

    def figure5(self) -> Figure:
        figure, axes = new_figure(11, 4.2, 1, 2)
        settings, generator = self.config["distance"], torch.Generator().manual_seed(0)
        for k, ax in enumerate(axes[0]):
            law = self.truth.frequency[k : k + 1, :: self.hop][:, self.scored]
            rows = (self.rows >= law.min() - settings["margin"]) & (
                self.rows <= law.max() + settings["margin"]
            )
            copies = self.truth.modes[k].expand(settings["draws"], -1)
            signals = [add_noise(copies, snr, generator=generator) for snr in settings["snrs"]]
            for method in _COMPARED:
                # Every method is weighed by energy, which is what RM moves.
                planes = (
                    self.picture(x, method)[:, rows][..., self.scored].square() for x in signals
                )
                distances = [
                    metrics.earth_movers_distance(p, self.rows[rows], law).mean() for p in planes
                ]
                ax.semilogy(settings["snrs"], distances, "o-", label=method)
            ax.set(xlabel="input SNR (dB)", ylabel="earth mover's distance (Hz)", title=f"f{k + 1}")
            ax.legend()
        return figure

    def figure6(self) -> Figure:
        figure, [[ax]] = new_figure(7, 4.5)
        widths = list(range(self.config["widths"]["largest"] + 1))
        for order in self.config["table"]["orders"]:
            ax.plot(widths, self.scores(order, widths)[:, 2], "o-", label=f"FSST{order}")
        ax.set(xlabel="half-width d (rows)", ylabel="output SNR of f (dB)")
        ax.legend()
        return figure
