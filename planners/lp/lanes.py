"""Arithmetic on several agents at once, one in each lane of a vector register. For kernels only.

numba does not vectorise such short loops by itself. A table of lanes is `(n, WIDTH)`, or `(n,)` for a single lane, and
one kernel compiles for either. A set of lanes is an integer, with a bit for each. No operation is fused or reordered,
so results are the same on every processor.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from mmdp_gym.arrays import Floats

WIDTH = 8
"""One AVX-512 register, or several narrower ones. It is also the bits in a byte, which holds a set of lanes."""

_CACHE_LINE = 64


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes({width})")


class _LanesModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.width))


extending.register_model(_Lanes)(_LanesModel)
_LANES_BY_RANK = {1: _Lanes(1), 2: _Lanes(WIDTH)}


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], extending.intrinsic(definition))


def new_table(rows: int, width: int) -> Floats:
    """A table of zeros, none of whose rows straddles two cache lines."""
    memory = np.zeros(rows * width + _CACHE_LINE)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    table = memory[start : start + rows * width]
    return table if width == 1 else table.reshape(rows, width)


@_operation
def load(_: Any, table: Any, row: Any) -> Any:
    """`table[row]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        rows = builder.bitcast(data, context.get_value_type(signature.return_type).as_pointer())
        return builder.load(builder.gep(rows, [arguments[1]]), align=8)

    return _LANES_BY_RANK[table.ndim](table, numba.int64), emit


@_operation
def store(_: Any, table: Any, row: Any, lanes: Any) -> Any:
    """`table[row] = lanes`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        rows = builder.bitcast(data, arguments[2].type.as_pointer())
        builder.store(arguments[2], builder.gep(rows, [arguments[1]]), align=8)
        return context.get_dummy_value()

    return types.none(table, numba.int64, lanes), emit


@_operation
def spread(_: Any, table: Any, number: Any) -> Any:
    """A number in as many lanes as `table` has."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(None)
        for lane in range(lanes.type.count):
            lanes = builder.insert_element(lanes, arguments[1], ir.IntType(32)(lane))
        return lanes

    return _LANES_BY_RANK[table.ndim](table, numba.float64), emit


@_operation
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """`total + left * right`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(arguments[1], arguments[2]))

    return total(total, left, right), emit


@_operation
def exceeds(_: Any, left: Any, right: Any) -> Any:
    """The set of lanes in which `left > right`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.fcmp_ordered(">", *arguments)
        return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), ir.IntType(64))

    return numba.int64(left, right), emit


@_operation
def where(_: Any, chosen: Any, inside: Any, outside: Any) -> Any:
    """`inside` in the set of lanes `chosen`, and `outside` in the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        width = arguments[1].type.count
        flags = builder.bitcast(builder.trunc(arguments[0], ir.IntType(width)), ir.VectorType(ir.IntType(1), width))
        return builder.select(flags, arguments[1], arguments[2])

    return inside(numba.int64, inside, outside), emit
