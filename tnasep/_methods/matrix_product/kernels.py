"""Compiled sums over all words of u used services, v arrivals and j unused services.

Each sum is divided by the number of ways to place the arrivals. That makes it the chance of j unused
services, so nothing overflows on a ring of any size. The last axis runs over starts of the queue, and
`used[middle + h]` and `unused[middle + h]` hold the chances at h above the start.
"""

from __future__ import annotations

import math

import numpy as np

from ..._runtime.compilation import kernel

_NEGLIGIBLE = 1e-100  # set to zero, since arithmetic on subnormal numbers is slow


@kernel
def extend_word_sums(
    sums: np.ndarray, used: np.ndarray, unused: np.ndarray, middle: int, first: int, stop: int, outward: bool
) -> None:
    """Fill in `sums[j modulo its length, u, v, start]` for first <= j < stop, from those for j = first - 1.

    The words begin at `middle` if `outward`, and else they end there.
    """
    layers, top, width = len(sums), sums.shape[1] - 1, sums.shape[3]
    none = np.zeros(width)
    for j in range(first, stop):
        here, below = sums[j % layers], sums[(j - 1) % layers]
        for u in range(top + 1):
            for v in range(top + 1):
                if u + v + j == 0:
                    here[0, 0] = 1.0
                    continue
                arrival, service = v / (u + v + j), (u + j) / (u + v + j)
                length = middle + (v - u if outward else u - v)
                use, skip = used[length + 1 if outward else length], unused[length]
                less_v = here[u, v - 1] if v else none
                less_u = here[u - 1, v] if u else none
                less_j = below[u, v] if j else none
                for i in range(width):
                    value = arrival * less_v[i] + service * (use[i] * less_u[i] + skip[i] * less_j[i])
                    here[u, v, i] = value if value > _NEGLIGIBLE else 0.0


@kernel(fastmath={"reassoc"})
def add_windows(
    windows: np.ndarray,
    least: int,
    outward: np.ndarray,
    homeward: np.ndarray,
    joint: np.ndarray,
    ends: np.ndarray,
    sizes: np.ndarray,
    log_binomials: np.ndarray,
) -> None:
    """Add to `windows[U - least, letters, sites]` the chance of a window of so many letters and sites.

    The whole word has U arrivals. It is the window, a letter of the factor `joint` (by rise), and the way
    home. `ends` counts the used, arrival and unused letters that stand outside both sums.
    """
    n_unused, top, _, width = outward.shape
    n_unused, top, middle = n_unused - 1, top - 1, len(joint) // 2
    arrived = np.empty(width)
    for j in range(n_unused - ends[2] + 1):
        back_j = n_unused - ends[2] - j
        for u in range(top + 1):
            for v in range(top + 1):
                for i in range(width):
                    arrived[i] = outward[j, u, v, i] * joint[middle + v - u, i]
                sites = (u * sizes[0] + v * sizes[1] + j * sizes[2]) % windows.shape[2]
                for total in range(max(least, u + ends[0], v + ends[1]), top + 1):
                    back_u, back_v = total - u - ends[0], total - v - ends[1]
                    value = 0.0
                    for i in range(width):
                        value += arrived[i] * homeward[back_j, back_u, back_v, i]
                    if value > 1e-25:
                        ways = log_binomials[u + v + j, v] + log_binomials[back_u + back_v + back_j, back_v]
                        share = math.exp(ways - log_binomials[2 * total + n_unused, total])
                        windows[total - least, u + v + j, sites] += value * share


@kernel
def draw_words(counts: np.ndarray, t: float, n: int, rng: np.random.Generator) -> np.ndarray:
    """(n, tokens): exact draws of words of ranks, by Martin's multi-line queue.

    Each row has services at random places. Those whom the row above served queue up for them, rank by
    rank: one takes the service at its own place if that is free, or else the i-th free one ahead, with
    a chance proportional to t^i. Services left over make the next rank.
    """
    length, last = counts.sum(), len(counts) - 1
    words, places = np.full((n, length), last, np.int8), np.arange(length)
    for word in words:
        n_services = 0
        for row in range(last):
            n_services += counts[row]
            for i in range(n_services):
                other = min(i + int(rng.random() * (length - i)), length - 1)
                places[i], places[other] = places[other], places[i]
            waiting, n_free = word.copy(), n_services
            word[:] = last
            for i in range(n_services):
                word[places[i]] = row
            for rank in range(row):
                for x in range(length):
                    if waiting[x] == rank and word[x] == row:
                        word[x], waiting[x], n_free = rank, last, n_free - 1
                for x in range(length):
                    if waiting[x] == rank:
                        passed, y = _geometric(t, n_free, rng.random()), x
                        while passed >= 0:
                            y = y + 1 if y + 1 < length else 0
                            passed -= word[y] == row
                        word[y], n_free = rank, n_free - 1
    return words


@kernel
def _geometric(t: float, n: int, uniform: float) -> int:
    """One of 0..n-1, with chances proportional to t^i."""
    if t == 0:
        return 0
    value = uniform * n if t == 1 else math.log1p(uniform * math.expm1(n * math.log(t))) / math.log(t)
    return min(int(value), n - 1)
