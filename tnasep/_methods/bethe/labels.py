"""Which labels may hold the slow levels of a sector: first guesses, their neighbours and estimates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from .chain import Excitation, Label, NestedChain, Partition


def seeds(chain: NestedChain, quanta: int) -> Iterator[Label]:
    """Ways to carry `quanta` of sound in one direction: packed into one level, which overflows into the others."""
    n_levels = len(chain.twists)
    boxes = [(chain.filled[c], chain.counts[c + 1]) for c in range(n_levels)]
    # Once the levels above it are merged, a level has all their room.
    wide = [(chain.filled[c], chain.length - chain.filled[c]) for c in range(n_levels)]
    for shapes, first, tall in itertools.product((boxes, wide), range(n_levels), (True, False)):
        left, parts = abs(quanta), {}
        for c in [*range(first, n_levels), *range(first)]:
            parts[c] = _packed(left, shapes[c], tall)
            left -= sum(parts[c])
        if not left:
            yield tuple(Excitation(up=parts[c]) if quanta > 0 else Excitation(down=parts[c]) for c in range(n_levels))


def _packed(quanta: int, box: tuple[int, int], tall: bool) -> Partition:
    height, width = box
    quanta = min(quanta, height * width)
    if tall:
        full, extra = divmod(quanta, height)
        return (full + 1,) * extra + (full,) * (height - extra if full else 0)
    full, extra = divmod(quanta, width)
    return (width,) * full + ((extra,) if extra else ())


def neighbours(label: Label) -> Iterator[Label]:
    """The labels of the same momentum in which one root has stepped up and one down."""
    for raised in stepped(label, up=True):
        yield from stepped(raised, up=False)


def n_quanta(label: Label) -> int:
    return sum(excitation.quanta for excitation in label)


def stepped(label: Label, up: bool) -> Iterator[Label]:
    """The labels in which one root has taken a step."""
    for c, excitation in enumerate(label):
        ahead, behind = excitation if up else excitation[::-1]
        pairs = [(grown, behind) for grown in _grown(ahead)] + [(ahead, shrunk) for shrunk in _shrunk(behind)]
        for pair in pairs:
            yield (*label[:c], Excitation(*(pair if up else pair[::-1])), *label[c + 1 :])


def _grown(rows: Partition) -> Iterator[Partition]:
    for i, row in enumerate((*rows, 0)):
        if i == 0 or rows[i - 1] > row:
            yield (*rows[:i], row + 1, *rows[i + 1 :])


def _shrunk(rows: Partition) -> Iterator[Partition]:
    for i, (row, below) in enumerate(itertools.pairwise((*rows, 0))):
        if row > below:
            yield (*rows[:i], row - 1, *rows[i + 1 :]) if row > 1 else rows[:i]


def estimate(chain: NestedChain, label: Label) -> float:
    """Roughly Re E over right + left: the diffusive estimate of `sectors`, with each level sped up by the bias."""
    length, angles, filled = chain.length, chain.angles.tolist(), chain.filled
    quantum, stiffness = 1 - math.cos(2 * math.pi / length), 1 / (2 * length**2 * (length - 1))
    total = 0.0
    speeds: list[float] = []
    for c, excitation in enumerate(label):
        pairs = filled[c] * (length - filled[c])
        # The ratio of the KPZ rate 6.5 * 2 (p - q) sqrt(r (1 - r)) / L^1.5 to the diffusive one.
        ratio = 0.66 * (1 - chain.tau) / (1 + chain.tau) * math.sqrt(pairs / length)
        speed = math.hypot(1, ratio)
        total += speed * (quantum * _cost(excitation, length) + stiffness * pairs * angles[c] ** 2)
        for b, other in enumerate(speeds):
            # Opposite twists on nearby levels cancel, at any speed. In doubt the estimate should be low.
            cross = 2 * stiffness * filled[b] * (length - filled[c]) * angles[b] * angles[c]
            total += min(cross, cross * math.sqrt(speed * other))
        speeds.append(speed)
    return total


def _cost(excitation: Excitation, length: int) -> float:
    """In quanta. A bound state of J of them, a Bloch wall, costs J (L - J) / (L - 1)."""
    return sum(j * max(length - j, length / 2) / (length - 1) for j in map(sum, excitation))
