"""High-order synchrosqueezing (Pham and Meignen, 2017) as differentiable PyTorch layers."""

from torch_hosst import augment, functional, metrics, presets, signals
from torch_hosst.functional.filters.trend import detrend
from torch_hosst.io import load, load_transform
from torch_hosst.layers.bank import STFTBank
from torch_hosst.layers.features import FSSTFeatures, WSSTFeatures
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.loss import FSSTLoss
from torch_hosst.layers.operators import ModulationOperators
from torch_hosst.layers.reassigned import ReassignedSpectrogram
from torch_hosst.layers.spectrogram import FSSTSpectrogram, MelFSST
from torch_hosst.layers.squeeze import SynchroSqueeze
from torch_hosst.layers.stream import Stream
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.decompose import Decomposition, decompose
from torch_hosst.modes.impulses import Impulses, find_impulses
from torch_hosst.modes.reconstruct import reconstruct_modes
from torch_hosst.modes.ridges import extract_ridges
from torch_hosst.modes.separate import Separation, separate
from torch_hosst.pitch.track import PitchTrack
from torch_hosst.pitch.tracker import Pitch
from torch_hosst.survey.window import choose_sigma
from torch_hosst.vocoder.stretch import pitch_shift, time_stretch

__version__ = "0.3.0"

__all__ = [
    "FSSTN",
    "TSSTN",
    "WSSTN",
    "Decomposition",
    "FSSTFeatures",
    "FSSTLoss",
    "FSSTSpectrogram",
    "Impulses",
    "MelFSST",
    "ModulationOperators",
    "Pitch",
    "PitchTrack",
    "ReassignedSpectrogram",
    "STFTBank",
    "Separation",
    "Stream",
    "SynchroSqueeze",
    "WSSTFeatures",
    "augment",
    "choose_sigma",
    "decompose",
    "detrend",
    "extract_ridges",
    "find_impulses",
    "functional",
    "load",
    "load_transform",
    "metrics",
    "pitch_shift",
    "presets",
    "reconstruct_modes",
    "separate",
    "signals",
    "time_stretch",
]
