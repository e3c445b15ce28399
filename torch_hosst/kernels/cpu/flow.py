"""Loops, branches, variables and calls, for the language of `lanes`."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any

from llvmlite import ir

from torch_hosst.kernels.cpu.lanes import Memory, Value, on_stack


def as_long_as(builder: ir.IRBuilder, holds: Callable[[], Value]) -> Iterator[None]:
    """A loop at run time, whose body is traced once."""
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(holds().value, body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(end)


def loop(stop: Value, start: Value | int = 0, step: Value | int = 1) -> Iterator[Value]:
    """Likewise: `for i in loop(n)`."""
    index = Variable(start if isinstance(start, Value) else stop.constant(start))
    for _ in as_long_as(stop.builder, lambda: index.get() < stop):
        yield (now := index.get())
        index.set(
            Value(
                stop.builder,
                stop.builder.add(
                    now.value,
                    (step if isinstance(step, Value) else now.constant(step)).value,
                    flags=["nsw"],
                ),
            )
        )


def when(condition: Value) -> AbstractContextManager[Any]:
    """A branch at run time, on a scalar."""
    return condition.builder.if_then(condition.value)


class Variable:
    """A value that `loop` and `when` bodies can change."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        self._slot = on_stack(initial.builder, initial.value.type)
        self.set(initial)

    def get(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    def set(self, value: Value) -> None:
        self._builder.store(value.value, self._slot)


def subroutine(emit: Callable[..., None]) -> Callable[..., None]:
    """Emit it once, and call it from each place. Arguments that are not symbolic make variants."""

    @wraps(emit)
    def call(*operands: Any) -> None:
        symbols = [each for each in operands if isinstance(each, Value | Memory)]
        values = [each.value if isinstance(each, Value) else each.pointer for each in symbols]
        fixed = [each for each in operands if not isinstance(each, Value | Memory)]
        module, name = symbols[0].builder.module, "_".join([emit.__name__, *map(str, fixed)])
        if name not in module.globals:
            function = ir.Function(
                module, ir.FunctionType(ir.VoidType(), [each.type for each in values]), name
            )
            function.linkage = "internal"
            function.attributes.add("noinline")
            inner, given = ir.IRBuilder(function.append_basic_block()), iter(function.args)

            def inside(operand: Any) -> Any:
                if isinstance(operand, Memory):
                    return Memory(inner, next(given), operand.element)
                return Value(inner, next(given)) if isinstance(operand, Value) else operand

            emit(*map(inside, operands))
            inner.ret_void()
        symbols[0].builder.call(module.globals[name], values)

    return call


def call_address(address: Value, *arrays: Memory) -> None:
    """Call compiled code that takes one pointer for each array."""
    pointers = [array.pointer for array in arrays]
    kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    address.builder.call(address.builder.inttoptr(address.value, kind.as_pointer()), pointers)
