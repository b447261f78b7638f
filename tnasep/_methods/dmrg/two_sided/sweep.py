"""The parts of a sweep that refines the right and left vectors together (Petrov-Galerkin).

On a driven chain, or near an absorbing state, the two are alike in no product gauge: their overlap falls exponentially
with the length, and each alone has a wide pseudospectrum. So the kets of a bond are the orthonormal Schmidt vectors of
the right vectors, and the bras that test them are dual to those, but tilted until they also hold the left vectors. The
level is then of second order in the truncation. Where the generator conserves probability, the bras also hold the
constant, so that the sweeps conserve it exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...._encodings.words import Encoding
from ...._model import traits
from ...._runtime.compilation import kernel
from ...._tensors import blocks, canonical, marginals, truncation
from ...._tensors.blocks import Carry, Tensor
from ...._tensors.contraction import IDENTITY, Plan
from ...._tensors.kernels.lapack import orthonormalise
from ...._tensors.mps import UNLIMITED, Mps
from ...._tensors.operator import Operator
from .. import tuning
from ..sweep import local
from ..sweep.orthonormal import OrthonormalBasis
from ..sweep.sweeper import Basis, Report, Step, Update, at_end_bond
from .estimates import FIRST_DEPTH, FIRST_RIDGE

_GUARD = 0.5  # the amplitude with which vectors beyond those wanted count; at 0.1 a sharp shock converges slowly
_GAUGE_PACE = 0.3  # the share of a site's imbalance that one visit takes out; all of it makes a shock overshoot
_WARY_SWEEPS = 1  # in which the vectors are too rough for long steps, or to tell the gauge
_RARE = 1e-9  # letters with less weight than this are not balanced
_DOUBLINGS = 8  # see `local.evolved_subspace`
_LEFT_SHARE = 0.05  # the amplitude with which the left vectors count in the kets of a sweep from a far start
FINEST_CUTOFF = 1e-24  # which drops nothing but rounding


class Safeguards(NamedTuple):
    """For a start that may be far from any level. The kets then hold the left vectors too, which keeps the tilt small.

    They also keep `least_bond` vectors down to the `finest_cutoff`. A faint tail of the right vectors may lead to where
    the left ones are large, as it does once round a ring. On a narrow bond no scatter would show that it is missing.
    """

    least_bond: int
    finest_cutoff: float


class TwoSided(Update, Basis):
    """Holds the `left` vectors, times the `gauge`, while the sweeper holds the right ones, divided by it.

    The vectors are those of the slowest levels. The first `wanted` matter, and the rest are guards. Without
    `safeguards` the operator must conserve probability, and its stationary level is left out.

    Attributes:
        levels: The values wanted, as each site of the last sweep saw them.
        values: Those of all the vectors at the last site, slowest first.
        pencil: The operator and the identity between the leading left and right vectors, at the last site.
        left_lost: The weight of the left vectors that the bras of the last sweep could not hold.
    """

    def __init__(
        self,
        operator: Operator,
        gauge: np.ndarray,
        left: Mps,
        wanted: int,
        safeguards: Safeguards | None,
        encoding: Encoding,
        seed: int,
    ) -> None:
        self.operator, self.gauge, self.left = operator.similar(gauge), gauge.copy(), left
        self.safeguards, self.conserves, self.values = safeguards, safeguards is None, np.zeros(0)
        scale, long_range = traits.rate_scale(encoding.model), encoding.span > 2 or encoding.periodic  # over the seam
        self.passes = -1
        self.wanted, self.scale, self.depth, self.ridge = wanted, scale, FIRST_DEPTH, FIRST_RIDGE
        self.levels: list[np.ndarray] = []
        self.pencil, self.left_lost = np.zeros((2, 0, 0)), 0.0
        self._kets = OrthonormalBasis(self.operator, scale, long_range, seed)
        self._sums_behind: list[np.ndarray] = []  # for each bond, the sum of each ket over its words

    def arrive(self, site: int, centre: Tensor) -> Tensor:
        """Also moves the gauge at the site towards equal weights of each letter in the right and left vectors."""
        space, forward = self.left.space, not self.left.forward
        number = site if forward else space.length - 1 - site
        if number == 0:
            self._begin_sweep()
        left = blocks.absorb(self._carry, self.left.tensors[-1 - number], space.rule(site, forward))
        factors = np.ones(space.n_letters)
        if self.passes > _WARY_SWEEPS and number:
            ratios = _letter_weights(centre, space.n_letters) / _letter_weights(left, space.n_letters)
            factors = ratios ** (_GAUGE_PACE / 4)
            self.gauge[site] *= factors
            self.operator.transform(site, factors)
        self._left_centre = _scaled(left, factors)
        return _scaled(centre, 1 / factors)

    def _begin_sweep(self) -> None:
        count, last = self.left.n_vectors, self.left.tensors[-1].layout.far
        self._carry = Carry(blocks.end_bond(last[0, 0]), last, np.array([0, count]), np.eye(count))
        self._sums_ahead, self._sums_behind = self._sums_behind, [np.ones(1)]
        self._bras: list[Tensor] = []
        self.levels, self.left_lost = [], 0.0
        self.passes += 1

    def improved(self, step: Step, centre: Tensor, report: Report) -> Tensor:
        if step.ahead:
            centre = self._evolved(step, centre, report)
        else:
            centre, self._left_centre = (
                each._replace(data=each.data / np.linalg.norm(each.data)) for each in (centre, self._left_centre)
            )
        if step.is_last:
            self.left = Mps(self.left.space, [*self._bras, at_end_bond(self._left_centre, step.rule)], step.forward)
        return centre

    def _evolved(self, step: Step, centre: Tensor, report: Report) -> Tensor:
        constant = _constant(centre.layout, self._sums_behind[-1], self.gauge[step.site], self._sums_ahead.pop())[None]
        constant = constant / np.linalg.norm(constant) if self.conserves else constant[:0]
        if centre.data.shape[1] < len(constant) + len(centre.data):
            raise FloatingPointError(f"the bonds are too small to hold {len(centre.data)} vectors")
        plan = step.plan(centre.layout)
        right, images, self.values = self._evolved_right(plan, centre.data, constant, report)
        left = self._evolved_left(plan, self._left_centre.data, constant, step.is_last)
        n = int(np.sum(self.values.real <= self.values[self.wanted - 1].real))  # a conjugate pair stays together
        self.pencil = np.array([left[:n] @ images[:n].T, left[:n] @ right[:n].T])
        self.levels.append(np.sort_complex(scipy.linalg.eigvals(*self.pencil, check_finite=False))[: self.wanted])
        before = orthonormalise(centre.data[: self.wanted].copy())
        report.change += float(np.sum((before - (before @ right.T) @ right) ** 2))
        weights = np.where(np.arange(len(right)) < n, 1.0, 1.0 if step.is_last else _GUARD)[:, None]
        self._left_centre = centre._replace(data=weights * left)
        return centre._replace(data=weights * right)

    def _stepped(self, here: local.Local, vectors: np.ndarray) -> tuple[np.ndarray, float]:
        """The evolved vectors, and for how long."""
        doublings = _DOUBLINGS if self.passes > _WARY_SWEEPS else 0
        vectors, _, time = local.evolved_subspace(here, vectors, self.depth, doublings, self.scale)
        return vectors, time

    def _evolved_right(
        self, plan: Plan, vectors: np.ndarray, constant: np.ndarray, report: Report
    ) -> tuple[np.ndarray, ...]:
        """The vectors, their images and their levels. With a `constant` their sum is 0, and its level is lifted."""
        here = local.Local(plan, constant * math.sqrt(2 * self.scale * len(vectors)))
        vectors = vectors - (vectors @ constant.T) @ constant
        vectors, time = self._stepped(here, vectors)
        report.time += time
        images = local.image(here, vectors)
        values, mixing = _slowest_first(vectors @ images.T)
        return mixing @ vectors, mixing @ images, values

    def _evolved_left(self, plan: Plan, vectors: np.ndarray, constant: np.ndarray, whole: bool) -> np.ndarray:
        """The vectors up to a multiple of the constant, unless they must be `whole`."""
        here = local.Local(_transposed(plan), constant[:0])
        vectors = self._stepped(here, np.vstack([constant, vectors]))[0][len(constant) :]
        images = local.image(here, vectors)
        levels = images @ vectors.T
        if whole and len(constant):
            vectors = vectors + np.linalg.lstsq(levels, images @ constant.T)[0] @ constant
        return np.asarray(_slowest_first(levels.T)[1] @ vectors)

    def _truncated(self, step: Step, centre: Tensor, cutoff: float, max_bond: int, report: Report) -> Tensor:
        """The kets of the far bond. With `safeguards`, they hold more than the right vectors need."""
        if safeguards := self.safeguards:
            centre = centre._replace(data=np.vstack([centre.data, _LEFT_SHARE * self._left_centre.data]))
            least = min(safeguards.least_bond, max_bond)
            if cutoff > safeguards.finest_cutoff and centre.layout.far[1].sum() < 3 * least:
                kept = truncation.truncated(centre, step.rule, cutoff, max_bond)[0].layout.far[1].sum()
                if kept * (1 + tuning.EXPANSION) < least:
                    return self._kets.split(step, centre, safeguards.finest_cutoff, least, Report())[0]
        return self._kets.split(step, centre, cutoff, max_bond, report)[0]

    def split(self, step: Step, centre: Tensor, cutoff: float, max_bond: int, report: Report) -> tuple[Tensor, Tensor]:
        if step.ahead:
            kets = self._truncated(step, centre, cutoff, max_bond, report)
        else:
            kets = truncation.truncated(centre, step.rule, FINEST_CUTOFF, UNLIMITED)[0]
        labels, left = kets.layout.far[0], self._left_centre
        thin = blocks.layout_of(step.rule, kets.layout.near, np.array([labels, np.ones_like(labels)]))
        ones = Tensor(thin, _constant(thin, self._sums_behind[-1], self.gauge[step.site], np.ones(len(labels)))[None])
        bras, sums = [], []
        for j, label in enumerate(labels):
            rows, constant = canonical.columns_of(kets, j), canonical.columns_of(ones, j)[0]
            tested = constant * self.conserves
            place = blocks.find(left.layout.far[0], label)
            if place < 0:
                bras.append(_tilted(rows, tested, np.zeros((0, len(constant))), 1.0))
            elif len(rows) == len(constant):
                bras.append(rows)
            else:
                wanted = truncation.columns_of(left.layout, left.data, place, 0)
                bras.append(_tilted(rows, tested, wanted, self.ridge))
                self.left_lost += float(np.sum((wanted - wanted @ rows.T @ bras[-1]) ** 2))
            sums.append(rows @ constant)
        joined = np.concatenate(sums)
        self._sums_behind.append(joined / np.linalg.norm(joined) if self.conserves else np.ones(len(joined)))
        self._bras.append(canonical.joined(step.rule, kets.layout.near, labels, bras))
        self._carry = blocks.project(kets, left)
        return kets, self._bras[-1]


def _tilted(kets: np.ndarray, constant: np.ndarray, left: np.ndarray, ridge: float) -> np.ndarray:
    """Rows dual to the orthonormal `kets`, whose span holds `constant`, and `left` as far as the ridge lets it."""
    inside = kets @ constant
    size = inside @ inside
    tilt = np.outer(inside, constant - inside @ kets) / (size + 1e-12 * (constant @ constant) + 1e-300)
    held = left @ kets.T
    missing = left - held @ (kets + tilt)
    held -= np.outer(held @ inside, inside) / (size + 1e-300)
    return kets + tilt + np.linalg.solve(held.T @ held + ridge * np.eye(len(kets)), held.T @ missing)


def _slowest_first(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues by real part, and real orthonormal rows whose first few span the first few eigenvectors."""
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(values.real, kind="stable")
    real = np.where(values.imag < 0, vectors.imag, vectors.real)
    return values[order], orthonormalise(real.T[order])


