"""The back end's entry points, each of which first runs its self-test on a small input.

The inputs are made with NumPy's own generator, so torch's random state is left alone.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.banks.axes import Delays
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.wavelets import plan_wavelet, wavelet_family
from torch_hosst.functional.banks.windows import NARROWEST, ROOT_2PI, window_family
from torch_hosst.functional.channels import ChannelLayout
from torch_hosst.functional.channels import finish_channels as stated_channels
from torch_hosst.functional.offsets import levelled as stated_levels
from torch_hosst.functional.scatter.grids import Rows, plan_rows
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import plain
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.gaussian import Gaussian
from torch_hosst.kernels.gpu import channels, driver, levels, path, windows
from torch_hosst.kernels.gpu import elementwise as elements
from torch_hosst.kernels.gpu.passes import plan_for
from torch_hosst.kernels.gpu.printers import print_kernels
from torch_hosst.kernels.gpu.printers.steps import Variant
from torch_hosst.kernels.gpu.self_test.runner import require_agreement

_SLACK = {torch.float32: 1e-4, torch.float64: 1e-8}  # of a result's size
_ROUNDINGS = 30  # times plain torch's error in the same precision, which poles can make large
_LONGEST_FRAME = 1024


def _noise(seed: int, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def _small(spec: Spec, parts: int, variant: Variant) -> list[Any]:
    """The arguments for two short items, in float64 on the CPU, that take the same kernels."""
    layout, is_searched = spec.layout, spec.rows.first_bin is None
    widths, octaves = torch.tensor([3.0, 2.6], dtype=torch.float64, device="cpu"), None
    fixed = None
    if not layout.axis.is_uniform:
        plan = plan_wavelet(None, (2.6, 3.0), layout.counts, 0.06, 15, 8)
        octaves, nodes = plan.octaves, plan.first + torch.arange(-1, 17).to(widths)
        framing = Framing(2 * octaves.margin, 6)
        rows = Rows(16, plan.first, -3.0, plan.first + 20.0)
        family = torch.stack([wavelet_family(plan, each, layout) for each in widths])
        bins_per_radian = 1 / (octaves.growth * ROOT_2PI * widths)
    else:
        n_fft, sigmas = 32, 2.3 * widths
        if variant.tile and spec.fixed_gaussian:  # A tile follows from the frame's proportions.
            n_fft = min(spec.framing.n_fft, _LONGEST_FRAME)
            fixed = (spec.fixed_gaussian[0] * (n_fft / spec.framing.n_fft), 1 / n_fft)
            sigmas = torch.full_like(widths, fixed[0])
        framing = Framing(n_fft, 11)
        rows, nodes = plan_rows(
            dataclasses.replace(framing, onesided=spec.framing.onesided), None, None, None
        )
        family = window_family(None, sigmas, n_fft, layout.counts, layout.hermite) / n_fft
        bins_per_radian = n_fft / (ROOT_2PI * sigmas)
    if is_searched:
        rows, nodes = rows._replace(first_bin=None), nodes + 0.3 * nodes.sin()
    framing = dataclasses.replace(framing, onesided=spec.framing.onesided)
    changes: dict[str, Any] = {
        "threshold": spec.threshold and 0.02,
        "reach": 2.0,
        "pool_width": spec.pool_width if variant.tile else 1.0,
        "fixed_gaussian": fixed,
        "delays": spec.delays and Delays(2, 6.0),
    }
    spec = dataclasses.replace(spec, framing=framing, rows=rows, octaves=octaves, **changes)
    signal = _noise(0, 2, framing.n_fft + 3 * framing.hop_length, parts)
    if spec.stored:
        signal = _noise(0, 2, 4, 2 * framing.bins * spec.stored)
        family = family.norm(dim=-1, keepdim=True)
    bank = [each if variant.windows_per_item else each[0] for each in (family, bins_per_radian)]
    nodes = torch.stack([nodes, nodes + 0.4]) if variant.nodes_per_item else nodes
    return [signal, *bank, nodes, spec]


def _run(name: str, given: tuple[Any, ...]) -> Any:
    is_backward = name == "backward"
    signal, family, _, nodes, spec, *flags = given[is_backward:]
    task, variant = plan_for(family, nodes, spec, is_backward, any(flags))[:2]
    device, dtype = signal.device, signal.dtype

    def trial() -> list[tuple[Tensor, Tensor, float]]:
        *tensors, small = _small(spec, signal.shape[2], variant)
        tensors = ([_noise(1, 2, 4, small.columns)] if is_backward else []) + tensors

        def results(back_end: Any, *where: Any, nudge: int = 0) -> list[Tensor]:
            moved = [
                each * (1 + nudge * torch.finfo(dtype).eps * _noise(nudge, *each.shape))
                for each in tensors
            ]
            out = getattr(back_end, name)(*(each.to(*where) for each in moved), small, *flags)
            return list(out) if is_backward else [out]

        truths = results(plain, "cpu", torch.float64)
        rounded = zip(*(results(plain, "cpu", dtype, nudge=k) for k in (1, 2, 3)), strict=True)
        allowed = [
            _SLACK[dtype] * truth.abs().sum()
            + _ROUNDINGS * max((r - truth).abs().sum() for r in some)
            for truth, some in zip(truths, rounded, strict=True)
        ]
        return list(zip(results(driver, device, dtype), truths, map(float, allowed), strict=True))

    key = (task, variant, not spec.stored and signal.shape[2], spec.framing.onesided, *flags)
    require_agreement(signal, key, building()(lambda: print_kernels(task, variant).text), trial)
    return getattr(driver, name)(*given)


def forward(*arguments: Any) -> Tensor:
    return _run("forward", arguments)


def backward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    return _run("backward", arguments)


def gaussian(like: Tensor, logit: Tensor | None, stretch: Tensor | None, shape: Gaussian) -> Any:
    def trial() -> list[tuple[Tensor, Tensor, float]]:
        small, start = Gaussian(32, (4, 1), shape.hermite, 0.5, 6.0, 10.0), _noise(2, 1)[0].float()
        factors, dtype = torch.tensor([0.75, 2.0], device="cpu").double(), like.dtype.to_real()

        def stated(logit: Tensor) -> Tensor:
            width = factors * NARROWEST * (small.widest / NARROWEST) ** logit.sigmoid()
            bins_per_radian = 32 / (ROOT_2PI * (width if small.hermite else width.detach()))
            family = window_family(None, width, 32, small.counts, small.hermite)
            return torch.cat([small.gain * family.flatten(), bins_per_radian])

        truths = stated(start.double()), torch.func.jacrev(stated)(start.double())
        ours = windows.gaussian(like, start.to(like.device), factors.to(like.device, dtype), small)
        return [
            (a, b, _SLACK[dtype] * float(b.abs().sum())) for a, b in zip(ours, truths, strict=True)
        ]

    require_agreement(like, ("gaussian", like.dtype, shape.hermite), str, trial)
    return windows.gaussian(like, logit, stretch, shape)


def _compared(
    ours: Any, stated: Any, like: Tensor, small: Tensor, is_backward: bool
) -> tuple[Tensor, Tensor, float]:
    """A step's result on a small input; or the gradient by that, for one by the result."""
    truth, gradient = stated(small := small.detach().requires_grad_()), []
    if is_backward:
        gradient = [_noise(7, *truth.shape)]
        (truth,) = torch.autograd.grad(truth, small, gradient)
    found, truth = ours(*(each.detach().to(like) for each in (small, *gradient))), truth.detach()
    return found, truth, _SLACK[like.dtype] * float(truth.abs().sum())


