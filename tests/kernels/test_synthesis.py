"""The kernels on the way back to a waveform, and the one for elementwise statements."""

import pytest
import torch

from tests.support.helpers import close, noise
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.synthesis import (
    onesided_destination,
    synthesise,
    twosided_destination,
)
from torch_hosst.functional.elementwise import elementwise
from torch_hosst.functional.estimators.readings import readings
from torch_hosst.kernels import cpu


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n_fft", "hop"), [(64, 16), (45, 7), (37, 40), (7, 1)])
@pytest.mark.parametrize("kind", ["real", "analytic", "two-sided"])
def test_synthesis_against_plain_torch(kind, n_fft, hop, dtype, two_threads):
    framing = Framing(n_fft, hop, onesided=kind != "two-sided")
    pairs = noise(3, 21, 3 * framing.bins, dtype=dtype)[..., : 2 * framing.bins]
    window, bins = noise(n_fft, dtype=dtype), framing.bins
    for shape in ((2, 3, 21, bins), (21, 1), (3, 1, bins)):
        given = pairs, noise(*shape, dtype=dtype), window, framing, kind == "real"
        close(cpu.synthesise(*given), synthesise(*given), 100 * torch.finfo(dtype).eps)


def test_synthesis_against_torchs_own_inverse():
    x, window, framing = noise(640), torch.hann_window(64, dtype=torch.float64), Framing(64, 16)
    stft = torch.stft(x, 64, 16, window=window, return_complex=True).T
    steps = torch.arange(33)
    centred = stft * (-1.0) ** steps * (1 + (steps % 32 > 0))
    pairs = torch.view_as_real(centred.contiguous()).flatten(-2)
    found = cpu.synthesise(pairs, torch.ones(33).double(), window, framing, True)
    close(found[64:-64] / 1.5, x[32:-32], 1e-12)


@pytest.mark.parametrize("statement", [onesided_destination, twosided_destination])
def test_destinations_against_plain_torch(statement):
    given = (
        30 * noise(2, 5, 80)[..., :37],
        statement,
        torch.arange(37.0).double(),
        72,
        -36,
        1.0,
        35.5,
    )
    for fused, plain in zip(cpu.elementwise(*given), elementwise(*given), strict=True):
        assert fused.dtype == plain.dtype and torch.allclose(fused, plain)


def test_the_pitch_readings_against_plain_torch():
    parts = noise(14, 9, 16)
    parts[:, 0] = 0
    given = torch.ones(9, 16).double(), readings, *parts
    for fused, plain in zip(cpu.elementwise(*given), elementwise(*given), strict=True):
        close(fused, plain, 1e-9)
