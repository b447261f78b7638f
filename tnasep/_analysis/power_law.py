"""The exponent of y = A x^-z (1 + corrections), when the form of the corrections is not known.

A *form* is ln y = ln A - z ln x + a sum of terms that fade as x grows, more of them than the data could
fix. Their coefficients get Gaussian priors, and ln A and z get flat ones, so no value of z is favoured.
Each form is then a linear fit, with a Gaussian z and an exact evidence. The answer is the mixture of some
thousand forms, weighted by that evidence. Precise data thus pick the form themselves, while few or noisy
data leave a spread between the forms, which enters the error. `benchmarks/exponent.py --calibrate` tests it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

_N_FORMS = 6000
_FLOOR = 1e-8  # a smaller relative error would ask too much of the truncated series
_CONFIDENCE = 0.95


class PowerLaw(NamedTuple):
    z: float
    z_error: float
    amplitude: float
    amplitude_error: float


def fit(x: np.ndarray, y: np.ndarray, errors: np.ndarray, spacing: float, crossover: float = 0.0) -> PowerLaw:
    """From three or more distinct x, and y > 0. The errors that it returns are meant to hold in 95% of cases.

    `spacing` is the microscopic length, which sets the size of the corrections. Below about `crossover`,
    another power may hold.
    """
    terms = _forms(x / spacing, crossover / spacing)
    line = np.stack([np.ones(len(x)), -np.log(x)], axis=1)
    noise = np.hypot(errors / y / np.sqrt(3), _FLOOR)  # a level's error is a bound, not a standard deviation
    evidence, means, widths = _linear_fits(terms, line, np.log(y), noise)
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    (log_amplitude, log_error), (z, z_error) = (_interval(weights, means[:, i], widths[:, i]) for i in (0, 1))
    with np.errstate(over="ignore"):
        return PowerLaw(z, z_error, float(np.exp(log_amplitude)), float(np.exp(log_amplitude) * np.expm1(log_error)))


def _forms(lengths: np.ndarray, crossover: float) -> np.ndarray:
    """(form, point, term): each term times the width of its prior. The draws are the same in every call."""
    rng = np.random.default_rng(0)

    def between(low: float, high: float, chance: float = 1.0) -> np.ndarray:
        """For each form a value, even on a log scale, or else 0."""
        values = np.exp(rng.uniform(np.log(low), np.log(high), _N_FORMS)) * (rng.random(_N_FORMS) < chance)
        return values[:, None, None]

    def bumps(spread: np.ndarray) -> np.ndarray:
        """Any function that is smooth over this much of ln x."""
        logs = np.log(lengths)[:, None]
        centres = np.linspace(logs.min() - 2 * spread[:, 0, 0], logs.max() + 2 * spread[:, 0, 0], 24).T[:, None]
        shapes = np.exp(-(((logs - centres) / spread) ** 2))
        return shapes / np.linalg.norm(shapes, axis=2).max(axis=1)[:, None, None]

    x, orders = lengths[:, None], np.arange(1, 11)
    small, height = between(0.5, 6) / x, between(0.3, 3)
    step = rng.choice([1 / 2, 1 / 3], (_N_FORMS, 1, 1))
    terms = [
        height * small**orders,  # a lattice always gives whole powers
        height * between(0.03, 1, 0.5) * small ** (orders + 0.5),
        height * between(0.003, 0.5, 0.35) * small ** (step * orders),  # these fade slowly, and matter most
        between(0.01, 1, 0.5) * small ** between(0.6, 1.2) * bumps(between(1.2, 3)),  # logarithms, late crossovers
        between(0.01, 3, 0.5) * small ** between(2, 6) * bumps(between(0.5, 1.5)),  # no power, on the small rings
        between(1e-7, 1, 0.1) * small ** between(0.5, 3) * np.eye(len(x)),  # scatter, as from rounded counts
    ]
    if crossover:
        ratio, sharpness = crossover * between(0.3, 3) / x, between(1, 2)
        terms.append(0.4 * np.log1p(ratio**sharpness) / sharpness)
        terms.append(between(0.01, 0.3) / (ratio ** -between(1, 3) + ratio) * bumps(between(0.7, 2)))
        terms.append(between(0.03, 0.5) * (ratio / (1 + ratio)) ** orders[:3])
    return np.concatenate(terms, axis=2)


def _linear_fits(
    terms: np.ndarray, line: np.ndarray, data: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each form: the log evidence, and the means and widths of the two coefficients of `line`."""
    # The root of the covariance comes from QR, since forming the covariance would square a condition of 1e8.
    spread = np.concatenate([terms, np.broadcast_to(np.diag(noise), (len(terms), len(data), len(data)))], axis=2)
    root = np.asarray(np.linalg.qr(spread.mT, "r")).mT
    whitened = np.linalg.solve(root, np.column_stack([line, data])[None])
    triangle = np.asarray(np.linalg.qr(whitened, "r"))
    diagonals = [np.abs(np.diagonal(matrix, axis1=1, axis2=2)) for matrix in (root, triangle[:, :2, :2])]
    evidence = -(triangle[:, 2, 2] ** 2) / 2 - np.log(np.concatenate(diagonals, axis=1)).sum(axis=1)
    inverse = np.linalg.inv(triangle[:, :2, :2])
    return evidence, (inverse @ triangle[:, :2, 2:])[..., 0], np.linalg.norm(inverse, axis=2)


def _interval(weights: np.ndarray, means: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    """The median of a mixture of Gaussians, and the distance from it within which most of it lies."""
    kept = weights > 1e-12
    weights, means, widths = weights[kept], means[kept], widths[kept]
    low, high = (means - 9 * widths).min(), (means + 9 * widths).max()

    def below(value: float) -> float:
        return weights @ ndtr((value - means) / widths)

    median = brentq(lambda value: below(value) - 0.5, low, high)
    reach = brentq(lambda reach: below(median + reach) - below(median - reach) - _CONFIDENCE, 0, high - low)
    return median, reach
