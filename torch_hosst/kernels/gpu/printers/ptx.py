"""What Triton has no words for, printed as PTX: above all a slab of shared memory.

The interpreter has no PTX. There the slab lies in `kept`, which the programs use one after another.
"""

import os
from collections.abc import Sequence

MOST_NUMBERS = 48 * 1024 // 4  # that a kernel may declare on any NVIDIA card
_NAMES = {2: "two", 4: "four"}


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _ptx(code: str, kinds: str, arguments: Sequence[str], results: str, pure: bool = False) -> str:
    given = ", ".join(arguments)
    return f'tl.inline_asm_elementwise("{code}", "{kinds}", [{given}], {results}, {pure}, 1)'


def _registers(first: int, count: int) -> str:
    return "{" + ", ".join(f"${first + k}" for k in range(count)) + "}"


def reserve(numbers: int, before: int) -> str:
    """The address of a part of the slab, which follows so many numbers in other parts."""
    if is_interpreted():
        return f"kept + {before}"
    code = f"{{ .shared .align 16 .f32 slab{before}[{numbers}]; mov.u32 $0, slab{before}; }}"
    return _ptx(code, "=r,r", ["thread"], "tl.int32")


def address(start: str, numbers: str) -> str:
    return f"{start} + {1 if is_interpreted() else 4} * ({numbers})"


def read(at: str, offset: int, width: int) -> str:
    """Two or four numbers, which lie `offset` numbers beyond an address."""
    if is_interpreted():
        return f"load_{_NAMES[width]}({at} + {offset})"
    code = f"ld.shared.v{width}.f32 {_registers(0, width)}, [${width} + {4 * offset}];"
    return _ptx(code, "=f," * width + "r", [at], f"({'tl.float32, ' * width})")


def write(at: str, offset: int, values: Sequence[str], mask: str) -> str:
    if is_interpreted():
        return f"store_{_NAMES[len(values)]}({at} + {offset}, {', '.join(values)}, {mask})"
    store = f"st.shared.v{len(values)}.f32 [$1 + {4 * offset}], {_registers(3, len(values))};"
    code = f"{{ .reg .pred p; setp.ne.b32 p, $2, 0; @p {store} }}"
    arguments = [at, f"({mask}).to(tl.int32)", *values]
    return _ptx(code, "=r,r,r" + ",f" * len(values), arguments, "tl.int32")


def reciprocal(x: str) -> str:
    """One instruction in place of six, since no statement keeps a subnormal number's reciprocal."""
    return _ptx("rcp.approx.ftz.f32 $0, $1;", "=f,f", [x], "tl.float32", pure=True)
