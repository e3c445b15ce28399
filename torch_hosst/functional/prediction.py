"""Continuing a signal past its ends by linear prediction."""

import contextlib

import torch
from torch import Tensor

LONGEST_CONTEXT = 6144  # samples
_HIGHEST_ORDER = 512
_CONTEXT_TO_ORDER = 5
_FADING = 3.0  # The oldest sample of the context counts exp(-_FADING) times as much as the newest.
_RIDGE = 1e-5
_LARGE_MATRIX = 64
_HEADROOM = 2.0  # A prediction stays within this many times the context's peak.


def predicted_ends(x: Tensor, lengths: Tensor, context: int, count: int) -> tuple[Tensor, Tensor]:
    """The `count` samples before and after each item, from its first and last `context` samples.

    `x` is `(..., time)`, and `lengths`, `(..., 1)`, says where each item ends.
    """
    steps = torch.arange(context, device=x.device)
    lengths = lengths.expand(*x.shape[:-1], 1)
    last = x.gather(-1, (lengths - context + steps).clamp(min=0))
    first = x.gather(-1, torch.minimum(context - 1 - steps, lengths - 1))
    exact = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
    with torch.autocast(x.device.type, enabled=False) if exact else contextlib.nullcontext():
        before, after = _predict(torch.stack([first, last]), steps >= context - lengths, count)
    return before.flip(-1), after


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    """After `torch.set_num_threads`, MKL's batched LU of large matrices can fail or hang."""
    is_eager = matrices.is_cpu and not torch.compiler.is_compiling()
    if not is_eager or matrices.shape[-1] < _LARGE_MATRIX or not matrices.numel():
        return torch.linalg.solve_ex(matrices, right)[0]
    pairs = zip(matrices.flatten(0, -3), right.flatten(0, -3), strict=True)
    return torch.stack([torch.linalg.solve_ex(*pair)[0] for pair in pairs]).view(right.shape)


def _predict(past: Tensor, known: Tensor, count: int) -> Tensor:
    """Fit one recursion to `past` and its time reversal, which keeps it near to stable; run it."""
    size = past.shape[-1]
    order = max(1, min(size // _CONTEXT_TO_ORDER, _HIGHEST_ORDER))
    # A bad sample must show in the frames that hold it, and not spread through the padding.
    past = torch.where(known & past.isfinite(), past, 0)
    scale = past.abs().amax(-1, keepdim=True).clamp(min=1e-30).detach()
    past = past * scale.reciprocal()
    age = torch.arange(size - 1, -1, -1, dtype=past.real.dtype, device=past.device) / size
    weights = torch.exp(-_FADING * age) * known
    mean = (past * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    past = torch.where(known, past - mean, 0)

    rows = past.unfold(-1, order + 1, 1) * weights[..., : size - order, None].sqrt()
    gram = rows.mH @ rows
    gram = gram + gram.flip(-2, -1).conj()
    level = gram.real.diagonal(0, -2, -1).mean(-1)[..., None, None]
    identity = torch.eye(order, dtype=age.dtype, device=past.device)
    gram = gram / (level + 1e-14)
    taps = _solve(gram[..., :-1, :-1] + _RIDGE * identity, gram[..., :-1, -1:])

    # The recursion for `order` samples at once: next = older @ last + newer @ next.
    lags = torch.arange(order, device=past.device)
    circulant = taps[..., (lags - lags[:, None]) % order, 0]
    older, newer = circulant.triu(), circulant.tril(-1)
    advance = torch.linalg.solve_triangular(identity - newer, older, upper=False)
    limit = _HEADROOM * past.abs().amax(-1, keepdim=True) + 1e-7
    block, blocks = past[..., -order:], []
    for _ in range(count // order + 1):
        block = (advance @ block[..., None])[..., 0]
        block = torch.where(block.isfinite(), block, 0)
        block = block / (block.abs() / limit).clamp(min=1)
        blocks.append(block)
    return (torch.cat(blocks, -1)[..., :count] + mean) * scale
