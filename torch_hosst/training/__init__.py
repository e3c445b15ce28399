"""Training and batch inference with Lightning. This needs the extra `train`."""

from torch_hosst._extras import require

require("lightning", "train", "training")

from torch_hosst.recipes.generated import GeneratedSignals  # noqa: E402
from torch_hosst.recipes.pitch.data import PitchExamples  # noqa: E402
from torch_hosst.recipes.pitch.model import PitchModel  # noqa: E402
from torch_hosst.recipes.radar import RadarWaveforms  # noqa: E402
from torch_hosst.training.baseline import TorchaudioFrontEnd  # noqa: E402
from torch_hosst.training.data.folder import AudioFolder  # noqa: E402
from torch_hosst.training.data.recordings import Recordings  # noqa: E402
from torch_hosst.training.model import Model  # noqa: E402

__all__ = [
    "AudioFolder",
    "GeneratedSignals",
    "Model",
    "PitchExamples",
    "PitchModel",
    "RadarWaveforms",
    "Recordings",
    "TorchaudioFrontEnd",
]
