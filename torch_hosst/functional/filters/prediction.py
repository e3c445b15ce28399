"""Continuing a signal past its ends by linear prediction."""

import torch
from torch import Tensor

from torch_hosst.functional.devices import gathered, in_full

LONGEST_CONTEXT = 6144  # samples
_HIGHEST_ORDER = 512
_CONTEXT_TO_ORDER = 5
_FADING = 3.0  # The oldest sample of the context counts exp(-_FADING) times as much as the newest.
_RIDGE = 1e-5
_LARGE_MATRIX = 64
_RUNAWAY = 1e12  # times the headroom, which keeps an unstable recursion finite
_HEADROOM = 2.0  # A prediction stays within this many times the context's peak.


def predicted_ends(x: Tensor, lengths: Tensor, context: int, count: int) -> tuple[Tensor, Tensor]:
    """The `count` samples before and after each item, from its first and last `context` samples.

    `x` is `(..., time)`, and `lengths`, `(..., 1)`, says where each item ends.
    """
    steps = torch.arange(context, device=x.device)
    lengths = lengths.expand(*x.shape[:-1], 1)
    last = gathered(x, (lengths - context + steps).clamp(min=0))
    first = gathered(x, torch.minimum(context - 1 - steps, lengths - 1))
    before, after = continued(torch.stack([first, last]), steps >= context - lengths, count)
    return before.flip(-1), after


def continued(past: Tensor, known: Tensor, count: int, contexts: Tensor | None = None) -> Tensor:
    """The `count` samples after `past`. With `contexts`, `(items, 1)`, each item is taken as if it
    had only that many samples."""
    return in_full(lambda values: _predict(values, known, count, contexts), past)


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    """After `torch.set_num_threads`, MKL's batched LU of large matrices can fail or hang."""
    if not matrices.is_cpu or matrices.shape[-1] < _LARGE_MATRIX:
        return torch.linalg.solve_ex(matrices, right)[0]
    q, r = torch.linalg.qr(matrices)
    return torch.linalg.solve_triangular(r, q.mH @ right, upper=True)


def _normal_matrix(past: Tensor, weights: Tensor, order: int, contexts: Tensor | None) -> Tensor:
    """Of `past` and of its time reversal, over the mean of its diagonal."""
    if contexts is None:
        rows = past.unfold(-1, order + 1, 1) * weights[..., :-order, None].sqrt()
        gram = rows.mH @ rows
        gram = gram + gram.flip(-2, -1).conj()
        return gram / (gram.real.diagonal(0, -2, -1).mean(-1)[..., None, None] + 1e-14)
    # An item of a lower order fills the matrix's last rows and columns.
    orders = (contexts // _CONTEXT_TO_ORDER).clamp(1, order)
    oldest = torch.arange(past.shape[-1], device=past.device) - orders
    weights = weights.gather(-1, oldest.clamp(min=0)) * (oldest >= 0)
    rows = (
        torch.nn.functional.pad(past, (order, 0)).unfold(-1, order + 1, 1)
        * weights[..., None].sqrt()
    )
    gram, mirror = rows.mH @ rows, 2 * order - orders - torch.arange(order + 1, device=past.device)
    is_used, mirror = mirror <= order, mirror.clamp(max=order)
    flipped = gathered(gram, mirror[:, None].expand(gram.shape))
    flipped = gathered(flipped.mT, mirror[:, None].expand(gram.shape)).mT
    gram = (gram + flipped.conj()) * (is_used[:, None] & is_used[..., None])
    level = gram.real.diagonal(0, -2, -1).sum(-1, keepdim=True) / (orders + 1)
    return gram / (level[..., None] + 1e-14)


def _predict(past: Tensor, known: Tensor, count: int, contexts: Tensor | None) -> Tensor:
    """Fit one recursion to `past` and its time reversal, which keeps it near to stable; run it."""
    size = past.shape[-1]
    order = max(1, min(size // _CONTEXT_TO_ORDER, _HIGHEST_ORDER))
    # A bad sample must show in the frames that hold it, and not spread through the padding.
    past = torch.where(known & past.isfinite(), past, 0)
    scale = past.abs().amax(-1, keepdim=True).clamp(min=1e-30).detach()
    past = past * scale.reciprocal()
    age = torch.arange(size - 1, -1, -1, dtype=past.real.dtype, device=past.device)
    weights = torch.exp(-_FADING * (age / (size if contexts is None else contexts))) * known
    mean = (past * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    past = torch.where(known, past - mean, 0)

    gram = _normal_matrix(past, weights, order, contexts)
    identity = torch.eye(order, dtype=age.dtype, device=past.device)
    taps = _solve(gram[..., :-1, :-1] + _RIDGE * identity, gram[..., :-1, -1:])

    # The recursion for `order` samples at once: next = older @ last + newer @ next.
    lags = torch.arange(order, device=past.device)
    circulant = taps[..., (lags - lags[:, None]) % order, 0]
    older, newer = circulant.triu(), circulant.tril(-1)
    advance = torch.linalg.solve_triangular(identity - newer, older, upper=False)
    limit = _HEADROOM * past.abs().amax(-1, keepdim=True) + 1e-7
    # Items of different orders share the blocks, so for them a block's end must not be felt.
    inner = limit if contexts is None else limit * _RUNAWAY
    block, blocks = past[..., -order:], []
    for _ in range(count // order + 1):
        block = (advance @ block[..., None])[..., 0]
        block = torch.where(block.isfinite(), block, 0)
        block = block / (block.abs() / inner).clamp(min=1)
        blocks.append(block)
    ahead = torch.cat(blocks, -1)[..., :count]
    return (ahead / (ahead.abs() / limit).clamp(min=1) + mean) * scale
