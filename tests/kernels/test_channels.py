"""The kernel that finishes a feature layer, and calls that follow a kept plan."""

import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.helpers import close, noise
from torch_hosst import FSSTN, FSSTFeatures, MelFSST
from torch_hosst.functional.channels import ChannelLayout, finish_channels
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import unit_peak
from torch_hosst.kernels import cpu


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows", [16, 37])
@pytest.mark.parametrize("floor", ["noise", "linked", "number", "frames"])
def test_against_plain_torch(floor, rows, dtype, two_threads):
    energy = (6 * noise(4, 3, 50, 2, rows)).exp() * 1e-9
    planes = torch.cat([energy, energy * noise(4, 3, 50, 2, rows).tanh()], -2).flatten(-2).to(dtype)
    planes[0, 0], planes[1, :, 30:], planes[2, 1, 7, rows + 3] = 0, 0, torch.nan
    layout = ChannelLayout((True, True, False, False), (2, 0, 1, 3, 0), 1, floor != "number")
    given = {"number": 1e-8, "frames": (noise(4, 1, 50, 1).exp() * 1e-8).to(dtype)}.get(floor)
    fused, plain = (
        each(planes, given, layout, floor == "linked")
        for each in (cpu.finish_channels, finish_channels)
    )
    assert torch.equal(fused.isnan(), plain.isnan()) and not fused[0, 0].any()
    tolerance = 2e-5 if dtype == torch.float32 else 1e-12
    assert torch.allclose(fused, plain, tolerance, 0, equal_nan=True)


def test_scaling_to_a_unit_peak():
    x = noise(3, 2, 99).float() * torch.tensor([1e-35, 0, 3e20])[:, None, None]
    for is_linked in (False, True):
        assert torch.equal(cpu.unit_peak(x, None, is_linked), unit_peak(x, None, is_linked))


@pytest.mark.parametrize("lengths", [[3000, 1, 700], [[5, 3000], [0, 9], [2999, 1500]], [40]])
def test_clearing_the_padding(lengths):
    x, lengths = noise(3, 3000, 2).float().mT, torch.tensor(lengths)
    x[:, :, 2000:] *= 1e3
    x[1, :, 100:], given = torch.nan, x.clone()
    for each in (x, torch.complex(x, x).conj()):
        assert torch.equal(cpu.mask_padding(each, lengths), mask_padding(each, lengths))
    assert torch.equal(x[0], given[0])
    for is_linked in (False, True):
        fused, plain = (each(x, lengths, is_linked) for each in (cpu.unit_peak, unit_peak))
        assert torch.allclose(fused, plain, 0, 0, equal_nan=True)


def test_a_plan_follows_whatever_changes():
    x = noise(2, 700).float()
    layer, plain = (
        FSSTN(2, n_fft=64, estimator="pooled", learn_sigma=True, backend=b)
        for b in ("auto", "torch")
    )
    with torch.no_grad():
        first = layer(x)
        for logit in (0.0, 1.0, 1.0):
            for each in (layer, plain):
                each.window.sigma_logit.fill_(logit)
            for signal in (x, x.flip(0), x.double(), x.T.contiguous().T, torch._neg_view(x)):
                close(layer(signal), plain(signal), 1e-3)
        assert not torch.equal(first, layer(x))
    for top in (2000, 3000):  # These differ in their rows alone.
        fused, exact = (
            MelFSST(8000, n_mels=16, f_max=top, order=0, backend=b) for b in ("auto", "torch")
        )
        close(fused(x), exact(x), 1e-4)


def test_threads_keep_plans_of_their_own():
    layer, signals, found = FSSTFeatures(n_fft=128, floor="noise"), noise(4, 3000).float(), {}
    expected = [layer(x) for x in signals]

    def work(k):
        found[k] = all(torch.equal(layer(signals[k]), expected[k]) for _ in range(50))

    threads = [threading.Thread(target=work, args=(k,)) for k in range(4)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert found == dict.fromkeys(range(4), True)


def test_a_dispatch_mode_still_sees_the_operator():
    seen = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            seen.append(op)
            return op(*args, **(kwargs or {}))

    with Watch():
        FSSTN(n_fft=64)(noise(300))
    assert torch.ops.torch_hosst.planes.default in seen
