"""Choosing the settings that a user leaves out."""

import argparse
import functools
import math
from typing import Any, NamedTuple

import torch

from torch_hosst import _checks
from torch_hosst.analysis.adaptive.widths import ADAPTIVE
from torch_hosst.functional.banks.framing import PAD_MODES
from torch_hosst.functional.banks.wavelets import WAVELET_NAMES
from torch_hosst.functional.banks.windows import SPAN, WINDOW_NAMES
from torch_hosst.functional.scatter.squeeze import BINNINGS
from torch_hosst.functional.statement.coefficient import ESTIMATORS
from torch_hosst.io import Recording
from torch_hosst.kernels.backends import BACKENDS, choose
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.survey.drift import Detrended, without_trends
from torch_hosst.survey.recording import WindowRequest, choose_window, excerpt_of, for_impulses
from torch_hosst.survey.window import (
    busy_band,
    slow_oscillation,
)

_FRAMES = 800  # at least, for the picture
_ROWS = 256  # wanted in the busy band
_WAVELET_FLAGS = ("wavelet_shape", "cycles", "voices")
_WAVELETS_IN_A_FILE = 2  # sigmas of the lowest row
_LONGEST_WAVELET = 4  # recordings in a sigma, beyond which nearly all the work is on padding
_OCTAVES = 11  # at most, unless --f-min is given
_MOST_FRAMES = 2**13  # to twice that, unless --hop-length is given


def _sigma(text: str) -> float | str | list[float] | None:
    if text in ("auto", ADAPTIVE):
        return None if text == "auto" else text
    try:
        widths = [float(each) for each in text.split(",")]
    except ValueError:
        message = f"expected seconds, several with commas, auto or adaptive; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None
    return widths if len(widths) > 1 else widths[0]


def add_analysis_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--order", type=int, help="1 to 16 (default: 4, or 2 with --wavelet)")
    add("--estimator", choices=ESTIMATORS, help="default: pooled, or pointwise at order 1")
    add("--pool-width", type=float, help="of the pooled estimator (default: 1)")
    width = "the window's width; auto (default); adaptive; or widths to blend, as in 0.01,0.04"
    add("--sigma", type=_sigma, metavar="SECONDS", help=width)
    add("--n-fft", type=int, help="samples in a frame (default: at least 5 sigma)")
    add("--hop-length", "--hop", type=int, help="samples between frames (default: to sigma / 2)")
    add("--window", choices=WINDOW_NAMES, help="default: gaussian")
    add("--wavelet", action="store_true", help="a window for each row, for many octaves")
    add("--wavelet-shape", choices=WAVELET_NAMES, help="default: morlet")
    add("--cycles", type=float, help="of a wavelet's frequency in its sigma (default: 3)")
    add("--voices", type=int, help="wavelet rows to an octave (default: 32)")
    add("--f-min", type=float, metavar="HZ", help="keep the rows from here")
    add("--f-max", type=float, metavar="HZ", help="keep the rows up to here")
    drift = "auto (default) sets aside an offset or a drift that the window cannot resolve"
    add("--detrend", choices=("auto", "none"), default="auto", help=drift)
    ends = "beyond the ends (default: predict, or as the layer with --detrend none)"
    add("--pad-mode", choices=[mode for mode in PAD_MODES if mode != "circular"], help=ends)
    add("--binning", choices=BINNINGS, default="soft")
    add("--threshold", type=float, default=0.0, help="drop coefficients of at most this magnitude")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("--backend", choices=BACKENDS, default="auto")


class Choice(NamedTuple):
    """`layer` is built from `settings`. Pictures show frequencies up to `busy_band` Hz.

    What is analysed is `detrended.recording`.
    """

    settings: dict[str, Any]
    layer: FSSTN | TSSTN | WSSTN
    device: torch.device
    busy_band: float
    detrended: Detrended
    f_max: float | None

    def flags(self) -> str:
        """The settings as they would be typed."""
        names = ["estimator", "pool_width", "order", "sigma", "n_fft", "cycles", "voices"]
        names += ["hop_length", "window", "f_min", "f_max", "pad_mode"]
        given = {name: self.settings[name] for name in names if self.settings.get(name) is not None}
        given |= {} if self.f_max is None else {"f_max": self.f_max}
        if isinstance(given.get("sigma"), list):
            given["sigma"] = ",".join(map(str, given["sigma"]))
        flags = [f"--{name.replace('_', '-')} {value}" for name, value in given.items()]
        if isinstance(self.layer, WSSTN):
            flags.insert(0, f"--wavelet --wavelet-shape {self.settings['wavelet']}")
        return " ".join((["--along time"] if isinstance(self.layer, TSSTN) else []) + flags)


