"""Small models by brute force, straight from the move rules. It reads only a model's public fields.

A configuration is a tuple of (position, class) pairs by rising position, and H is that of dP/dt = -H P.
Weight vectors follow the order of `configurations(model)`.
"""

import functools
import itertools

import numpy as np
import scipy.linalg
import scipy.sparse


def _is(model, geometry):
    return type(model).__name__ == geometry


def columns(model):
    return model.n_sites + (_is(model, "Segment") and 0 in model.sizes)


def _rate(model, name, kind, x):
    value = getattr(model, name)
    if value is None:
        value = getattr(model, name.removeprefix("overtake_"))
    value = np.atleast_2d(value)
    x = x % model.n_sites if _is(model, "Ring") else x
    return value[min(kind - 1, value.shape[0] - 1), min(x, value.shape[1] - 1)]


def allowed(model, molecules):
    """Whether molecules in this order keep apart and inside. On a ring their positions are not yet wrapped."""
    if not molecules:
        return True
    ends = [x + model.sizes[kind - 1] for x, kind in molecules]
    if any(end > x for end, (x, _) in zip(ends, molecules[1:], strict=False)):
        return False
    if _is(model, "Ring"):
        return ends[-1] <= molecules[0][0] + model.n_sites
    if _is(model, "Segment"):
        return molecules[0][0] >= 0 and ends[-1] <= model.n_sites
    return molecules[0][0] >= 0 and molecules[-1][0] < model.n_sites


def _laid_out(model, tokens):
    """The (offset, class) of the molecules among these tokens, and the sites that all of them cover."""
    placed, x = [], 0
    for kind in tokens:
        placed += [(x, kind)] * (kind > 0)
        x += model.sizes[kind - 1] if kind else 1
    return placed, x


def _rates_where_it_fits(model, move):
    (old, width), (new, _) = _laid_out(model, move.before), _laid_out(model, move.after)
    for x, rate in enumerate(np.broadcast_to(move.rate, model.n_sites)):
        if _is(model, "OpenChain"):
            fits = all(x + offset < model.n_sites for offset, _ in old + new)
        else:
            fits = width + x * _is(model, "Segment") <= model.n_sites
        if fits and rate:
            yield x, rate


def _count_changes(model):
    classes = range(1, len(model.sizes) + 1)
    active = [move for move in model.moves if list(_rates_where_it_fits(model, move))]
    return np.array([[0] * len(classes), *([m.after.count(k) - m.before.count(k) for k in classes] for m in active)])


def _jumps(model, move):
    """As declared; else the molecules of each class keep their order, or the only one changes its class."""
    if move.jumps is not None:
        return move.jumps
    (old, _), (new, _) = _laid_out(model, move.before), _laid_out(model, move.after)
    if sorted(k for _, k in old) == sorted(k for _, k in new) or len(old) == len(new) == 1:
        old, new = (sorted(side, key=lambda pair: pair[::-1]) for side in (old, new))
        return [(kind, start, end) for (start, kind), (end, _) in zip(old, new, strict=True)]
    assert not old or not new, "the brute force needs the jumps of this move to be declared"
    return []


def _rewritings(model, configuration):
    """The user's moves, on a picture of the lattice with a class on each head, 0 on holes and -1 on other sites."""
    n, ring = model.n_sites, _is(model, "Ring")

    def wrapped(x):
        return x % n if ring else x

    picture = {wrapped(x + i): -1 if i else kind for x, kind in configuration for i in range(model.sizes[kind - 1])}
    for move in model.moves:
        (old, _), (new, _) = _laid_out(model, move.before), _laid_out(model, move.after)
        wanted = [cell for kind in move.before for cell in [kind] + [-1] * (model.sizes[kind - 1] - 1 if kind else 0)]
        for x, rate in _rates_where_it_fits(model, move):
            if all(picture.get(wrapped(x + i), 0) == cell for i, cell in enumerate(wanted)):
                gone, come = ({(wrapped(x + offset), kind) for offset, kind in side} for side in (old, new))
                jumps = [(kind, x + start, x + end) for kind, start, end in _jumps(model, move)]
                yield tuple(sorted(set(configuration) - gone | come)), rate, jumps


