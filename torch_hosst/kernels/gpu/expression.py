"""The operations of a statement as Triton source."""

from collections.abc import Sequence
from typing import Any

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
FORMS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in _SIGNS.items()},
    **{op: f"tl.{op}({{0}})" for op in ("abs", "floor", "exp", "log")},
    "and": "{0} & {1}",
    "neg": "-{0}",
    "invert": "{0} == 0",
    "reciprocal": "1.0 / {0}",
    "floordiv": "({0}.to(tl.int32) // {1}).to(real)",
    # The second term puts back what the sum rounded away.
    "log1p": "tl.log({0} + 1) + ({0} - ({0} + 1 - 1)) * tl.maximum(1 - {0}, 0)",
    "rsqrt": "1.0 / tl.sqrt({0})",
    "clamp": "tl.minimum(tl.maximum({0}, {1}), {2})",
    "where": "tl.where({1}, {0}, {2})",
    "detach": "{0}",
    "unit_gain": "tl.exp2(-tl.floor(tl.log2(tl.maximum(tl.where({0} > 0, {0}, 1), 1e-30))))",
}


def constant(number: float) -> str:
    """In the precision that the kernel names `real`. A bare literal would be a float32."""
    return f'tl.full((), float("{number!r}"), real)'


def _printed(op: str) -> Any:
    def method(*operands: Any) -> "Expression":
        terms = (constant(each) if isinstance(each, float) else each for each in operands)
        return Expression(f"({FORMS[op].format(*terms)})")

    return method


class Expression(str):
    """Text on which a short statement can be run, such as `Taps.weight`."""

    __add__, __sub__, __mul__, __neg__ = map(_printed, ("add", "sub", "mul", "neg"))
    exp, reciprocal, __floordiv__ = map(_printed, ("exp", "reciprocal", "floordiv"))
    floor, clamp, detach = map(_printed, ("floor", "clamp", "detach"))


class Lines:
    """Straight-line source in which each distinct expression is named once."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[str, list[str]] = {}

    def let_several(self, expression: str, count: int) -> list[str]:
        if expression not in self._names:
            self._names[expression] = [f"v{len(self._names)}_{k}" for k in range(count)]
            self.define(self._names[expression], expression)
        return self._names[expression]

    def define(self, names: Sequence[str], expression: str) -> None:
        self.lines.append(f"{', '.join(names)} = {expression}")

    def let(self, expression: str) -> str:
        return self.let_several(expression, 1)[0]

    def constant(self, number: float) -> str:
        return self.let(constant(number))

    def number(self, name: str) -> str:
        """An argument that came as its bits; see `launching.bits`."""
        return self.let(f"{name}_bits.to(whole).to(real, bitcast=True)")