def is_along_time(arguments: argparse.Namespace) -> bool:
    return getattr(arguments, "along", None) == "time"


def checked_device(name: str, backend: str = "auto") -> torch.device:
    try:
        device = torch.empty(0, device=name).device
        choose(backend, device)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {name}: {str(error).splitlines()[0]}") from None
    return device


def choose_settings(recording: Recording, arguments: argparse.Namespace) -> Choice:
    device, given = checked_device(arguments.device, arguments.backend), vars(arguments)
    for name in ("sigma", "n_fft", "window") if arguments.wavelet else _WAVELET_FLAGS:
        if given[name] is not None:
            cure = "does not go with --wavelet" if arguments.wavelet else "needs --wavelet"
            raise ValueError(f"--{name.replace('_', '-')} {cure}")
    if arguments.wavelet and is_along_time(arguments):
        raise ValueError("--along time does not go with --wavelet")
    chosen, band, detrended = (_for_wavelets if arguments.wavelet else _for_frames)(
        recording, arguments
    )
    kind = WSSTN if arguments.wavelet else TSSTN if is_along_time(arguments) else FSSTN
    ends = "predict" if arguments.detrend == "auto" else "constant" if kind is TSSTN else "reflect"
    pools = arguments.order != 1 or arguments.pool_width is not None
    settings = {
        "estimator": arguments.estimator or ("pooled" if pools else "pointwise"),
        **({} if arguments.pool_width is None else {"pool_width": arguments.pool_width}),
        "sample_rate": recording.sample_rate,
        "onesided": recording.dtype.kind != "c",
        "pad_mode": arguments.pad_mode or ends,
        **{name: given[name] for name in ("f_min", "f_max", "binning", "threshold")},
        **chosen,
        **({} if arguments.order is None else {"order": arguments.order}),
    }
    if arguments.f_max is not None and (harmonics := given.get("harmonics", 1)) > 1:
        settings["f_max"] *= harmonics  # The flag bounds the fundamental, and the rows go beyond.
    layer = kind(**settings, backend=arguments.backend).to(device)
    return Choice(settings, layer, device, band * recording.sample_rate, detrended, arguments.f_max)


def _for_wavelets(
    recording: Recording, arguments: argparse.Namespace
) -> tuple[dict[str, Any], float, Detrended]:
    """The settings that belong to the bank; the busy band; and what is to be analysed."""
    rate, low, hop = recording.sample_rate, arguments.f_min, arguments.hop_length
    cycles = 3.0 if arguments.cycles is None else _checks.positive("--cycles", arguments.cycles)
    high = rate / 2 if arguments.f_max is None else _checks.positive("--f-max", arguments.f_max)
    high = min(high, rate / 2)
    if low is None:
        slowest = max(_WAVELETS_IN_A_FILE * cycles * rate / recording.length, high / 2**_OCTAVES)
        low = float(f"{min(slowest, high / 4):.2g}")
    width, seconds = cycles * rate / _checks.positive("--f-min", low), recording.length / rate
    if width > max(_LONGEST_WAVELET * recording.length, 2**15):
        raise ValueError(
            f"--f-min {low:g} needs a wavelet with a sigma of {width / rate:g} s, far too long for "
            f"this recording of {seconds:g} s; raise it to {cycles / seconds:.2g} Hz or more"
        )
    width = min(width, recording.length)
    detrended = Detrended(recording)
    if arguments.detrend == "auto":
        detrended = without_trends(recording, width, excerpt_of(recording))
    band = 0.5
    if arguments.f_max is None:  # A log axis has room for an octave more.
        band = min(0.5, 2 * busy_band(excerpt_of(detrended.recording)))
    if hop is None:
        finest = max(cycles / min(band, high / rate) / 2, recording.length / _MOST_FRAMES)
        hop = 2 ** int(math.log2(max(1, min(finest, recording.length / _FRAMES))))
    voices = 32 if arguments.voices is None else arguments.voices
    settings = {"order": 2, "f_min": low, "hop_length": hop, "cycles": cycles, "voices": voices}
    return settings | {"wavelet": arguments.wavelet_shape or "morlet"}, band, detrended


