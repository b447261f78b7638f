"""A Markov approximation of the stationary state, in whose metric a tensor network is balanced.

Truncation goes by the 2-norm, which weighs a configuration by P squared. For the vector P / sqrt(Q), with
Q close to P, it weighs it by about P, and the left and right vectors of slow levels become alike.
"""

from __future__ import annotations

import numpy as np

from .._encodings.words import Encoding
from .._model import traits
from .._runtime.compilation import kernel
from .._tensors import mps
from .mps_form import MpsForm

_FLOOR = 1e-7
_WORK = 1e9  # the approximation need not converge: it only has to be of the right size


def root_weights(encoding: Encoding) -> np.ndarray:
    """(site, letter): factors whose product over a word is sqrt(Q)."""
    space = encoding.space
    chances = MpsForm.normalised(encoding, mps.flat(space)).letter_chances()
    if not space.totals:
        chances = np.eye(1, space.n_letters).repeat(space.length, axis=0)
    listed = [replacement for site in range(space.length) for replacement in encoding.replacements(site)]
    if listed:
        patterns = [pattern for r in listed for pattern in (r.marker, r.before, r.after)]
        starts = np.cumsum([0, *map(len, patterns)])
        entries = np.array([entry for pattern in patterns for entry in pattern], np.int64)
        rates = np.array([replacement.rate for replacement in listed]) * 0.2 / traits.rate_scale(encoding.model)
        steps = int(min(_WORK / (len(entries) + chances.size), 20 * space.length**2 + 2000))
        steps = max(steps, 60 * space.length)  # time enough to cross the chain
        _relax(chances, space.needs, entries, starts, rates, steps)
    chances = np.maximum(chances, 0) + _FLOOR / space.n_letters
    links = np.zeros((space.length, space.n_links))
    np.add.at(links.T, space.needs, chances.T)
    weights = chances / links[:, space.needs]
    return np.sqrt(np.maximum(weights, _FLOOR))


@kernel
def _relax(
    chances: np.ndarray, needs: np.ndarray, entries: np.ndarray, starts: np.ndarray, rates: np.ndarray, steps: int
) -> None:
    """Euler steps of the letters' chances, closed by taking a word to be a Markov chain in its links."""
    flows = np.zeros(len(rates))
    links = np.zeros((len(chances), needs.max() + 1))
    for step in range(steps):
        for site in range(len(chances)):
            for letter in range(len(needs)):
                links[site, needs[letter]] = 1e-300
            for letter in range(len(needs)):
                links[site, needs[letter]] += max(chances[site, letter], 0.0)
        for r in range(len(rates)):
            flow = rates[r]
            for i in range(starts[3 * r], starts[3 * r + 1]):
                site, letter = entries[i, 0], entries[i, 1]
                flow *= max(chances[site, letter], 0.0) / (links[site, needs[letter]] if i > starts[3 * r] else 1.0)
            flows[r] = flow
        before = chances.copy() if step % 64 == 0 else chances
        for r in range(len(rates)):
            for i in range(starts[3 * r + 1], starts[3 * r + 3]):
                chances[entries[i, 0], entries[i, 1]] += flows[r] if i >= starts[3 * r + 2] else -flows[r]
        if step % 64 == 0:
            moved = 0.0
            for site in range(len(chances)):
                for letter in range(len(needs)):
                    moved = max(moved, abs(chances[site, letter] - before[site, letter]))
            if moved < 1e-9:
                return
