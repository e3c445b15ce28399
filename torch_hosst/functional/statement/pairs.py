"""Complex arithmetic on pairs of reals, for where there is no complex type: kernels and ONNX."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch


def is_exporting() -> bool:
    """Under `torch.compile`, torch 2.8's own test says yes as well."""
    return torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()


class Complex:
    """Each part is a number, or anything with a real tensor's methods."""

    def __init__(self, real: Any, imag: Any = 0.0) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Any) -> Complex:
        other = other if isinstance(other, Complex) else Complex(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> Complex:
        other = other if isinstance(other, Complex) else Complex(other)
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: float) -> Complex:
        return Complex(other) - self

    def __mul__(self, other: Any) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    __radd__, __rmul__ = __add__, __mul__

    def conj(self) -> Complex:
        return Complex(self.real, -self.imag)

    def times_i(self) -> Complex:
        return Complex(-self.imag, self.real)

    def reciprocal(self) -> Complex:
        size = self.real * self.real + self.imag * self.imag
        return self.conj() * (1 / size if isinstance(size, float) else size.reciprocal())

    def map(self, function: Callable[[Any], Any]) -> Complex:
        """Apply `function` to each part that is not a plain number."""
        parts = (self.real, self.imag)
        return Complex(*(p if isinstance(p, int | float) else function(p) for p in parts))

    def detach(self) -> Complex:
        return self.map(lambda part: part.detach())

    def where(self, condition: Any, other: Any = 0.0) -> Complex:
        """This where `condition` holds, and `other`, a `Complex` or a real number, elsewhere."""
        if not isinstance(other, Complex):
            if other == 0:
                return self.map(lambda part: part.where(condition, 0.0))
            other = Complex(other)
        return Complex(
            self.real.where(condition, other.real), self.imag.where(condition, other.imag)
        )


def times_i(value: Any) -> Any:
    """Without Python's `1j`, which is in double precision and so is refused by MPS."""
    return value.times_i() if isinstance(value, Complex) else torch.complex(-value.imag, value.real)


def as_complex(real: Any, like: Any) -> Any:
    """A real operand, in the form that the complex one `like` has."""
    return Complex(real) if isinstance(like, Complex) else real.to(like.dtype)