def _scaled(centre: Tensor, factors: np.ndarray) -> Tensor:
    return centre._replace(data=centre.data * factors[_letters(centre.layout)])


def _letter_weights(centre: Tensor, n_letters: int) -> np.ndarray:
    squares = np.sum(centre.data**2, axis=0)
    return np.bincount(_letters(centre.layout), squares / squares.sum(), n_letters) + _RARE


@kernel
def _letters(layout: blocks.Layout) -> np.ndarray:
    """The letter of each entry of a tensor."""
    letters = np.empty(layout.starts[-1], np.int64)
    for near, letter, far, offset in layout.edges:
        for i in range(layout.near[1, near] * layout.far[1, far]):
            letters[offset + i] = letter
    return letters


@kernel
def _constant(layout: blocks.Layout, behind: np.ndarray, gauge: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The sum over all words as a tensor, given the sums on both bonds."""
    data, rows, columns = np.empty(layout.starts[-1]), marginals.places(layout.near), marginals.places(layout.far)
    for near, letter, far, offset in layout.edges:
        width = layout.far[1, far]
        for i in range(layout.near[1, near]):
            for j in range(width):
                data[offset + i * width + j] = behind[rows[near] + i] * gauge[letter] * ahead[columns[far] + j]
    return data


@kernel
def _transposed(plan: Plan) -> Plan:
    rows, near, far = plan.rows.copy(), np.empty(len(plan.near)), np.empty(len(plan.far))
    for t in range(len(rows)):
        left, source, right, target, m, k, inner, n = plan.rows[t]
        rows[t, 1], rows[t, 3], rows[t, 4], rows[t, 5], rows[t, 6], rows[t, 7] = target, source, k, m, n, inner
        for i in range(m * (left != IDENTITY)):
            for j in range(k):
                near[left + j * m + i] = plan.near[left + i * k + j]
        for i in range(inner * (right != IDENTITY)):
            for j in range(n):
                far[right + j * inner + i] = plan.far[right + i * n + j]
    return Plan(rows, plan.values, near, far, plan.scratch)
