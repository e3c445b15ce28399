"""Draw the manual's pictures from the recordings under TORCH_HOSST_DATA.

python -m benchmarks.gallery docs/gallery
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from PIL import Image
from scipy.signal import resample_poly
from torch import Tensor

from benchmarks.tasks import data_path
from torch_hosst import FSSTN, TSSTN, WSSTN, FSSTSpectrogram, detrend, separate
from torch_hosst.plot import new_figure, plot_plane


def beside_unsqueezed(x: Tensor, layer: FSSTN | WSSTN, title: str, **options: Any) -> Any:
    figure, axes = new_figure(11, 3.6, 1, 2, sharey=True)
    rows, times = layer.frequencies, layer.times(len(x))
    if isinstance(layer, WSSTN):
        before, name, options["cone"] = layer.cwt(x), "wavelet transform", layer.cone(len(x))
    else:
        shared = {key: getattr(layer, key) for key in ("hop_length", "sample_rate", "sigma")}
        limits = {"f_min": float(rows[0]), "f_max": float(rows[-1]), "pad_mode": "constant"}
        before = FSSTSpectrogram(layer.n_fft, order=0, power=1, **shared, **limits)(x)
        name = "spectrogram"
    after = f"{type(layer).__name__}, {layer.estimator} order {layer.order}"
    plot_plane(before, rows, times, ax=axes[0, 0], title=f"{title}: {name}", **options)
    plot_plane(layer(x), rows, times, ax=axes[0, 1], title=after, **options)
    return figure


def tones() -> Any:
    with np.load(data_path("mandarin_tones/mandarin_tones.npz")) as file:
        clips, names = np.split(file["audio"], file["offsets"][1:-1]), file["pinyin"].tolist()
    x = torch.tensor(np.concatenate([clips[names.index(f"ma{k}")] for k in (1, 2, 3, 4)])).float()
    layer = FSSTN(
        n_fft=2048, hop_length=32, sample_rate=8000, sigma=0.02, f_max=1400, estimator="pooled"
    )
    return beside_unsqueezed(x, layer, "The four tones of 'ma'", dynamic_range=50)


def black_holes() -> Any:
    x = torch.tensor(np.loadtxt(data_path("gw150914/fig1-observed-Hanford.txt"))[:, 1])
    layer = WSSTN(
        4, sample_rate=16384, f_min=25, f_max=450, hop_length=8, cycles=2.5, estimator="pooled"
    )
    return beside_unsqueezed(x, layer, "GW150914", dynamic_range=28)


def pulse() -> Any:
    with np.load(data_path("bidmc/bidmc.npz")) as file:
        x = detrend(torch.tensor(file["ppg"][22, : 125 * 150]), sigma=30, sample_rate=125)
    layer = WSSTN(sample_rate=125, f_min=0.1, f_max=6, hop_length=32, estimator="pooled")
    return beside_unsqueezed(x, layer, "A finger's pulse")


def singer() -> Any:
    voice, rate = soundfile.read(data_path("vocadito/vocadito_1.wav"))
    x = torch.tensor(resample_poly(voice[int(6.7 * rate) : int(9.5 * rate)], 1, 21)).float()
    layer = FSSTN(
        n_fft=1024, hop_length=8, sample_rate=2100, sigma=0.03, f_max=750, estimator="pooled"
    )
    parts = separate(x, transform=layer)
    figure, axes = new_figure(11, 3.6, 1, 2, sharey=True)
    plot_plane(layer(x), layer.frequencies, layer.times(len(x)), ax=axes[0, 0], title="A singer")
    for hertz, size in zip(parts.frequency, parts.amplitude, strict=True):
        shown = hertz.where(size > 0.02 * parts.amplitude.max(), torch.nan)
        axes[0, 1].plot(torch.arange(len(x)) / 2100, shown, linewidth=1.2)
    axes[0, 1].set(title="the modes that separate finds", xlabel="time (s)", ylim=(0, 750))
    axes[0, 1].set_xlim(axes[0, 0].get_xlim())
    return figure


def side_by_side(x: Tensor, layers: dict[str, Any], **options: Any) -> Any:
    figure, axes = new_figure(11, 3.6, 1, len(layers), sharey=True)
    for (title, layer), ax in zip(layers.items(), axes[0], strict=True):
        plot_plane(layer(x), layer.frequencies, layer.times(len(x)), ax=ax, title=title, **options)
        ax.label_outer()
    return figure


def adaptive() -> Any:
    t = torch.arange(3072, dtype=torch.float64) / 1024
    cycles = 100 * t, 110 * t, 300 * t + 2.2 * torch.sin(2 * torch.pi * 5 * t)
    x = torch.stack(cycles).mul(2 * torch.pi).cos().sum(0).float()
    shared: Any = {"n_fft": 1024, "hop_length": 4, "sample_rate": 1024, "f_max": 420}
    shared |= {"estimator": "pooled", "pad_mode": "predict"}
    sigmas: Any = {"sigma = 25 ms": 0.025, "sigma = 200 ms": 0.2, "adaptive": "adaptive"}
    return side_by_side(x, {name: FSSTN(sigma=each, **shared) for name, each in sigmas.items()})


def overview() -> Any:
    """Two close tones, a fast vibrato, a click and two dispersed pulses."""
    t, hertz = torch.arange(3072, dtype=torch.float64) / 1024, torch.arange(1537.0).double() / 3
    cycles = 40 * t, 51 * t, 165 * t + 1.6 * torch.sin(2 * torch.pi * 4 * t)
    above = hertz - 260
    bends = 0 * above, 0.002 * above**2 / 2, 0.9 * torch.sin(above / 22)
    turns = [hertz * start + bend for start, bend in zip((0.6, 1.15, 2.3), bends, strict=True)]
    band = torch.sigmoid(above / 5 - 3) * torch.sigmoid((490 - hertz) / 5)
    pulses = torch.fft.irfft(band * torch.stack(turns).mul(-2j * torch.pi).exp().sum(0))
    x = (torch.stack(cycles).mul(2 * torch.pi).cos().sum(0) + 25 * pulses).float()
    shared: Any = {"n_fft": 1024, "hop_length": 2, "sample_rate": 1024, "pad_mode": "predict"}
    pooled = shared | {"estimator": "pooled"}
    layers = {
        "STFT": FSSTSpectrogram(order=0, power=1, sigma=0.06, **shared),
        "order 4": FSSTN(sigma=0.06, **pooled),
        "adaptive window": FSSTN(sigma="adaptive", **pooled),
        "along time": TSSTN(sigma=0.06, **pooled),
    }
    return side_by_side(x, layers, dynamic_range=32)


def heartbeats() -> Any:
    with np.load(data_path("ecg/mitdb_208_excerpt.npz")) as file:
        x = detrend(torch.tensor(file["ecg"][:2160].astype(np.float32)), cutoff=0.002)
    shared: Any = {"n_fft": 1024, "hop_length": 2, "sample_rate": 360, "sigma": 0.18, "f_max": 60}
    shared |= {"estimator": "pooled", "pad_mode": "reflect"}
    return side_by_side(x, {f"An ECG: {k.__name__}": k(**shared) for k in (FSSTN, TSSTN)})


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (tones, black_holes, pulse, singer, adaptive, overview, heartbeats):
        path = folder / f"{draw.__name__}.png"
        draw().savefig(path)
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
