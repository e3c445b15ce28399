"""Reading recordings, and writing and loading results. Nothing here unpickles."""

from torch_hosst.io.read import load, read_recording
from torch_hosst.io.recording import ReadOptions, Recording
from torch_hosst.io.transforms import SavedTransform, load_transform

__all__ = ["ReadOptions", "Recording", "SavedTransform", "load", "load_transform", "read_recording"]