def _fine_rows(recording: Recording, arguments: argparse.Namespace, n_fft: int) -> list[float]:
    """For a band of only a few bins. Squeezing places a line far more finely than those."""
    top, low, high = recording.sample_rate / 2, arguments.f_min, arguments.f_max
    if low is None or high is None or getattr(arguments, "harmonics", 1) > 1:
        return []
    low, high = max(low, -top * (recording.dtype.kind == "c")), min(high, top)
    if not 0 < (high - low) / (2 * top) * n_fft < _ROWS / 4:
        return []
    return [low + (high - low) * k / _ROWS for k in range(_ROWS + 1)]


def _for_frames(
    recording: Recording, arguments: argparse.Namespace
) -> tuple[dict[str, Any], float, Detrended]:
    rate, hop = recording.sample_rate, arguments.hop_length
    x, detrends = excerpt_of(recording), arguments.detrend == "auto"
    if arguments.n_fft is not None:
        _checks.whole_number("--n-fft", arguments.n_fft, 4, _checks.MAX_N_FFT)

    @functools.cache  # It reads the whole recording.
    def detrended_under(width: float) -> Detrended:
        return without_trends(recording, width, x) if detrends else Detrended(recording)

    fixed = arguments.sigma, arguments.n_fft, arguments.f_min, arguments.f_max
    request = WindowRequest(*fixed, is_along_time(arguments), detrends)
    chosen = choose_window(recording, request, x, detrended_under)
    sigma, n_fft, width, usual, notes, has_pulses = chosen
    if n_fft is None and width > min(max(recording.length, 3), _checks.MAX_N_FFT / SPAN):
        raise ValueError(
            f"--sigma is in seconds: {width / rate:g} s is {width:,.0f} samples at {rate:g} Hz, "
            f"too wide for this recording of {recording.length / rate:g} s"
        )
    detrended = detrended_under(width)
    cutoff = max([each["cutoff"] for each in detrended.removed], default=0) / rate
    if cutoff and (slow := slow_oscillation(x, cutoff)):
        cure = f"--sigma {min(1 / slow, recording.length / 3) / rate:.2g} or --wavelet"
        notes = [f"that drift oscillates, at {slow * rate:.2g} Hz; to keep it, try {cure}", *notes]
    may_turn = getattr(arguments, "along", "") is None
    if may_turn and (has_pulses or for_impulses(recording, request, x).is_mostly_impulses):
        notes = [*notes, "this is mostly pulses or impacts; --along time draws each as a line"]
    detrended, band = detrended._replace(notes=[*detrended.notes, *notes]), 0.5
    if arguments.f_max is None:
        band = busy_band(excerpt_of(detrended.recording) if detrended.removed else x)
    if n_fft is None:
        shown = band if arguments.f_max is None else max(abs(arguments.f_max) / rate, 1e-9)
        # Finer rows than the window needs, while that is cheap.
        finer = min(_ROWS / shown, 4096, 2**24 * width / recording.length, 8 * recording.length)
        n_fft = max(16, 2 ** math.ceil(math.log2(SPAN * width)), 2 ** math.floor(math.log2(finer)))
    if hop is None:
        hop = max(1, int(min(usual / 2, recording.length / _FRAMES)))
    settings = {"order": 4, "n_fft": n_fft, "hop_length": hop, "sigma": sigma}
    if arguments.n_fft is None and (grid := _fine_rows(recording, arguments, n_fft)):
        settings["grid"] = grid
    return settings | {"window": arguments.window or "gaussian"}, band, detrended
