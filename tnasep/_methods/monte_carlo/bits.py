"""A numba type that holds one bit for each of 512 replicas, in vector registers of whatever width there is."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from .costs import REPLICAS

WORDS = REPLICAS // 64
"""One cache line. Wider rows leave the cache sooner, and narrower ones spend their time on drawing the move."""

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which its declared type does not know

_WORD = ir.IntType(64)
_VECTOR = ir.VectorType(_WORD, WORDS)


class _Bits(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Bits{REPLICAS}")


@register_model(_Bits)
class _BitsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_BITS = _Bits()


def _address(context: Any, builder: Any, kind: Any, table: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, table).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row], source_etype=_VECTOR)


@intrinsic
def load(_: Any, table: Any, row: Any) -> Any:
    """A row of a table made by `packed`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *arguments), align=8, typ=_VECTOR)

    return _BITS(table, types.int64), code


@intrinsic
def flip(_: Any, table: Any, row: Any, bits: Any) -> Any:
    """Invert a row wherever `bits` is set."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature.args[0], *arguments[:2])
        builder.store(builder.xor(builder.load(address, align=8, typ=_VECTOR), arguments[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(table, types.int64, _BITS), code


@intrinsic
def both(_: Any, one: Any, other: Any) -> Any:
    return _BITS(_BITS, _BITS), lambda context, builder, signature, arguments: builder.and_(*arguments)


@intrinsic
def word(_: Any, bits: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.int64(_BITS, types.int64), code


@intrinsic
def count(_: Any, bits: Any) -> Any:
    """The number of bits that are set."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for name, result in (("ctpop", _VECTOR), ("vector.reduce.add", _WORD)):
            kind, full_name = ir.FunctionType(result, [_VECTOR]), f"llvm.{name}.v{WORDS}i64"
            arguments = [builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), arguments)]
        return arguments[0]

    return types.int64(_BITS), code


def blank(rows: int) -> np.ndarray:
    """(rows, WORDS) zeros, with each row on a cache line of its own."""
    room = np.zeros((rows + 1) * WORDS, np.int64)
    first = -room.ctypes.data // 8 % WORDS
    return room[first : first + rows * WORDS].reshape(rows, WORDS)


def packed(flags: np.ndarray) -> np.ndarray:
    """(rows, REPLICAS) flags as a table of bits."""
    table = blank(len(flags))
    table[:] = np.packbits(np.ascontiguousarray(flags), axis=1, bitorder="little").view("<i8")
    return table


def unpacked(table: np.ndarray) -> np.ndarray:
    """The inverse of `packed`, along the last axis."""
    return np.unpackbits(np.ascontiguousarray(table, "<i8").view(np.uint8), axis=-1, bitorder="little")
