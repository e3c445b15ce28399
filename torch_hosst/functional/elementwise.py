"""Arithmetic that treats every element alike, as one step that a kernel can take over."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

Statement = Callable[..., Sequence[Any]]


def elementwise(first: Tensor, statement: Statement, *others: Tensor | float) -> Sequence[Tensor]:
    """`statement(first, *others)`, which is written for operands; see `statement.context`.

    The others broadcast to the shape of `first`. The statement must be a function at the top of a
    module in this folder, or compiled code could not tell when it has changed.
    """
    return statement(first, *others)
