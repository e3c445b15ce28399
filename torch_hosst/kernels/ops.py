"""The fused kernels as torch operators, with every autograd protocol.

The compiler sees two opaque operators. `torch.func` and forward mode reach them through
`autograd.Function`s, which they need. First derivatives are fused and keep only the
input; second derivatives and forward mode go through plain torch.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._decomp import register_decomposition

from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.onnx import SmallTerms
from torch_hosst.functional.statement.planes import (
    Spec,
    in_forward_mode,
    is_per_item,
    spec_from_key,
    with_padding,
)
from torch_hosst.kernels import backends, plain

_library = torch.library.Library("torch_hosst", "DEF")
# Exported programs store these names. `unit` is the `bins_per_radian` of `compute_planes`.
_SHARED = "Tensor signal, Tensor windows, Tensor unit, Tensor nodes, str spec, str backend"
_library.define(f"planes({_SHARED}) -> Tensor")
_library.define(
    f"planes_backward(Tensor gradient, {_SHARED}, bool by_windows) -> (Tensor, Tensor, Tensor)"
)


@functools.lru_cache(maxsize=256)
def _shapes(key: str) -> tuple[int, tuple[int, ...], tuple[tuple[int, ...], ...]]:
    """The fewest samples, the signal's possible parts, and the shapes of the other tensors."""
    spec = spec_from_key(key)
    if spec.stored:
        width = 2 * len(spec.axis.bins) * spec.stored
        parts = (width,) if spec.layout.size <= spec.stored and not spec.pads else ()
        return 1, parts, ((spec.layout.size, 1), (), (spec.rows.count + 2,))
    others = ((spec.layout.size, spec.axis.window_size), (), (spec.rows.count + 2,))
    fewest = max(1, spec.framing.n_fft - 2 * spec.margin)
    return fewest, (1,) if spec.framing.onesided else (1, 2), others