def finish_channels(
    planes: Tensor, floor: Any, layout: ChannelLayout, is_linked: bool, *gradient: Tensor
) -> Tensor:
    def case(own: Any, links: bool) -> tuple[Tensor, Tensor, float]:
        small = (3 * _noise(4, 2, 2, 270, 24 * len(layout.is_energy))).exp()
        small[0, 0, 250:] = 0
        return _compared(
            lambda x, *seed: channels.finish_channels(x, own, layout, links, *seed),
            lambda x: stated_channels(x, own, layout, links),
            *(planes, small, bool(gradient)),
        )

    def trial() -> list[tuple[Tensor, Tensor, float]]:
        floors = None, _noise(5, 2, 1, 270, 1).exp(), 0.5
        return [case(None, True), *(case(own, False) for own in floors)]

    key = layout, planes.dtype, bool(gradient)
    require_agreement(planes, ("channels", *key), building()(lambda: channels.source(*key)), trial)
    return channels.finish_channels(planes, floor, layout, is_linked, *gradient)


def levelled(x: Tensor, lengths: Any, is_linked: bool, *gradient: Tensor) -> Tensor | None:
    def case(ends: Tensor | None) -> tuple[Tensor, Tensor, float]:
        small = 3 * (_noise(6, 2, 5000) + torch.tensor([[0.0], [40.0]], device="cpu"))
        held = None if ends is None else ends.to(x.device)
        return _compared(
            lambda given, *seed: levels.levelled(given, held, *seed),
            lambda given: stated_levels(given, ends, False),
            *(x, small, bool(gradient)),
        )

    def trial() -> list[tuple[Tensor, Tensor, float]]:
        return [case(None), case(torch.tensor([[5000], [4500]], device="cpu"))]

    if not levels.suits(x, is_linked):
        return None
    key = x.dtype, bool(gradient)
    require_agreement(x, ("levels", *key), building()(lambda: levels.source(*key)), trial)
    return levels.levelled(x, lengths, *gradient)


