"""The product of two small matrices, in vector registers.

BLAS first copies its operands into panels, which for blocks of a few dozen rows costs more than the
arithmetic. On processors with AVX-512 or AVX2 this kernel reads them where they lie: it keeps a
tile of the result in registers, and masks the ragged edge. Elsewhere, and for large blocks, BLAS is used.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

from .blas import PLAIN, gemm, lean_kernel

_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
_WIDE = "+avx512f" in _FEATURES
_REGISTER_BYTES, _SUMS = (64, 24) if _WIDE else (32, 12)  # three quarters of the registers hold the tile
LARGEST_TILED = 160 * 160 if _WIDE else 64 * 64 if "+avx2" in _FEATURES and "+fma" in _FEATURES else 0
"""The most entries of B for which the tiles are used, since B must stay in the cache."""
_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


class _Tiles:
    """Writes the code for C = alpha A B + beta C. Complex numbers are pairs of real ones, of the type of alpha."""

    def __init__(self, builder: Any, parts: int, shape: Any, alpha: Any, beta: Any, matrices: Any) -> None:
        self.builder, self.parts, self.alpha, self.beta = builder, parts, alpha, beta
        self.bytes = 8 if alpha[0].type == _DOUBLE else 4
        self.lanes = _REGISTER_BYTES // self.bytes
        self.vector, self.suffix = ir.VectorType(alpha[0].type, self.lanes), f"v{self.lanes}f{8 * self.bytes}"
        self.m, n, self.k = shape
        self.width = builder.mul(n, _INDEX(parts))  # real numbers in a row of B and C
        self.depth = builder.mul(self.k, _INDEX(parts))  # real numbers in a row of A
        self.a, self.b, self.c = matrices

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def spread(self, value: Any) -> Any:
        one = self.builder.insert_element(ir.VectorType(value.type, self.lanes)(ir.Undefined), value, _LANE(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(_LANE, self.lanes)(None))

    def fused(self, x: Any, y: Any, z: Any) -> Any:
        return self.call(f"llvm.fmuladd.{self.suffix}", self.vector, x, y, z)

    def times_i(self, vector: Any) -> Any:
        pairs = ir.VectorType(_LANE, self.lanes)([lane ^ 1 for lane in range(self.lanes)])
        return self.builder.fmul(
            self.builder.shuffle_vector(vector, vector, pairs), self.vector([-1.0, 1.0] * (self.lanes // 2))
        )

    def at(self, matrix: Any, row: Any, stride: Any, column: Any) -> Any:
        return self.builder.gep(matrix, [self.builder.add(self.builder.mul(row, stride), column)])

    def load(self, place: Any, mask: Any) -> Any:
        return self.call(
            f"llvm.masked.load.{self.suffix}.p0", self.vector, place, _LANE(self.bytes), mask, self.vector(None)
        )

    def everything(self) -> None:
        builder, most = self.builder, 3
        stride, ragged = _INDEX(most * self.lanes), _INDEX(0)
        if not _WIDE:  # a masked store is slow there, so whole strips go without
            ragged = builder.sub(self.width, builder.urem(self.width, stride))
            with cgutils.for_range_slice(builder, _INDEX(0), ragged, stride) as (column, _):
                self.strip(column, stride, most)
        with cgutils.for_range_slice(builder, ragged, self.width, stride) as (column, _):
            left = builder.sub(self.width, column)
            needed = builder.sdiv(builder.add(left, _INDEX(self.lanes - 1)), _INDEX(self.lanes))
            for vectors in range(1, most + 1):
                with builder.if_then(builder.icmp_signed(">=" if vectors == most else "==", needed, _INDEX(vectors))):
                    self.strip(column, left, vectors)

    def strip(self, column: Any, left: Any, vectors: int) -> None:
        builder, lanes = self.builder, ir.VectorType(_INDEX, self.lanes)
        masks = [
            builder.icmp_signed("<", lanes([self.lanes * v + lane for lane in range(self.lanes)]), self.spread(left))
            if v == vectors - 1
            else ir.VectorType(ir.IntType(1), self.lanes)([1] * self.lanes)
            for v in range(vectors)
        ]
        columns = [builder.add(column, _INDEX(self.lanes * v)) for v in range(vectors)]
        done = _INDEX(0)
        for height in (rows for rows in (4, 2, 1) if rows * vectors * self.parts <= _SUMS):
            end = builder.and_(self.m, _INDEX(-height))
            with cgutils.for_range_slice(builder, done, end, _INDEX(height)) as (row, _):
                self.tile([builder.add(row, _INDEX(i)) for i in range(height)], columns, masks)
            done = end

    def tile(self, rows: list[Any], columns: list[Any], masks: list[Any]) -> None:
        builder, parts = self.builder, range(self.parts)
        # The real and the imaginary part of A have a sum each, and meet only at the end.
        sums = [[[cgutils.alloca_once_value(builder, self.vector(None)) for _ in parts] for _ in columns] for _ in rows]
        with cgutils.for_range(builder, self.k) as loop:
            b = [self.load(self.at(self.b, loop.index, self.width, j), m) for j, m in zip(columns, masks, strict=True)]
            for i, own in zip(rows, sums, strict=True):
                for part in parts:
                    inner = builder.add(builder.mul(loop.index, _INDEX(self.parts)), _INDEX(part))
                    a = self.spread(builder.load(self.at(self.a, i, self.depth, inner)))
                    for vector, total in zip(b, own, strict=True):
                        builder.store(self.fused(a, vector, builder.load(total[part])), total[part])
        adding = self.spread(builder.fcmp_ordered("!=", self.beta, _DOUBLE(0)))
        for i, own in zip(rows, sums, strict=True):
            for j, mask, total in zip(columns, masks, own, strict=True):
                place, value = self.at(self.c, i, self.width, j), builder.load(total[0])
                result = self.load(place, builder.and_(mask, adding))
                if self.parts == 2:
                    value = builder.fadd(value, self.times_i(builder.load(total[1])))
                    result = self.fused(self.spread(self.alpha[1]), self.times_i(value), result)
                result = self.fused(self.spread(self.alpha[0]), value, result)
                self.call(f"llvm.masked.store.{self.suffix}.p0", ir.VoidType(), result, place, _LANE(self.bytes), mask)


@intrinsic
def _tiled(_: Any, shape: Any, alpha: Any, beta: Any, arrays: Any, offsets: Any) -> Any:
    parts = 2 if isinstance(alpha, types.Complex) else 1

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if not LARGEST_TILED:
            return
        shape, arrays, offsets = (cgutils.unpack_tuple(builder, arguments[i]) for i in (0, 3, 4))
        alpha = [builder.extract_value(arguments[1], part) for part in (0, 1)] if parts == 2 else [arguments[1]]
        matrices = [
            builder.bitcast(
                builder.gep(context.make_array(kind)(context, builder, array).data, [offset]),
                alpha[0].type.as_pointer(),
            )
            for kind, array, offset in zip(signature.args[3], arrays, offsets, strict=True)
        ]
        _Tiles(builder, parts, shape, alpha, arguments[2], matrices).everything()

    return types.void(shape, alpha, beta, arrays, offsets), generate


@lean_kernel
def product(
    m: int,
    n: int,
    k: int,
    alpha: Any,
    a: np.ndarray,
    at: int,
    b: np.ndarray,
    bt: int,
    beta: float,
    c: np.ndarray,
    ct: int,
) -> None:
    """C = alpha A B + beta C for contiguous matrices at the offsets `at`, `bt` and `ct`. `beta` is 0 or 1."""
    if n * k <= LARGEST_TILED or (m <= 4 and LARGEST_TILED):  # few rows read B only once
        _tiled((m, n, k), c.dtype.type(alpha), beta, (a, b, c), (at, bt, ct))  # type: ignore[call-arg]
    else:
        gemm(PLAIN, PLAIN, (m, n, k), (alpha, beta), (a, b, c), (at, bt, ct), (k, n, n))
