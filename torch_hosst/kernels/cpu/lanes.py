"""Explicit SIMD, as a small language that writes LLVM's instructions.

Code in it runs once, when a kernel is compiled. It receives symbolic operands, and each operation
on them appends one instruction. Python loops therefore unroll, `loop` and `when` make control flow
for run time, and a vector holds the same quantity of several frames.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partialmethod
from typing import Any

from llvmlite import ir

from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.kernels.machine import processor

VECTOR_BYTES = 64 if "+avx512f" in processor()[1].split(",") else 32
CACHE_LINE = 64
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
WHOLE = _INT64
_FUSE = ("contract",)  # Allows fused multiply-add. Full fast-math would break the NaN guards.


def real_type(itemsize: int) -> ir.Type:
    return ir.FloatType() if itemsize == 4 else ir.DoubleType()


def _declared(module: ir.Module, kind: ir.FunctionType, name: str) -> ir.Function:
    return module.globals.get(name) or ir.Function(module, kind, name)


def on_stack(builder: ir.IRBuilder, kind: ir.Type, count: int = 1) -> ir.Value:
    """Set aside once, at the start of the function."""
    with builder.goto_entry_block():
        return builder.alloca(kind, count)


def _is(operand: object, constant: float) -> bool:
    return isinstance(operand, int | float) and operand == constant


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _whole(bits: int, lanes: int) -> ir.Type:
    return ir.VectorType(ir.IntType(bits), lanes)


def _indices(indices: Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INT32, len(indices)), list(indices))


class Value:
    """A number, a truth value or a vector of them. Methods are named as on `torch.Tensor`."""

    requires_grad = False

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.is_float = not isinstance(_element(value.type), ir.IntType)

    def _new(self, value: ir.Value) -> Value:
        return Value(self.builder, value)

    def _as(self, kind: ir.Type, operand: Value | float) -> ir.Value:
        if not isinstance(operand, Value):
            return ir.Constant(kind, int(operand) if _is_integer(kind) else float(operand))
        if operand.value.type == kind:
            return operand.value
        single = self.builder.insert_element(kind(ir.Undefined), operand.value, _INT32(0))
        return self.builder.shuffle_vector(single, single, _indices([0] * kind.count))

    def constant(self, number: float) -> Value:
        """Of this value's type."""
        return self._new(self._as(self.value.type, number))

    def _matched(self, other: Value | float) -> tuple[ir.Value, ir.Value]:
        wide = isinstance(other, Value) and isinstance(other.value.type, ir.VectorType)
        kind = other.value.type if isinstance(other, Value) and wide else self.value.type
        return self._as(kind, self), self._as(kind, other)

    def _arithmetic(self, name: str, other: Value | float, swap: bool = False) -> Value:
        left, right = self._matched(other)
        if swap:
            left, right = right, left
        if self.is_float:
            return self._new(getattr(self.builder, "f" + name)(left, right, flags=_FUSE))
        return self._new(getattr(self.builder, name)(left, right))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        return self if _is(other, 0) else self._arithmetic("add", other)

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._arithmetic("sub", other)

    def __rsub__(self, other: float) -> Value:
        return -self if other == 0 else self._arithmetic("sub", other, swap=True)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        if _is(other, 0):
            return 0.0
        if _is(other, 1) or _is(other, -1):
            return self if other == 1 else -self
        return self._arithmetic("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return self._new((self.builder.fneg if self.is_float else self.builder.neg)(self.value))

    def _compare(self, operator: str, other: Value | float) -> Value:
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_signed
        return self._new(compare(operator, *self._matched(other)))

    __lt__, __le__ = partialmethod(_compare, "<"), partialmethod(_compare, "<=")
    __gt__, __ge__ = partialmethod(_compare, ">"), partialmethod(_compare, ">=")
    eq = partialmethod(_compare, "==")

    def __and__(self, other: Value | int) -> Value:
        return self._new(self.builder.and_(*self._matched(other)))

    def __or__(self, other: Value) -> Value:
        return self._new(self.builder.or_(*self._matched(other)))

    def __floordiv__(self, other: Value) -> Value:
        """Of integers that are not negative."""
        return self._new(self.builder.udiv(*self._matched(other)))

    def divided(self, other: Value) -> tuple[Value, Value]:
        """The same, and the remainder."""
        return (quotient := self // other), self - quotient * other

    def halved(self) -> Value:
        """An integer, rounded down."""
        return self._new(self.builder.ashr(*self._matched(1)))

    def __invert__(self) -> Value:
        return self._new(self.builder.not_(self.value))

    def where(self, condition: Value, other: Value | float) -> Value:
        left, right = self._matched(other)
        if isinstance(condition.value.type, ir.VectorType):
            kind = ir.VectorType(_element(left.type), condition.value.type.count)
            left, right = self._as(kind, self._new(left)), self._as(kind, self._new(right))
        return self._new(self.builder.select(condition.value, left, right))

    def clamp(self, low: Value | float, high: Value | float) -> Value:
        """Unlike torch's, this turns NaN into `low`, so the result is always safe as an index."""
        raised = self.where(self > low, low)
        return raised.where(raised < high, high)

    def _call(self, name: str) -> Value:
        kind = self.value.type
        prefix = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        function = _declared(
            self.builder.module,
            ir.FunctionType(kind, [kind]),
            f"llvm.{name}.{prefix}{_element(kind).intrinsic_name}",
        )
        return self._new(self.builder.call(function, [self.value]))

    abs, floor = partialmethod(_call, "fabs"), partialmethod(_call, "floor")
    exp = partialmethod(_call, "exp")

    def clamp_min(self, other: Value | float) -> Value:
        return self.where(self > other, other)

    def clamp_max(self, other: Value | float) -> Value:
        return self.where(self < other, other)

    def reciprocal(self) -> Value:
        return self._arithmetic("div", 1.0, swap=True)

    def __truediv__(self, other: Value | float) -> Value:
        return self._arithmetic("div", other)

    def __rtruediv__(self, other: float) -> Value:
        return self._arithmetic("div", other, swap=True)

    def detach(self) -> Value:
        return self

    def rsqrt(self) -> Value:
        return self._call("sqrt").reciprocal()

    def log(self) -> Value:
        """Of a vector of positive, normal numbers. LLVM's own would call libm for each lane."""
        builder, kind = self.builder, self.value.type
        bits, digits, terms = (32, 23, 5) if kind.element == ir.FloatType() else (64, 52, 11)
        whole = _whole(bits, kind.count)
        # 2^exponent times a number from sqrt(1/2) to sqrt(2), whose series converges quickly
        raw, low = (builder.bitcast(self._as(kind, v), whole) for v in (self, 0.5**0.5))
        exponent = builder.ashr(builder.sub(raw, low), whole(digits))
        rest = builder.bitcast(builder.sub(raw, builder.shl(exponent, whole(digits))), kind)
        ratio = (self._new(rest) - 1.0) * (self._new(rest) + 1.0).reciprocal()
        square, series = ratio * ratio, 0.0
        for k in range(terms - 1, -1, -1):
            series = square * series + 2 / (2 * k + 1)
        return ratio * series + self._new(builder.sitofp(exponent, kind)) * math.log(2)

    def log1p(self) -> Value:
        """The second term puts back what the sum rounded away, and carries a NaN through."""
        total = self + 1.0
        return total.log() + (self - (total - 1.0)) * (2.0 - total).clamp_min(0.0)

    def as_mask(self, like: Memory) -> Value:
        """Truth values as all bits set or none, which memory can hold."""
        return self._new(self.builder.sext(self.value, _whole(8 * like.itemsize, self.lanes)))

    def is_set(self) -> Value:
        """The inverse of `as_mask`, read back as reals."""
        bits = 32 if self.value.type.element == ir.FloatType() else 64
        return self._new(self.builder.bitcast(self.value, _whole(bits, self.lanes))) < 0

    def power_of_two(self) -> Value:
        return self._new(self.builder.shl(self.value.type(1), self.value))

    def to_index(self) -> Value:
        return self._new(self.builder.fptosi(self.value, _whole(32, self.lanes)))

    def to_real(self, like: Memory) -> Value:
        return self._new(self.builder.sitofp(self.value, like.element))

    @property
    def lanes(self) -> int:
        return int(self.value.type.count)

    def lane(self, index: int) -> Value:
        item = self.builder.extract_element(self.value, _INT32(index))
        return self._new(item if self.is_float else self.builder.sext(item, _INT64))

    def __iter__(self) -> Iterator[Value]:
        return map(self.lane, range(self.lanes))

    def folded(self, lanes: int) -> Value:
        """The sum of this vector's pieces of so many lanes."""
        total = self
        while total.lanes > lanes:
            half = total.lanes // 2
            total = total.pick(range(half)) + total.pick(range(half, 2 * half))
        return total

    def sum(self) -> Value:
        return self.folded(1).lane(0)

    def pick(self, indices: Sequence[int], other: Value | None = None) -> Value:
        """The chosen lanes of this vector followed by `other`."""
        second = (self if other is None else other).value
        return self._new(self.builder.shuffle_vector(self.value, second, _indices(indices)))


def _is_integer(kind: ir.Type) -> bool:
    return isinstance(_element(kind), ir.IntType)


def join(vectors: Sequence[Value]) -> Value:
    """A power of two of equal vectors, end to end."""
    while len(vectors) > 1:
        both = range(2 * vectors[0].lanes)
        vectors = [a.pick(both, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def index_vector(indices: Sequence[Value]) -> Value:
    builder = indices[0].builder
    vector = _whole(32, len(indices))(ir.Undefined)
    for lane, index in enumerate(indices):
        vector = builder.insert_element(vector, builder.trunc(index.value, _INT32), _INT32(lane))
    return Value(builder, vector)


def _block(element: ir.Type) -> int:
    """Numbers in 16 bytes, within which processors shuffle quickly."""
    return 4 if element == ir.FloatType() else 2


def _interleaved(group: Sequence[Value], block: int) -> Sequence[Value]:
    """Transpose each `block` of lanes by itself. LLVM does not find this way unaided."""
    size, lanes = len(group), group[0].lanes
    firsts = [at + k for at in range(0, lanes, block) for k in range(block // 2)]
    low = [index for first in firsts for index in (first, first + lanes)]
    halves = (low, [index + block // 2 for index in low])
    for _ in range(size.bit_length() - 1):
        pairs = zip(group[: size // 2], group[size // 2 :], strict=True)
        group = [a.pick(half, b) for a, b in pairs for half in halves]
    return group


def transpose(vectors: Sequence[Value]) -> list[Value]:
    """Turn k vectors of n lanes into n vectors of k lanes; k and n are powers of two."""
    count, lanes = len(vectors), vectors[0].lanes
    block = min(lanes, _block(_element(vectors[0].value.type)))
    size = min(count, block)
    groups = [_interleaved(vectors[k : k + size], block) for k in range(0, count, size)]
    rows = []
    for lane in range(lanes):
        which, offset = divmod(lane % block * size, block)
        start = lane - lane % block + offset
        rows.append(join([group[which].pick(range(start, start + size)) for group in groups]))
    return rows


def read_across(places: Sequence[Memory]) -> Sequence[Value]:
    """The 16 bytes at each place, as a few vectors with a place in each lane."""
    block = _block(places[0].element)
    pieces = [place.read(0, block) for place in places]
    return _interleaved([join(pieces[k::block]) for k in range(block)], block)


class Memory:
    """A flat array. Indexing reads and writes complex vectors: real lanes, then imaginary."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value, element: ir.Type) -> None:
        self.builder, self.pointer, self.element = builder, pointer, element
        self.itemsize = 4 if element == ir.FloatType() else 8
        self.lanes = VECTOR_BYTES // self.itemsize

    def _address(self, index: Value | int, kind: ir.Type) -> ir.Value:
        offset = index.value if isinstance(index, Value) else _INT64(int(index))
        return self.builder.bitcast(
            self.builder.gep(self.pointer, [offset], source_etype=self.element), kind.as_pointer()
        )

    def after(self, index: Value | int) -> Memory:
        return Memory(self.builder, self._address(index, self.element), self.element)

    def read(self, index: Value | int, count: int | None = None) -> Value:
        """The number at `index`, or the vector of `count` numbers that starts there."""
        kind = self.element if count is None else ir.VectorType(self.element, count)
        return Value(self.builder, self.builder.load(self._address(index, kind), align=4, typ=kind))

    def write(self, index: Value | int, value: Value) -> None:
        self.builder.store(value.value, self._address(index, value.value.type), align=4)

    def add(self, index: Value | int, value: Value) -> None:
        self.write(index, self.read(index, value.lanes) + value)

    def claim(self, index: int, amount: Value | int) -> Value:
        """Add to an integer in one indivisible step, and return what it held."""
        added = amount.value if isinstance(amount, Value) else _INT64(amount)
        return Value(
            self.builder,
            self.builder.atomic_rmw("add", self._address(index, _INT64), added, "monotonic"),
        )

    def pointed_to(self, index: int, element: ir.Type) -> Memory:
        """By the address that is held there as an integer."""
        return Memory(
            self.builder,
            self.builder.inttoptr(self.read(index).value, element.as_pointer()),
            element,
        )

    def where(self, condition: Value, other: Memory) -> Memory:
        return Memory(
            self.builder,
            self.builder.select(condition.value, self.pointer, other.pointer),
            self.element,
        )

    def indices(self) -> Iterator[Value]:
        """The lanes of a vector of indices that was written here, each loaded when it is wanted."""
        whole = Memory(self.builder, self._address(0, _INT32), _INT32)
        for lane in range(self.lanes):
            yield Value(self.builder, self.builder.sext(whole.read(lane).value, _INT64))

    def prefetch(self, index: Value) -> None:
        """Ask for a line in the second-level cache. Any address is safe."""
        address = self._address(index, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = _declared(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])

    def temporary(self, vectors: int) -> Memory:
        """Room on the stack for some vectors like these."""
        kind = ir.VectorType(self.element, self.lanes)
        room = on_stack(self.builder, kind, vectors)
        return Memory(self.builder, self.builder.bitcast(room, self.pointer.type), self.element)

    def table(self, numbers: Sequence[int]) -> Memory:
        """Constant integers, to be indexed at run time."""
        module, value = self.builder.module, ir.ArrayType(_INT64, len(numbers))(list(numbers))
        table = ir.GlobalVariable(module, value.type, module.get_unique_name("table"))
        table.linkage, table.global_constant, table.initializer = "internal", True, value
        return Memory(self.builder, self.builder.bitcast(table, _INT64.as_pointer()), _INT64)

    def gather(self, indices: Value) -> Value:
        return join([self.read(indices.lane(k), 1) for k in range(indices.lanes)])

    def splat(self, value: Value | float) -> Value:
        """`value` in every lane."""
        kind = ir.VectorType(self.element, self.lanes)
        zero = Value(self.builder, ir.Constant(kind, 0.0))
        return Value(self.builder, zero._as(kind, value))

    def factor(self, index: Value | int) -> Complex:
        """Entry `index` of a table of complex scalars."""
        return Complex(self.read(2 * index), self.read(2 * index + 1))

    def __getitem__(self, index: Value | int) -> Complex:
        start, lanes = index * (2 * self.lanes), self.lanes
        return Complex(self.read(start, lanes), self.read(start + lanes, lanes))

    def __setitem__(self, index: Value | int, value: Complex) -> None:
        start = index * (2 * self.lanes)
        self.write(start, self.splat(value.real))
        self.write(start + self.lanes, self.splat(value.imag))


class Table(Memory):
    """An array of `count` rows of `width` numbers."""

    def __init__(self, memory: Memory, count: Value, width: Value) -> None:
        super().__init__(memory.builder, memory.pointer, memory.element)
        self.count, self.width = count, width

    @property
    def size(self) -> Value:
        return self.count * self.width

    def row(self, index: Value | int) -> Memory:
        return self.after(self.width * index)

    def rows(self, first: Value, count: Value) -> Table:
        return Table(self.row(first), count, self.width)