def _check(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> None:
    """The kernels index by the spec without bounds checks, so the tensors must match it."""
    fewest, parts, shapes = _shapes(spec.key)
    if is_per_item(windows, nodes):
        items, rows = signal.shape[: windows.ndim == 3], signal.shape[: nodes.ndim == 2]
        shapes = ((*items, *shapes[0]), items, (*rows, *shapes[2]))
    if (
        signal.ndim != 3
        or signal.shape[1] < fewest
        or signal.shape[2] not in parts
        or (windows.shape, bins_per_radian.shape, nodes.shape) != shapes
        or not signal.dtype == windows.dtype == bins_per_radian.dtype == nodes.dtype
        or not signal.device == windows.device == bins_per_radian.device == nodes.device
        or (spec.pads and not _can_pad(spec.framing, signal.device))
    ):
        raise ValueError("the tensors given to torch_hosst::planes do not match its spec")


def _can_pad(framing: Framing, device: torch.device) -> bool:
    """Whether a back end can take the signal without its padding, which saves a copy."""
    repeats = framing.pad_mode != "predict" and not framing.zeros
    return device.type == "cpu" and (framing.pad_mode == "constant" or repeats)


def pad_or_defer(
    x: Tensor, lengths: Tensor | None, spec: Spec, backend: str
) -> tuple[Tensor, Spec]:
    """Pad `(..., time)`, or ask the kernels in the spec to read beyond its ends themselves."""
    if (
        not torch.compiler.is_compiling()
        and (lengths is None or spec.framing.pad_mode == "constant")
        and backends.choose(backend, x.device) == "numba"
        and _can_pad(spec.framing, x.device)
    ):
        x = x if lengths is None else run_without_gradient(mask_padding, backend, x, lengths)
        return x, with_padding(spec.key, True)
    return spec.framing.pad(x, lengths), spec


def _planes(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, key: str, backend: str
) -> Tensor:
    arguments = (signal, windows, bins_per_radian, nodes, spec_from_key(key))
    _check(*arguments)
    return backends.call(backend, "forward", *arguments)


def _planes_backward(gradient: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *tensors, key, backend, by_windows = rest
    arguments: tuple[Any, ...] = (*tensors, spec_from_key(key))
    _check(*arguments)
    if gradient.shape != _planes_shape(tensors[0], key):
        raise ValueError("the gradient given to torch_hosst::planes_backward has the wrong shape")
    return backends.call(backend, "backward", gradient, *arguments, by_windows)


def _planes_shape(signal: Tensor, key: str) -> tuple[int, int, int]:
    spec = spec_from_key(key)
    return signal.shape[0], spec.frames_in(signal.shape[1]), spec.columns


_library.impl("planes", _planes, "CompositeExplicitAutograd")
_library.impl("planes_backward", _planes_backward, "CompositeExplicitAutograd")


# Among the meta kernels too, or fake tensors would take the decomposition below for their shapes.
@register_decomposition(torch.ops.torch_hosst.planes.default, type="meta")
@torch.library.register_fake("torch_hosst::planes", lib=_library)
def _(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, key: str, _: str
) -> Tensor:
    return signal.new_empty(_planes_shape(signal, key))


@torch.library.register_fake("torch_hosst::planes_backward", lib=_library)
def _(gradient: Tensor, signal: Tensor, windows: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return (
        signal.new_empty(signal.shape),
        windows.new_empty(windows.shape),
        rest[0].new_empty(rest[0].shape),
    )


def _push_forward(
    function: Callable[..., Any], points: Sequence[Tensor], tangents: Sequence[Tensor | None]
) -> Any:
    """A jvp as two vjps, which unlike `torch.func.jvp` may run inside forward mode."""
    out, pull = torch.func.vjp(function, *points)[:2]
    zeros = torch.zeros_like(out) if isinstance(out, Tensor) else tuple(map(torch.zeros_like, out))
    pairs = zip(points, tangents, strict=True)
    filled = tuple(torch.zeros_like(point) if t is None else t for point, t in pairs)
    return torch.func.vjp(pull, zeros)[1](filled)[0]


def _map(
    function: Callable[..., Any],
    size: int,
    dims: Sequence[int | None],
    inputs: Sequence[Any],
    batched: int,
) -> tuple[Tensor, ...]:
    """Apply under vmap. The first `batched` inputs can take the new axis into their batch."""
    moved = [
        value if dim is None else value.movedim(dim, 0)
        for value, dim in zip(inputs, dims, strict=True)
    ]
    is_shared = batched and all(dim is None for dim in dims[batched:])
    if is_shared and not is_per_item(inputs[batched], inputs[batched + 2]):
        merged = [value.expand(size, *value.shape[-3:]).flatten(0, 1) for value in moved[:batched]]
        first, *others = function(*merged, *moved[batched:])
        return torch.unflatten(first, 0, (size, -1)), *(t.expand(size, *t.shape) for t in others)
    results = [
        function(*(v if dim is None else v[k] for v, dim in zip(moved, dims, strict=True)))
        for k in range(size)
    ]
    return tuple(torch.stack(column) for column in zip(*results, strict=True))


@register_decomposition(torch.ops.torch_hosst.planes.default)
def _(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, key: str, _: str) -> Any:
    """For an exported program on its way to ONNX, which has no such operator."""
    if not torch.onnx.is_in_onnx_export():
        return NotImplemented
    with SmallTerms():
        return plain.forward(signal, windows, unit, nodes, spec_from_key(key))


class _Planes(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return torch.ops.torch_hosst.planes(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.save_for_forward(*inputs[:4])
        ctx.settings = inputs[4:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        by_windows = ctx.needs_input_grad[1] or ctx.needs_input_grad[2]
        first, *others = _Backward.apply(*gradients, *ctx.saved_tensors, *ctx.settings, by_windows)
        return first, *(others if by_windows else (None, None)), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        *points, nodes = ctx.saved_tensors
        spec = spec_from_key(ctx.settings[0])
        return _push_forward(
            lambda x, w, u: plain.forward(x, w, u, nodes, spec), points, tangents[:3]
        )

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _map(lambda *a: (_Planes.apply(*a),), info.batch_size, dims, inputs, 1)[0], 0


class _Backward(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        return torch.ops.torch_hosst.planes_backward(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:5])
        ctx.save_for_forward(*inputs[:5])
        ctx.spec, ctx.by_windows = spec_from_key(inputs[5]), inputs[7]

    @staticmethod
    def _in_plain_torch(ctx: Any) -> tuple[Callable[..., Any], list[Tensor]]:
        *points, nodes = ctx.saved_tensors
        return lambda g, x, w, u: plain.backward(
            g, x, w, u, nodes, ctx.spec, ctx.by_windows
        ), points

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        function, points = _Backward._in_plain_torch(ctx)
        return *torch.func.vjp(function, *points)[1](gradients), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        return _push_forward(*_Backward._in_plain_torch(ctx), tangents[:4])

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, tuple[int, ...]]:
        # The windows' gradient is a sum over the batch, so merged items could not be told apart.
        batched = 0 if inputs[7] else 2
        return _map(_Backward.apply, info.batch_size, dims, inputs, batched), (0, 0, 0)


for _name, _function in (("planes", _Planes), ("planes_backward", _Backward)):
    _rules: dict[str, Any] = {"setup_context": _function.setup_context, "lib": _library}
    torch.library.register_autograd(f"torch_hosst::{_name}", _function.backward, **_rules)


# torch has no public way to ask. If this one goes, "yes" is slower but still right.
_in_torch_func = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)


def is_plain_autograd() -> bool:
    """Whether this is eager mode, outside `torch.func` and forward mode."""
    return not (torch.compiler.is_compiling() or in_forward_mode() or _in_torch_func())


# A mode or a tracer must see the operator. If torch cannot tell, assume one, which is only slower.
_dispatch_modes = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_is_batched = torch._C._functorch.is_legacy_batchedtensor  # as under `is_grads_batched`
_BEFORE_DISPATCH = torch._C.DispatchKey.PreDispatch  # where `make_fx` may listen


def _are_bare(*tensors: Tensor) -> bool:
    """Whether in eager mode nothing would record or intercept an operation on them."""
    records = torch.is_grad_enabled()
    for each in tensors:
        if type(each) is not Tensor or (records and each.requires_grad) or _is_batched(each):
            return False
    is_heard = torch._C._dispatch_tls_is_dispatch_key_included(_BEFORE_DISPATCH)
    return not (_dispatch_modes() or is_heard or torch.jit.is_tracing())


def can_look(x: Tensor) -> bool:
    """Whether to branch on its values costs no wait for a device, and misleads no tracer."""
    return is_plain_autograd() and x.is_cpu and _are_bare(x.detach())


def is_open_to_kernels(*arguments: Any) -> bool:
    """Whether a kernel may take them with torch none the wiser."""
    return is_plain_autograd() and arguments[0].numel() > 0 and _are_bare(*_tensors(arguments))


def run_without_gradient(plain: Callable[..., Any], backend: str, *arguments: Any) -> Any:
    """`plain`; or where no derivative is wanted, the one that a back end's `KERNELS` gives."""
    if is_open_to_kernels(*arguments):
        name, is_cpu = backends.choose(backend, arguments[0].device), arguments[0].is_cpu
        if name == "triton" or (name == "numba" and is_cpu):
            out = backends.fused(backend, plain, *arguments)
            return plain(*arguments) if out is None else out
    return plain(*arguments)


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for each in values:
        if isinstance(each, Tensor):
            yield each
        elif isinstance(each, tuple | list):
            yield from _tensors(each)


def run_planes(
    signal: Tensor,
    windows: Tensor,
    bins_per_radian: Tensor,
    nodes: Tensor,
    spec: Spec,
    backend: str,
) -> Tensor:
    """`compute_planes` on the chosen back end."""
    tensors = signal, windows, bins_per_radian, nodes
    if (name := backends.choose(backend, signal.device)) == "torch":
        return plain.forward(*tensors, spec)
    # Skip the dispatcher and the autograd Function if possible: each adds 20% to a short clip.
    is_plain = is_plain_autograd()
    if is_plain and name == "numba" and signal.is_cpu and _are_bare(*tensors):
        _check(*tensors, spec)
        out = backends.fused(backend, "forward", *tensors, spec)
        return plain.forward(*tensors, spec) if out is None else out
    if is_plain or torch.compiler.is_compiling():
        return torch.ops.torch_hosst.planes.default(*tensors, spec.key, backend)
    return _Planes.apply(*tensors, spec.key, backend)
