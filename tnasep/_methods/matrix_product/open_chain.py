"""The stationary state of a uniform open chain, as the product <W| X ... X |V> of a matrix D or E for each site.

With q = left / right, D = 1 + d and E = 1 + e, the algebra of Derrida, Evans, Hakim and Pasquier reads
d e - q e d = 1 - q, <W| e = a <W| and d |V> = b |V>. Its solution by bidiagonal matrices is infinite, and is cut here.
"""

from __future__ import annotations

import math

import numpy as np

from ..._distributions.mps_form import MpsForm
from ..._encodings.words import encoding_for
from ..._model import traits
from ..._model.geometry import OpenChain
from ..._results.state import State, distances, fingerprint, state_with
from ..._runtime.budget import MemoryMeter
from ..._runtime.failures import OutOfMemory, OutOfTime
from ..._runtime.settings import Settings
from ..._tensors import assembly
from . import chain_cost
from .chain_cost import Algebra

_COMPARED = 24
"""Positions, evenly spread, whose correlations the two products must share. All would cost the length squared."""

_NOISE = 16 * float(np.finfo(float).eps)
"""On the terms of the coarser product, so that its distance also shows how much rounding is amplified."""

_MARGIN = 4.0
"""On that distance, since noise may cancel by chance."""


def stationary(chain: OpenChain, settings: Settings) -> State:
    """The matrices grow until a coarser product agrees within the tolerance, or they are whole."""
    algebra, rng = chain_cost.algebra(chain), np.random.default_rng(settings.seed)
    assert algebra is not None
    meter, best = MemoryMeter(settings.memory_limit), None
    size = chain_cost.first_size(chain, algebra, settings.tol)
    try:
        while True:
            finer = chain_cost.next_size(chain, size)
            meter.check(chain_cost.n_bytes(chain, finer), "the matrix product")
            coarse = _observed(_product(chain, _matrices(algebra, size, _NOISE * rng.uniform(-1, 1, (6, size)))))
            settings.deadline.check()
            form = _product(chain, _matrices(algebra, finer, np.zeros((6, finer))))
            best = state_with(form, _errors(chain, distances(chain, coarse, _observed(form))), "matrix_product")
            if settings.error_in_tol_terms(best.errors) <= settings.tol or finer == size:
                return best
            size = finer
    except (OutOfTime, OutOfMemory) as failure:
        raise type(failure)(str(failure), best) from None


def _matrices(algebra: Algebra, size: int, noise: np.ndarray) -> np.ndarray:
    """E and D, over the growth of their sum. <W| and |V> are the first unit vector. Each term has a row of `noise`."""
    q, a, b = algebra
    terms = np.outer([q, a * b, a, b], q ** np.arange(size)) * (1 + noise[:4])
    products = ((1 - terms[0]) * (1 - terms[1]))[:-1]
    roots = np.sqrt(np.abs(products))
    empty = np.diag(1 + noise[4] + terms[2]) + np.diag(np.sign(products) * roots, -1)
    full = np.diag(1 + noise[5] + terms[3]) + np.diag(roots, 1)
    return np.array([empty, full]) / (2 + algebra.reach + 1 / algebra.reach)


def _product(chain: OpenChain, matrices: np.ndarray) -> MpsForm:
    encoding, n_sites = encoding_for(chain, "lattice"), chain.n_sites
    sites: list[assembly.Arcs] = []
    for site in range(n_sites):
        rows, columns = (min(bond, n_sites - bond) + 1 for bond in (site, site + 1))  # an index moves by at most 1
        sites.append([(0, letter, 0, matrices[kind, :rows, :columns]) for letter, kind in enumerate(encoding.kinds)])
    return MpsForm.normalised(encoding, assembly.from_arcs(encoding.space, sites, float))


def _observed(form: MpsForm) -> np.ndarray:
    positions = np.unique(np.linspace(0, form.model.n_sites - 1, _COMPARED).astype(int))
    return fingerprint(form, lambda a, b: form.correlation_among(a, b, positions))


def _errors(chain: OpenChain, apart: dict[str, float]) -> dict[str, float]:
    scale = traits.rate_scale(chain)
    chance = _MARGIN * max(apart["density"], apart["correlation"], apart["current"] / scale)
    chance += _NOISE * math.sqrt(16 + chain.n_sites)
    return {"density": chance, "correlation": chance, "current": chance * scale}
