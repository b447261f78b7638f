"""Complex arithmetic in 32 digits, compiled: the equations have up to millions of factors, too many for mpmath.

A number is a pair of complex doubles whose sum is meant (Dekker's double-double). In arrays it is the last axis.
"""

from __future__ import annotations

from typing import Any

import mpmath
import numpy as np

from ..._runtime.compilation import kernel

Pair = tuple[complex, complex]
compiled = kernel(error_model="numpy")
context = mpmath.MPContext()  # our own, to leave the user's precision alone
context.dps = 40


def pairs(numbers: Any) -> np.ndarray:
    """Nested lists of mpmath's numbers as an array of pairs."""
    exact = np.array(numbers, object)
    high = exact.astype(complex)
    return np.stack([high, (exact - high).astype(complex)], axis=-1)


@compiled
def two_sum(a: complex, b: complex) -> Pair:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@compiled
def add(a: Pair, b: Pair) -> Pair:
    high, low = two_sum(a[0], b[0])
    return two_sum(high, low + (a[1] + b[1]))


@compiled
def subtract(a: Pair, b: Pair) -> Pair:
    return add(a, (-b[0], -b[1]))


@compiled
def _product(a: float, b: float) -> tuple[float, float]:
    big_a, big_b = 134217729.0 * a, 134217729.0 * b  # 2**27 + 1 splits a double in halves
    a1, b1 = big_a - (big_a - a), big_b - (big_b - b)
    a2, b2 = a - a1, b - b1
    return a * b, ((a1 * b1 - a * b) + a1 * b2 + a2 * b1) + a2 * b2


@compiled
def multiply(a: Pair, b: Pair) -> Pair:
    rr, ri = _product(a[0].real, b[0].real), _product(a[0].real, b[0].imag)
    ir, ii = _product(a[0].imag, b[0].real), _product(a[0].imag, b[0].imag)
    high, low = two_sum(complex(rr[0], ri[0]), complex(-ii[0], ir[0]))
    return two_sum(high, low + complex(rr[1] - ii[1], ri[1] + ir[1]) + (a[0] * b[1] + a[1] * b[0]))


@compiled
def inverse(a: Pair) -> Pair:
    guess = a[0].conjugate() * (1 / (a[0].real ** 2 + a[0].imag ** 2))
    return two_sum(guess, guess * subtract((1 + 0j, 0j), multiply(a, (guess, 0j)))[0])


@compiled
def times(a: Pair, exponent: int, b: Pair) -> tuple[Pair, int]:
    """a b 2**(100 exponent), in the same form and within range."""
    a = multiply(a, b)
    for _ in range(3):
        size = abs(a[0].real) + abs(a[0].imag)
        if 2.0**-100 < size < 2.0**100:
            break
        scale, exponent = (2.0**100, exponent - 1) if size < 1 else (2.0**-100, exponent + 1)
        a = a[0] * scale, a[1] * scale
    return a, exponent


@compiled
def times_power(a: Pair, exponent: int, b: Pair, power: int) -> tuple[Pair, int]:
    of_square = power * 0
    while power:
        if power & 1:
            a, exponent = times(a, exponent + of_square, b)
        b, of_square = times(b, 2 * of_square, b)
        power >>= 1
    return a, exponent


@compiled
def load(array: np.ndarray, i: int) -> Pair:
    return array[i, 0], array[i, 1]


@compiled
def store(array: np.ndarray, i: int, value: Pair) -> None:
    array[i, 0], array[i, 1] = value


@compiled
def add_scaled(target: np.ndarray, scale: Pair, source: np.ndarray, start: int) -> None:
    """target[start:] += scale * source[start:]"""
    for i in range(start, len(target)):
        store(target, i, add(load(target, i), multiply(scale, load(source, i))))


@compiled
def factorise(matrix: np.ndarray) -> np.ndarray:
    """LU in place, with row pivoting. Returns the order of the rows."""
    n = len(matrix)
    order = np.arange(n)
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(matrix[order[i], j, 0]) > abs(matrix[order[best], j, 0]):
                best = i
        order[j], order[best] = order[best], order[j]
        pivot = inverse(load(matrix[order[j]], j))
        for i in order[j + 1 :]:
            factor = multiply(load(matrix[i], j), pivot)
            store(matrix[i], j, factor)
            add_scaled(matrix[i], (-factor[0], -factor[1]), matrix[order[j]], j + 1)
    return order


@compiled
def substitute(factors: np.ndarray, order: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the result of `factorise`, for a right-hand side of doubles."""
    n = len(order)
    x = np.empty((n, 2), np.complex128)
    for i in range(n):
        total = right[order[i]], 0j
        for j in range(i):
            total = subtract(total, multiply(load(factors[order[i]], j), load(x, j)))
        store(x, i, total)
    for i in range(n - 1, -1, -1):
        total = load(x, i)
        for j in range(i + 1, n):
            total = subtract(total, multiply(load(factors[order[i]], j), load(x, j)))
        store(x, i, multiply(total, inverse(load(factors[order[i]], i))))
    return x
