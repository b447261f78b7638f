"""Seeded models with moves that hide their slowest level or their stationary state from a local search.

Each family draws the moves and rates once, and returns a function of the length.
"""

import itertools

import numpy as np

from tnasep import Move, OpenChain, Ring, Segment

PAIRS = [Move((0, 0), (1, 1), 1), Move((1, 1), (0, 0), 1)]
ANTI = [Move((a, b, a), (a, b, 1 - a), 1, jumps=()) for a in (0, 1) for b in (0, 1)]


def flips(rate):
    return [Move((0,), (1,), rate), Move((1,), (0,), rate)]


def contact(rate):
    return [Move((1,), (0,), 1), *(Move(pair, (1, 1), rate / 2, jumps=()) for pair in ((1, 0), (0, 1)))]


def thaw(period, width=4, rate=1.0):
    """Every window that does not occur in the repeated `period` flips its first site."""
    windows = itertools.product((0, 1), repeat=width)
    return [Move(w, (1 - w[0], *w[1:]), rate) for w in windows if "".join(map(str, w)) not in period * (width + 1)]


def annihilation(n_sites, geometry=Segment):
    return geometry(n_sites, (2,), (1,), 1, 1, moves=[Move((1, 1), (0, 0), 2)])


def coagulation(n_sites, geometry=Segment):
    return geometry(n_sites, (2,), (1,), 1, 1, moves=[Move((1, 1), (0, 1), 1), Move((1, 1), (1, 0), 1)])


def east(n_sites, geometry=Segment, filling=0.3):
    return geometry(n_sites, (1,), (1,), 0, moves=[Move((1, 0), (1, 1), filling), Move((1, 1), (1, 0), 1 - filling)])


def _rate(rng, low=0.2, high=2.0):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _rewriting(rng, sizes, accepts=lambda before, after: True):
    """Two different rows of tokens of one span, of up to three tokens each."""
    by_kind = np.array([1, *sizes])
    while True:
        before, after = (tuple(rng.integers(len(by_kind), size=rng.integers(1, 4)).tolist()) for _ in range(2))
        if before != after and by_kind[list(before)].sum() == by_kind[list(after)].sum() and accepts(before, after):
            return before, after


def _moves(rng, sizes, count, reversible, accepts=lambda before, after: True):
    moves = []
    for _ in range(count):
        before, after = _rewriting(rng, sizes, accepts)
        moves.append(Move(before, after, _rate(rng), jumps=()))
        if rng.random() < reversible:
            moves.append(Move(after, before, _rate(rng), jumps=()))
    return moves


def _sizes(rng):
    return [(1,), (1,), (1,), (2,), (1, 1), (1, 2)][rng.integers(6)]


def _any_moves(rng):
    sizes = _sizes(rng)
    return sizes, _moves(rng, sizes, rng.integers(2, 5), 0.6), {}


def _weakly_broken(rng):
    """The count modulo 2 or 3, or that of a sublattice, changes only by rare flips or at the ends."""
    period, weak = int(rng.integers(2, 4)), _rate(rng, 1e-4, 0.1)
    moves = [Move((0,) * period, (1,) * period, _rate(rng)), Move((1,) * period, (0,) * period, _rate(rng))]
    if rng.random() < 0.3:
        moves += [Move((1, b, 0), (0, b, 1), _rate(rng), jumps=[(1, 0, 2)]) for b in (0, 1)]
        return (1,), moves + flips(weak), {"right": weak, "left": 0.0, "entry": weak, "exit": weak}
    moves += _moves(rng, (1,), rng.integers(2), 1.0, lambda before, after: (sum(before) - sum(after)) % period == 0)
    return (1,), moves + flips(weak / 10), {"entry": weak, "exit": 2 * weak}


def _absorbing(rng):
    """Nothing comes from nothing."""
    sizes = _sizes(rng)
    moves = _moves(rng, sizes, rng.integers(2, 4), 0.0, lambda before, after: any(before))
    moves.append(Move((1,), (0,) * sizes[0], _rate(rng, 0.1, 1.0)))
    moves.append(Move((1, *(0,) * sizes[0]), (1, 1), _rate(rng, 0.5, 3.0)))
    return sizes, moves, {"entry": 0.0}


def _bistable(rng):
    """A site follows its two neighbours, or opposes them, and noise is rare."""
    staggered, noise = int(rng.random() < 0.3), _rate(rng, 1e-3, 0.1)
    moves = [Move((a, a ^ 1 ^ staggered, a), (a, a ^ staggered, a), _rate(rng, 1.0, 2.0)) for a in (0, 1)]
    moves += [Move((a, a, 1 - a), (a, a, a), _rate(rng, 0.3, 1.0)) for a in (0, 1) if not staggered]
    moves += [Move((0,), (1,), noise), Move((1,), (0,), noise * _rate(rng, 0.3, 3.0))]
    return (1,), moves, {"right": _rate(rng, 0.02, 0.5), "left": 0.0, "entry": noise, "exit": noise}


def _jammed(rng):
    """Packed rods that hardly evaporate, or a frozen pattern that rare flips melt."""
    weak = _rate(rng, 1e-5, 1e-2)
    if rng.random() < 0.5:
        size = int(rng.integers(2, 4))
        rod, holes = (1,), (0,) * size
        moves = [Move((1, 0), (0, *holes), _rate(rng, 0.05, 1.0)), Move(rod, holes, weak)]
        return (size,), moves + [Move(holes, rod, _rate(rng, 0.01, 1.0))] * (rng.random() < 0.5), {}
    period = ["110", "1100", "10", "1", "100", "11010"][rng.integers(6)]
    moves = thaw(period, 3 + (len(period) > 4), _rate(rng)) + flips(weak) * (rng.random() < 0.7)
    return (1,), moves, {"right": weak, "left": 0.0}


def _trapped(rng):
    """Rates by site over two decades, with a stretch that drifts backwards."""
    sizes, noise = _sizes(rng), np.exp(rng.normal(0, 0.8, (2, 64)))
    backwards = (np.arange(64) - rng.integers(2, 7)) % 64 < rng.integers(2, 5)
    rates = {"right": noise[0] * np.where(backwards, 0.3, 1), "left": noise[1] * np.where(backwards, 1, 0.1)}
    return sizes, _moves(rng, sizes, rng.integers(1, 3), 0.8), rates


FAMILIES = {
    "any moves": _any_moves,
    "weakly broken": _weakly_broken,
    "absorbing": _absorbing,
    "bistable": _bistable,
    "jammed": _jammed,
    "trapped": _trapped,
}


def tricky_model(seed):
    """The name of the family, and a function that gives the model on so many sites."""
    rng, name = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    sizes, moves, given = FAMILIES[name](rng)
    geometry, filling = (Ring, Segment, OpenChain)[rng.integers(3)], rng.uniform(0.25, 0.7) / sum(sizes)
    rates = {"right": _rate(rng), "left": _rate(rng, 0.1, 1.0) * (rng.random() < 0.7)}
    rates |= {"entry": _rate(rng, 0.1, 1.0), "exit": _rate(rng, 0.1, 1.0)} | given

    def on(n_sites):
        own = {key: rate[:n_sites].round(3) if np.ndim(rate) else rate for key, rate in rates.items()}
        if geometry is OpenChain:
            return OpenChain(n_sites, sizes, moves=moves, **own)
        counts = (max(round(filling * n_sites), 1),) * len(sizes)
        return geometry(n_sites, counts, sizes, own["right"], own["left"], moves=moves)

    return name, on