@functools.lru_cache(maxsize=16)
def configurations(model):
    classes = range(1, len(model.sizes) + 1)
    is_open, changes = _is(model, "OpenChain"), _count_changes(model)
    rank = np.linalg.matrix_rank(changes)

    @functools.cache
    def agrees(kinds):
        """Whether the counts differ from the model's by a combination of the moves' changes."""
        difference = [kinds.count(kind) - model.counts[kind - 1] for kind in classes]
        return np.linalg.matrix_rank(np.vstack([changes, difference])) == rank

    found, layer = [], [()]
    while layer:
        found += [c for c in layer if is_open or agrees(tuple(sorted(kind for _, kind in c)))]
        layer = [
            (*c, (x, kind))
            for c in layer
            for kind in classes
            if is_open or changes[:, kind - 1].any() or sum(k == kind for _, k in c) < model.counts[kind - 1]
            for x in range(c[-1][0] if c else 0, columns(model))
            if allowed(model, (*c, (x, kind)))
        ]
    return found


def _normal(model, molecules):
    """Positions wrapped onto the ring. A molecule that has gone round stands before those it meets."""
    if not _is(model, "Ring"):
        return tuple(molecules)
    n = model.n_sites
    return tuple((x % n, kind) for x, kind in sorted(molecules, key=lambda pair: (pair[0] % n, -(pair[0] // n))))


def shifted(model, configuration, by=1):
    return _normal(model, [(x + by, kind) for x, kind in configuration])


def transitions(model, configuration):
    """Yield (new configuration, rate, [(class, from, to), ...]) for every move."""
    for new, rate, jumps in _attempts(model, list(configuration)):
        if rate and allowed(model, new):
            yield _normal(model, new), rate, jumps
    if model.moves:
        yield from _rewritings(model, configuration)


def _attempts(model, row):
    n = model.n_sites
    for j, (x, a) in enumerate(row):
        if _is(model, "Ring") and model.sizes[a - 1] == n:
            continue  # it fills the ring, and has no hole to hop into
        for step, name in ((1, "right"), (-1, "left")):
            yield [*row[:j], (x + step, a), *row[j + 1 :]], _rate(model, name, a, x), [(a, x, x + step)]
    pairs = [(row[:j], row[j], row[j + 1], row[j + 2 :]) for j in range(len(row) - 1)]
    if _is(model, "Ring") and len(row) > 1:
        pairs.append((row[1:-1], row[-1], (row[0][0] + n, row[0][1]), []))
    for before, (x, a), (y, b), after in pairs:
        if a != b and x + model.sizes[a - 1] == y:
            rate = _rate(model, "overtake_right", a, x) if a < b else _rate(model, "overtake_left", b, y)
            landing = x + model.sizes[b - 1]
            yield [*before, (x, b), (landing, a), *after], rate, [(a, x, landing), (b, y, x)]
    if _is(model, "OpenChain"):
        for a in range(1, len(model.sizes) + 1):
            yield [(0, a), *row], model.entry[a - 1], [(a, -1, 0)]
            yield [*row, (n - 1, a)], model.reverse_exit[a - 1], [(a, n, n - 1)]
            if row[:1] == [(0, a)]:
                yield row[1:], model.reverse_entry[a - 1], [(a, 0, -1)]
            if row[-1:] == [(n - 1, a)]:
                yield row[:-1], model.exit[a - 1], [(a, n - 1, n)]


def generator(model, tilt=None):
    """(H as a dense array, its configurations). `tilt` weighs a move by exp(tilt . displacement)."""
    matrix, basis = sparse_generator(model, tilt)
    return matrix.toarray(), basis


def sparse_generator(model, tilt=None):
    basis = list(configurations(model))
    index = {c: i for i, c in enumerate(basis)}
    entries = [(0.0, 0, 0)]
    for i, c in enumerate(basis):
        for new, rate, jumps in transitions(model, c):
            exponent = 0 if tilt is None else sum(tilt[kind - 1] * (to - start) for kind, start, to in jumps)
            entries += [(rate, i, i), (-rate * np.exp(exponent), index[new], i)]
    values, *places = zip(*entries, strict=True)
    return scipy.sparse.csr_array((values, tuple(places)), shape=(len(basis), len(basis))), basis


def spectrum(model):
    """Every (value, momentum), slowest first. The momentum is None unless H commutes with the shift."""
    matrix, basis = sparse_generator(model)
    blocks = {None: matrix}
    if _is(model, "Ring"):
        index = {c: i for i, c in enumerate(basis)}
        step = np.array([index[shifted(model, c)] for c in basis])
        if abs(matrix[step][:, step] - matrix).max() < 1e-13:
            waves = [_waves(step, model.n_sites, m) for m in range(model.n_sites)]
            blocks = {m: w.conj().T @ matrix @ w for m, w in enumerate(waves) if w.shape[1]}
    levels = [(complex(value), m) for m, block in blocks.items() for value in np.linalg.eigvals(block.toarray())]
    return sorted(levels, key=lambda level: (round(level[0].real, 9), level[0].imag < -1e-9, level[1] or 0))


def _waves(step, n, m):
    """Orthonormal columns with P(shifted c) = exp(2 pi i m / n) P(c), by projecting one member of each orbit."""
    images = [np.arange(len(step))]
    for _ in range(n - 1):
        images.append(step[images[-1]])
    images = np.array(images)
    images = images[:, images.min(axis=0) == images[0]]
    turn, orbit = np.indices(images.shape).reshape(2, -1)
    waves = scipy.sparse.csc_array((np.exp(2j * np.pi * m * turn / n), (images.ravel(), orbit)))
    norms = np.sqrt((abs(waves) ** 2).sum(axis=0))
    (kept,) = np.nonzero(norms > 1e-6)
    return waves[:, kept] / norms[kept]


def n_stationary_states(model):
    return scipy.linalg.null_space(generator(model)[0], 1e-11).shape[1]


def stationary(model):
    """The one stationary probability vector."""
    (vector,) = scipy.linalg.null_space(generator(model)[0], 1e-12).T
    return vector / vector.sum()


def evolved(model, start, time):
    """The probabilities at `time`, from a configuration or a weight vector."""
    matrix, basis = generator(model)
    if not isinstance(start, np.ndarray):
        start = np.eye(len(basis))[basis.index(tuple(start))]
    return scipy.linalg.expm(-time * matrix) @ start


def _occupations(model):
    basis = configurations(model)
    numbers = np.zeros((len(basis), len(model.sizes), columns(model)))
    for i, c in enumerate(basis):
        for x, kind in c:
            numbers[i, kind - 1, x] += 1
    return numbers


def density(model, weights):
    return np.tensordot(weights, _occupations(model), 1)


def correlation(model, weights, a, b):
    numbers = _occupations(model)
    return (numbers[:, a - 1].T * weights) @ numbers[:, b - 1]


def coverage(model, weights):
    result = np.zeros((len(model.sizes), columns(model)), np.asarray(weights).dtype)
    for weight, c in zip(weights, configurations(model), strict=True):
        for x, kind in c:
            for site in range(x, x + model.sizes[kind - 1]):
                if site < model.n_sites or _is(model, "Ring"):
                    result[kind - 1, site % model.n_sites] += weight
    return result


def bond_currents(model, weights):
    """Bond x joins positions x and x + 1; in an open chain, bond 0 is the entry."""
    is_open = _is(model, "OpenChain")
    bonds = model.n_sites + is_open if not _is(model, "Segment") else columns(model) - 1
    result = np.zeros((len(model.sizes), bonds), np.asarray(weights).dtype)
    for weight, c in zip(weights, configurations(model), strict=True):
        for _, rate, jumps in transitions(model, c):
            for kind, start, to in jumps:
                for x in range(min(start, to), max(start, to)):
                    result[kind - 1, (x + is_open) % bonds] += weight * rate * np.sign(to - start)
    return result


def distance(state, weights):
    """The largest error of a density, current or correlation of a `State`, against these weights."""
    model = state.model
    parts = [state.density() - density(model, weights), state.bond_currents() - bond_currents(model, weights)]
    for a, b in itertools.combinations_with_replacement(range(1, len(model.sizes) + 1), 2):
        parts.append(state.correlation(a, b) - correlation(model, weights, a, b))
    return max(np.abs(part).max(initial=0.0) for part in parts)
