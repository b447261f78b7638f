"""Levels with their errors: residual times condition number."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

EPS = float(np.finfo(float).eps)

_CLOSE = 1e-10  # times the norm of H: only levels this close may be one degenerate level
_APART = 100  # times their errors: levels this far apart are two, however close
_TRUSTED = 1e-6  # times the norm of H: with a larger error a level is too near to defective for first-order theory
_LEAST_OVERLAP = 1e-100  # stands in for 0, between the left and right vectors of a defective level


class Modes(NamedTuple):
    """Levels by rising real part. The true vectors are the columns of `right` times exp(scales), and `left` over it."""

    values: np.ndarray
    errors: np.ndarray
    right: np.ndarray
    left: np.ndarray  # with left[:, i] @ right[:, j] = delta_ij
    scales: np.ndarray


def norm_of(matrix: sp.csr_array) -> float:
    sizes = abs(matrix)
    return math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())


def assessed(
    matrix: sp.csr_array, values: np.ndarray, right: np.ndarray, left_values: np.ndarray, left: np.ndarray
) -> Modes:
    """Pair the unit left and right vectors, and find the errors.

    The vectors of a degenerate level are arbitrary within its space, so such a level is judged as a whole.
    """
    norm, none = norm_of(matrix), np.zeros(0)
    if not len(values):
        return Modes(values, none, right, right, none)
    points = np.column_stack([values.real, values.imag])
    left_tree = KDTree(np.column_stack([left_values.real, left_values.imag]))
    distances, nearest = left_tree.query(points)
    right, duals = right.astype(complex), left[:, nearest].astype(complex)

    overlaps = np.einsum("ij,ij->j", duals, right)
    overlaps[abs(overlaps) < _LEAST_OVERLAP] = _LEAST_OVERLAP
    duals /= overlaps
    residuals = matrix @ right - right * values
    corrections = np.einsum("ij,ij->j", duals, residuals)
    errors = _first_order_error(np.linalg.norm(residuals, axis=0), abs(overlaps), norm)
    for members in _clusters(points, errors, norm):
        partners = np.unique(np.concatenate(left_tree.query_ball_point(points[members], 2 * _CLOSE * norm))).astype(int)
        corrections[members], errors[members] = 0, errors[members].max()
        if len(partners) >= len(members):
            error, basis, dual = _as_one_level(matrix, values[members], right[:, members], left[:, partners], norm)
            if error < _TRUSTED * norm:
                right[:, members], duals[:, members], errors[members] = basis, dual, error
            else:
                errors[members] = min(error, errors[members].max())
    errors = np.minimum(np.maximum(errors, distances), 2 * norm)
    values = values + np.where(errors < _TRUSTED * norm, corrections, 0)
    if not np.iscomplexobj(matrix):
        values = np.where(points[:, 1] == 0, values.real, values)
    order = np.argsort(values.real, kind="stable")
    return Modes(values[order], errors[order], right[:, order], duals[:, order], none)


def _first_order_error(residual: np.ndarray, overlap: np.ndarray, norm: float) -> np.ndarray:
    """Twice the first-order estimate, since near a defective level that is short by the size of the Jordan block."""
    return 2 * (residual + 2 * EPS * norm) / overlap


def _clusters(points: np.ndarray, errors: np.ndarray, norm: float) -> list[np.ndarray]:
    """The groups of levels that are too close for their errors to tell them apart."""
    pairs = KDTree(points).query_pairs(_CLOSE * norm, output_type="ndarray")
    pairs = pairs[
        np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) <= _APART * errors[pairs].sum(axis=1)
    ]
    labels = connected_components(sp.coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2), directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _as_one_level(
    matrix: sp.csr_array, values: np.ndarray, right: np.ndarray, left: np.ndarray, norm: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """The error of these values as one degenerate level, orthonormal right vectors for it, and their duals."""
    ours, theirs = np.linalg.qr(right)[0], np.linalg.qr(left)[0]
    overlap, mean = theirs.T @ ours, values.mean()
    residual = np.maximum(
        np.linalg.norm(matrix @ ours - mean * ours), np.linalg.norm(matrix.T @ theirs - mean * theirs)
    )
    cosine = np.maximum(np.linalg.svd(overlap, compute_uv=False)[-1], _LEAST_OVERLAP)
    error = float(_first_order_error(residual, cosine, norm) + abs(values - mean).max())
    return error, ours, theirs @ np.linalg.pinv(overlap).T
