"""The compiled kernels against NumPy, on each path that this processor takes."""

import numpy as np
import pytest

from tnasep._tensors.kernels import lapack
from tnasep._tensors.kernels.blas import integer_bits
from tnasep._tensors.kernels.product import product


def _random(rng, dtype, *shape):
    values = rng.standard_normal((2, *shape))
    return (values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
def test_products_of_ragged_shapes(dtype):
    rng = np.random.default_rng(0)
    # Without AVX2 or AVX-512 all go to BLAS. With either, only the last but one does.
    for m, n, k in [*rng.integers(1, 60, (40, 3)).tolist(), (7, 170, 170), (3, 30001, 2)]:
        a, b, c = _random(rng, dtype, m * k + 3), _random(rng, dtype, k * n + 1), _random(rng, dtype, m * n + 4)
        alpha, beta, expected = _random(rng, dtype, 1)[0], float(rng.integers(2)), c.copy()
        expected[2:-2] = beta * c[2:-2] + alpha * (a[3:].reshape(m, k) @ b[1:].reshape(k, n)).ravel()
        product(m, n, k, alpha, a, 3, b, 1, beta, c, 2)
        np.testing.assert_allclose(c, expected, 0, 20 * k * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(1, 1), (5, 9), (9, 5), (24, 40), (30, 70), (60, 90)], ids=str)
def test_factorisations_of_graded_and_deficient_blocks(dtype, shape):
    rng, rank = np.random.default_rng(1), min(shape)
    for values in (np.logspace(0, -9, rank), np.arange(rank) < (rank + 1) // 2):
        turns = [np.linalg.qr(_random(rng, dtype, size, rank))[0] for size in shape]
        columns = np.ascontiguousarray(turns[0] * values @ turns[1].T)
        vectors, weights = lapack.singular_vectors(columns.copy(), 1e-8)
        np.testing.assert_allclose(weights, 1.0 * values**2, 0, 1e-13)
        np.testing.assert_allclose(np.linalg.norm(columns @ vectors.conj().T, axis=0) ** 2, weights, 0, 1e-13)
        for basis in (vectors, lapack.orthonormalise(columns.copy())):
            np.testing.assert_allclose(basis @ basis.conj().T, np.eye(rank), 0, 1e-13)
        np.testing.assert_allclose(columns @ basis.conj().T @ basis, columns, 0, 1e-13)


def test_the_width_of_lapack_s_integers_is_measured():
    assert integer_bits() == 32
