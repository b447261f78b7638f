"""Factorisations of one block. A matrix is given by its columns, as the rows of an array, which is LAPACK's order."""

from __future__ import annotations

import numpy as np

from ..._runtime.compilation import kernel
from .blas import ADJOINT, PLAIN, IfComplex, gemm, routine, summing_kernel
from .product import product

_geqrf, _orgqr = routine("sgeqrf", "dgeqrf", "cgeqrf", "zgeqrf"), routine("sorgqr", "dorgqr", "cungqr", "zungqr")
_gesdd, _gesvd, _syevd = routine("dgesdd", "zgesdd"), routine("dgesvd", "zgesvd"), routine("dsyevd", "zheevd")
_sytd2, _orgtr, _steqr = routine("dsytd2", "zhetd2"), routine("dorgtr", "zungtr"), routine("dsteqr")
_SOME, _NONE, _VECTORS, _LOWER, _FRESH = map(ord, "SNVLI")

_SMALL = 25  # rows, up to which LAPACK does not divide and conquer
_FEW = 48  # columns, up to which a plain loop beats LAPACK

GRAM_CUTOFF = 1e-12
"""Down to this share of the weight, a Gram matrix resolves the singular values well enough, and is quicker."""


@summing_kernel
def _gram_schmidt(columns: np.ndarray) -> bool:
    """`orthonormalise` in place. It gives up on a column that nearly lies in the span of the earlier ones."""
    for i in range(len(columns)):
        own, before, after = columns[i], 0.0, 0.0
        for value in own:
            after += value.real**2 + value.imag**2
        least = max(1e-16 * after, 1e-280)
        while after > least and not (after > 0.25 * before > 0):  # again if so much cancelled that rounding shows
            for j in range(i):
                other, overlap = columns[j], own.dtype.type(0)
                for row in range(len(own)):
                    overlap += other[row].conjugate() * own[row]
                for row in range(len(own)):
                    own[row] -= overlap * other[row]
            before, after = after, 0.0
            for value in own:
                after += value.real**2 + value.imag**2
        if not after > least:
            return False
        factor = 1 / np.sqrt(after)
        for row in range(len(own)):
            own[row] *= factor
    return True


@kernel
def orthonormalise(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns whose first i span the first i given ones, which are overwritten."""
    n, rows = columns.shape
    if n <= min(rows, _FEW) and _gram_schmidt(columns):
        return columns
    rank, info = min(n, rows), np.zeros(1, np.int32)
    if rank:
        factors, work = np.empty(rank, columns.dtype), np.empty(32 * n, columns.dtype)
        _geqrf(columns, (rows, n, columns, rows, factors, work, len(work), info))
        _orgqr(columns, (rows, rank, rank, columns, rows, factors, work, len(work), info))
    return columns[:rank]


@kernel
def singular_vectors(columns: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and the squared singular values, largest first. `columns` is overwritten.

    Weights down to the share `resolution` of the largest come out right.
    """
    vectors, weights = singular_directions(columns, resolution)
    return (
        orthonormalise(vectors) if resolution >= GRAM_CUTOFF and len(columns) < columns.shape[1] else vectors
    ), weights


@kernel
def singular_directions(columns: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """`singular_vectors`, but those that the caller keeps have yet to be orthonormalised."""
    n, rows = columns.shape
    if min(n, rows) == 0:
        return columns[:0], np.zeros(0)
    if resolution < GRAM_CUTOFF:
        return _by_svd(columns)
    if rows <= n:
        gram = np.empty((rows, rows), columns.dtype)
        gemm(ADJOINT, PLAIN, (rows, rows, n), (1.0, 0.0), (columns, columns, gram), (0, 0, 0), (rows, rows, rows))
        return _eigenvectors(gram)
    gram = np.empty((n, n), columns.dtype)
    gemm(PLAIN, ADJOINT, (n, n, rows), (1.0, 0.0), (columns, columns, gram), (0, 0, 0), (rows, rows, n))
    mixing, weights = _eigenvectors(gram)
    vectors = np.empty((n, rows), columns.dtype)
    gemm(PLAIN, PLAIN, (n, rows, n), (1.0, 0.0), (mixing, columns, vectors), (0, 0, 0), (n, rows, rows))
    return vectors, weights


@kernel
def _eigenvectors(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the Hermitian matrix whose columns are the rows of `gram`, largest first."""
    n, info = len(gram), np.zeros(1, np.int32)
    values, work = np.empty(n), np.empty(2 * n * n + 40 * n + 1, gram.dtype)
    real_work = np.empty(2 * n * n + 5 * n + 1)
    if n <= _SMALL:  # the driver would make the rotations of its QR iteration on complex numbers
        beside, factors, turns = np.empty(n), np.empty(n, gram.dtype), np.empty(n * n)
        _sytd2(gram, (_LOWER, n, gram, n, values, beside, factors, info))
        _orgtr(gram, (_LOWER, n, gram, n, factors, work, len(work), info))
        _steqr(values, (_FRESH, n, values, beside, turns, n, real_work, info))
        basis, zero = gram.ravel().view(np.float64), np.int64(0)
        product(n, len(basis) // n, n, 1.0, turns, zero, basis.copy(), zero, 0.0, basis, zero)
    else:
        whole_work, extra = np.empty(5 * n + 3, np.int32), IfComplex((real_work, len(real_work)))
        _syevd(gram, (_VECTORS, _LOWER, n, gram, n, values, work, len(work), extra, whole_work, len(whole_work), info))
    if info[0]:
        raise FloatingPointError("a block could not be diagonalised")
    vectors, weights = np.empty((n, n), gram.dtype), np.empty(n)
    for i in range(n):
        weights[i] = max(values[n - 1 - i], 0.0)
        for j in range(n):
            vectors[i, j] = gram[n - 1 - i, j]
    return vectors, weights


@kernel
def _by_svd(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n, rows = columns.shape
    rank, most, info = min(n, rows), max(n, rows), np.zeros(1, np.int32)
    values, left, right = np.empty(rank), np.empty((rank, rows), columns.dtype), np.empty((n, rank), columns.dtype)
    work, whole_work = np.empty(4 * rank * rank + 71 * (rank + most), columns.dtype), np.empty(8 * rank, np.int32)
    extra, copy, size = IfComplex((np.empty(rank * (5 * rank + 2 * most + 7)),)), columns.copy(), len(work)
    _gesdd(copy, (_SOME, rows, n, copy, rows, values, left, rows, right, rank, work, size, extra, whole_work, info))
    if info[0]:  # divide and conquer fails on rare matrices
        _gesvd(copy, (_SOME, _NONE, rows, n, columns, rows, values, left, rows, right, rank, work, size, extra, info))
    if info[0]:
        raise FloatingPointError("a block has no singular value decomposition")
    for i in range(rank):
        values[i] *= values[i]
    return left, values
