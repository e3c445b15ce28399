"""Every public layer and function keeps to what Apple's MPS has."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support.public import CASES, batch
from torch_hosst import FSSTN, FSSTSpectrogram
from torch_hosst.kernels import backends


class Watch(TorchDispatchMode):
    """Notes what MPS would refuse, done to the input or to anything that comes from it."""

    def __init__(self, x):
        super().__init__()
        self.on_device, self.refused, self.count = {x.untyped_storage()}, set(), 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        out, kwargs = op(*args, **(kwargs or {})), kwargs or {}
        given, made = ([t for t in tree_leaves(v) if torch.is_tensor(t)] for v in (args, out))
        ours = [t for t in given if t.untyped_storage() in self.on_device]
        if ours:
            self.count += 1
            self.on_device |= {t.untyped_storage() for t in made}
            if {t.dtype for t in made} & {torch.float64, torch.complex128}:
                self.refused.add(f"{op} in double precision")
            if ours[0].is_complex() and any(w in op.__name__ for w in ("gather", "scatter")):
                self.refused.add(f"{op} of complex values")
        return out


@pytest.fixture
def like_mps(monkeypatch):
    """No kernels, and no short cut for the CPU. `.cpu()` gives a tensor that is not watched."""
    monkeypatch.setitem(backends._usable, "numba", False)
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    monkeypatch.setattr(
        torch.Tensor, "cpu", lambda t: torch.tensor(t.tolist(), dtype=t.dtype).view(t.shape)
    )


@pytest.mark.parametrize("name", CASES)
def test_no_float64_and_no_complex_gather(name, like_mps):
    layer, (x, lengths) = CASES[name](), batch()
    with Watch(x.requires_grad_()) as seen:
        found = [each for each in tree_leaves(layer(x, lengths)) if each.requires_grad]
        sum(each.abs().sum() for each in found).backward()
    assert seen.count > 5 and not seen.refused


@pytest.mark.parametrize(
    "make",
    [
        lambda x: FSSTN(n_fft=64, grid=x[0, :9].abs().cumsum(0) / 40),
        lambda x: FSSTSpectrogram(64, window_fn=lambda n: x[0, :n].abs()),
    ],
)
def test_settings_may_be_tensors_on_the_device(make, like_mps):
    with Watch(x := batch()[0]) as seen:
        make(x)(x)
    assert seen.count > 5 and not seen.refused