def elementwise(first: Tensor, statement: Any, *others: Tensor | float) -> list[Tensor]:
    kinds = tuple(isinstance(each, Tensor) for each in (first, *others))

    def trial() -> list[tuple[Tensor, Tensor, float]]:
        # Noise is no sound operand for every statement, so the verdict is on the typical element.
        given: Any = [
            _noise(k, 3, 200) if kinds[k] else each for k, each in enumerate((first, *others))
        ]
        start, *rest = (each.to(first) if isinstance(each, Tensor) else each for each in given)
        pairs = zip(elements.elementwise(start, statement, *rest), statement(*given), strict=True)
        errors = [((a.cpu() * 1.0 - b * 1.0).abs() / ((b * 1.0).abs() + 1)) for a, b in pairs]
        worst = torch.stack([each.double().quantile(0.9) for each in errors]).max()
        return [(worst, torch.zeros_like(worst), _SLACK[first.dtype])]

    text = building()(lambda: elements.source(statement, kinds, first.dtype))
    require_agreement(first, (statement.__qualname__, kinds, first.dtype), text, trial)
    return elements.elementwise(first, statement, *others)


def cheapest_paths(cost: Tensor, *arguments: Any) -> None:
    def trial() -> list[tuple[Tensor, Tensor, float]]:
        small, rows = 3 * _noise(3, 2, 4, 70).float(), torch.arange(70, device="cpu")
        least = small[:, 0]
        for frame in small.unbind(1)[1:]:
            least = frame + (least[:, None] + 0.1 * (rows[:, None] - rows) ** 2).amin(-1)
        paths = torch.zeros(2, 4, dtype=torch.int64, device=cost.device)
        ones = torch.ones(2, device=cost.device)
        path.cheapest_paths(small.to(cost.device), 0.1 * ones, 0.0, ones, paths)
        found = paths.cpu().clamp(0, 69)
        total = small.gather(2, found[..., None]).sum((1, 2)) + 0.1 * found.diff().square().sum(1)
        return [(total, least.amin(1), 1e-3)]

    require_agreement(cost, "ridges", str, trial)
    path.cheapest_paths(cost, *arguments)
