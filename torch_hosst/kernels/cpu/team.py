"""Start OpenMP's threads on compiled code, with no Python in them.

Passing the GIL from thread to thread would take a third as long as all the work on a short clip.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic  # Its annotations count the typing context as an argument.

_BYTES, _UNSIGNED = ir.IntType(8).as_pointer(), ir.IntType(32)
_MEMBER = ir.FunctionType(ir.VoidType(), [_BYTES])
_START = ir.FunctionType(ir.VoidType(), [_MEMBER.as_pointer(), _BYTES, _UNSIGNED, _UNSIGNED])


def _borrowed(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
    """With arrays that have no owner, so that threads do not contend over counts of references."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(kind, types.NamedTuple):
        pairs = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *p) for p in pairs])
    return value


@intrinsic
def _start(_: Any, *kinds: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, _: Any, packed: Any) -> Any:
        start, threads, member, arguments = cgutils.unpack_tuple(builder, packed[0])
        member = builder.inttoptr(member, _MEMBER.as_pointer())
        arguments = _borrowed(context, builder, kinds[3], arguments)
        pointer = builder.bitcast(cgutils.alloca_once_value(builder, arguments), _BYTES)
        with builder.if_else(cgutils.is_null(builder, start)) as (alone, together):
            with alone:
                builder.call(member, [pointer])
            with together:
                team = [member, pointer, builder.trunc(threads, _UNSIGNED), _UNSIGNED(0)]
                builder.call(builder.inttoptr(start, _START.as_pointer()), team)
        return context.get_dummy_value()

    return types.void(types.StarArgTuple.from_types(kinds)), generate


def launch(start: int, threads: int, member: int, arguments: tuple[Any, ...]) -> None:
    """Run the code at `member` on each thread that `GOMP_parallel`, at `start`, gives; at 0, here.

    It receives a pointer to the arguments, among which there must be no truth value.
    """
    _start(start, threads, member, arguments)


@intrinsic
def claim(_: Any, counter: Any, amount: Any) -> Any:
    """Add to `counter[0]` in one indivisible step, and return what it held."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, values[1], "monotonic")

    return types.int64(counter, types.int64), generate


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """For `numba.carray`, which is quicker to compile than `reshape`."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate
