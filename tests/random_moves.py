"""Seeded small models with random extra moves, and a few known ones, for the property tests of every method."""

import brute_force
import numpy as np

from tnasep import OpenChain, Ring, Segment
from tnasep._model.extra_moves import Move

GEOMETRIES = ("Ring", "Segment", "OpenChain")
_SIZES = [(1,), (1,), (2,), (3,), (1, 1), (1, 2), (2, 2), (3, 1), (2, 3)]


def random_model(seed, geometry=None, *, unique=True, by_site=None, conserving=None, least=6, most=300):
    """A model of `least` to `most` configurations with one to three moves of one to four tokens.

    `unique` asks for one stationary state. `by_site` and `conserving` (of all counts) are drawn unless given.
    """
    rng = np.random.default_rng(seed)
    geometry = geometry or GEOMETRIES[seed % 3]
    by_site = rng.random() < 0.4 if by_site is None else by_site
    conserving = rng.random() < 0.25 if conserving is None else conserving
    while True:
        model = _draw(rng, geometry, by_site, conserving)
        fits = least <= len(brute_force.configurations(model)) <= most
        if fits and (not unique or brute_force.n_stationary_states(model) == 1):
            return model


def _draw(rng, geometry, by_site, conserving):
    sizes = _SIZES[rng.integers(len(_SIZES))]
    n_sites = int(rng.integers(4, 7)) + min(sizes) + (len(sizes) == 1) - 1

    def rate():
        return rng.uniform(0.2, 1.5, n_sites).round(3) if by_site else round(rng.uniform(0.2, 1.5), 3)

    moves = []
    for _ in range(rng.integers(1, 4)):
        before, after = _sides(rng, sizes, n_sites, conserving)
        moves.append(Move(before, after, rate(), jumps=_jumps(rng, sizes, before, after)))
        if rng.random() < 0.6:
            moves.append(Move(after, before, rate(), jumps=_jumps(rng, sizes, after, before)))
    rates = {"right": rate() * (rng.random() < 0.9), "left": 0.4 * rate() * (rng.random() < 0.7), "moves": moves}
    if geometry == "OpenChain":
        ends = rng.uniform(0.2, 1, (4, len(sizes))).round(3) * [[1], [1], [rng.random() < 0.4], [rng.random() < 0.4]]
        return OpenChain(
            n_sites, sizes, entry=ends[0], exit=ends[1], reverse_entry=ends[2], reverse_exit=ends[3], **rates
        )
    while np.dot(counts := rng.integers(0, 4, len(sizes)), sizes) > n_sites:
        pass
    return (Ring if geometry == "Ring" else Segment)(n_sites, tuple(counts), sizes, **rates)


def _sides(rng, sizes, n_sites, conserving):
    """Two different rows of tokens of one span, which are not a plain swap."""
    by_kind = np.array([1, *sizes])
    while True:
        before, after = (tuple(rng.integers(0, len(by_kind), rng.integers(1, 5)).tolist()) for _ in range(2))
        after = tuple(rng.permutation(before).tolist()) if conserving else after
        swap = len(before) == 2 and after == before[::-1]
        if before != after and not swap and by_kind[list(before)].sum() == by_kind[list(after)].sum() <= n_sites:
            return before, after


def _jumps(rng, sizes, before, after):
    """None where the matching is plain to the brute force too, and else a random one."""
    by_kind = np.array([1, *sizes])
    old, new = (
        [(int(by_kind[list(side[:i])].sum()), kind) for i, kind in enumerate(side) if kind] for side in (before, after)
    )
    if sorted(before) == sorted(after) or len(old) == len(new) == 1 or not old or not new:
        return None
    return [(kind, start, new[j][0]) for (start, kind), j in zip(old, rng.permutation(len(new)), strict=False)]


def katz_lebowitz_spohn(n_sites, count, epsilon=0.5, delta=0.2):
    """Its stationary weights are ((1 - epsilon) / (1 + epsilon)) ** (pairs of touching molecules)."""
    rates = {(0, 0): 1 + delta, (1, 1): 1 - delta, (1, 0): 1 + epsilon, (0, 1): 1 - epsilon}
    moves = [Move((a, 1, 0, b), (a, 0, 1, b), rate) for (a, b), rate in rates.items()]
    return Ring(n_sites, (count,), (1,), 0.0, 0.0, moves=moves)


def langmuir(size, attach, detach):
    return [Move((0,) * size, (1,), attach), Move((1,), (0,) * size, detach)]


def motors(n_sites, count, size=1):
    """Class 1 waits and is primed to class 2, which steps and so falls back to class 1."""
    moves = [Move((1,), (2,), 0.7), Move((2,), (1,), 0.1), Move((2, 0), (0, 1), 1.3)]
    return Ring(n_sites, (count, 0), (size, size), 0.0, 0.0, moves=moves)


KNOWN = [
    katz_lebowitz_spohn(8, 3),
    motors(6, 2),
    motors(7, 2, size=2),
    Ring(8, (1,), (3,), 0.9, 0.2, moves=langmuir(3, 0.3, 0.5)),
    Segment(7, (1,), (2,), 0.9, 0.2, moves=langmuir(2, 0.3, 0.5)),
    OpenChain(6, (1,), entry=0.2, exit=0.3, moves=langmuir(1, 0.1, 0.15)),
    OpenChain(9, (3,), entry=0.4, exit=0.7, moves=[Move((1,), (0, 0, 0), 0.1)]),
]

SPLIT = [
    Ring(6, (2,), (1,), 1.0, 0.3, moves=[Move((1, 1), (0, 0), 0.5), Move((0, 0), (1, 1), 0.2)]),  # parity
    Ring(8, (3,), (1,), 0.0, 0.0, moves=[Move((1, 0, 0), (0, 0, 1), 1.0), Move((0, 0, 1), (1, 0, 0), 0.4)]),
    Segment(
        8, (4,), (1,), 0.0, 0.0, moves=[Move((0, 1, 1, 0), (1, 0, 0, 1), 1), Move((1, 0, 0, 1), (0, 1, 1, 0), 0.6)]
    ),
    Ring(7, (0,), (2,), 0.0, 0.0, moves=[Move((0, 0), (1,), 1.0)]),  # jams
]
"""Models with several closed classes."""
