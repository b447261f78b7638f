"""BLAS and LAPACK on flat buffers, for compiled code. Matrices are row-major."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..._runtime.compilation import kernel

lean_kernel = kernel(_nrt=False)
"""For hot code that makes no array: it skips the reference counts, which cost more than a small block's arithmetic."""
summing_kernel = kernel(_nrt=False, fastmath={"reassoc", "contract"})
"""A lean kernel whose sums may be taken in any order, and so in vector registers."""

PLAIN, TRANSPOSED, ADJOINT = ord("N"), ord("T"), ord("C")
_PREFIXES = {types.float32: "s", types.float64: "d", types.complex64: "c", types.complex128: "z"}


class _At(NamedTuple):
    """Stands for the address of `array[offset]` in the arguments of a routine."""

    array: np.ndarray
    offset: int


class IfComplex(NamedTuple):
    """Arguments that only the complex routine takes."""

    arguments: tuple[Any, ...]


def integer_bits() -> int:
    """The width of LAPACK's integers: how much of a word of ones it overwrites with its version number."""
    words = np.full((3, 2), -1, np.int32)
    address = get_cython_function_address("scipy.linalg.cython_lapack", "ilaver")
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(*(word.ctypes.data for word in words))
    return 32 * int(np.sum(words[0] != -1))


if integer_bits() != 32:
    raise ImportError("tnasep needs a SciPy whose BLAS and LAPACK take 32-bit integers, as those of pip and conda do")


def routine(*names: str) -> Any:
    """A compiled call(like, arguments) of the BLAS or LAPACK routine for the type of the array `like`.

    Each argument goes by reference: an array as it is, a whole number as an int (which on a little-endian
    machine is also a character), and any other number in the type of `like`.
    """
    for name in names:
        library = "blas" if name.endswith("gemm") else "lapack"
        # Calling by name, not by address, lets numba cache the kernels between processes.
        llvmlite.binding.add_symbol(
            f"tnasep_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        )

    @intrinsic
    def call(_: Any, like: Any, arguments: Any) -> Any:
        name = next(name for name in names if name[0] == _PREFIXES[like.dtype])

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            def address(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.NamedTuple):
                    array, offset = cgutils.unpack_tuple(builder, value)
                    return builder.gep(address(kind[0], array), [offset])
                wanted = types.int32 if isinstance(kind, types.Integer) else like.dtype
                return cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))

            def addresses(kinds: Any, packed: Any) -> Iterator[Any]:
                for kind, value in zip(kinds, cgutils.unpack_tuple(builder, packed), strict=True):
                    if getattr(kind, "instance_class", None) is not IfComplex:
                        yield builder.bitcast(address(kind, value), cgutils.voidptr_t)
                    elif isinstance(like.dtype, types.Complex):
                        yield from addresses(kind[0], builder.extract_value(value, 0))

            pointers = list(addresses(signature.args[1], values[1]))
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, kind, f"tnasep_{name}"), pointers)

        return types.void(like, arguments), generate

    return call


_gemm = routine("sgemm", "dgemm", "cgemm", "zgemm")


@njit(inline="always")
def gemm(
    form_a: int,
    form_b: int,
    shape: tuple[int, int, int],
    scalars: tuple[Any, Any],
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
    offsets: tuple[int, int, int],
    strides: tuple[int, int, int],
) -> None:
    """C = alpha op(A) op(B) + beta C, where C is m x n and the inner size is k.

    `shape` is (m, n, k) and `scalars` is (alpha, beta). `arrays`, `offsets` and the row `strides` are
    those of (A, B, C).
    """
    # BLAS is column-major, so it is asked for the transposed product.
    a, b, c = _At(arrays[0], offsets[0]), _At(arrays[1], offsets[1]), _At(arrays[2], offsets[2])
    m, n, k = shape
    _gemm(arrays[2], (form_b, form_a, n, m, k, scalars[0], b, strides[1], a, strides[0], scalars[1], c, strides[2]))
