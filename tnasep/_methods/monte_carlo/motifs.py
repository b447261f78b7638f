"""Observables that are not linear in the densities, for models with general moves.

Such moves may nearly conserve a count modulo p, or order the lattice in a pattern that no density shows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._model import traits
from ..._model.extra_moves import molecules
from ..._model.geometry import Model, kind_sizes

_MOST_WORDS = 27
"""All rows of touching tokens are watched up to the length that gives so many: four tokens of two kinds, or three of
three. A survey costs the square of their number."""

_MOST_WIDE_WORDS = 8
"""So many longer rows are taken from the moves."""

_MOST_PROFILES = 33
"""Waves, and also sites, in which words are watched. A longer lattice has those listed in `_wave_numbers`."""

_LONG_WAVES, _LONGEST_ORDER = 3, 8

_LARGEST_MODULUS, _LONGEST_PERIOD, _MOST_WEIGHTINGS = 8, 4, 5000
"""Counts are taken modulo up to the first, with weights that repeat after up to the second number of sites, as long as
there are at most the third number of such weights."""

_MOST_CHARACTERS = 12


class Character(NamedTuple):
    """exp(2 pi i sum of `turns[class - 1, x % period]` over the molecules), summed over its shifts as a wave."""

    turns: np.ndarray
    harmonic: int  # the wave has so many cycles in one period


class Motifs:
    """Rows of touching tokens, the *words*, summed along profiles; and characters of weighted counts.

    Attributes:
        profiles: (profile, site): waves, and without translation symmetry also single sites.
        wave_numbers: Of each profile, and then of each character. They matter only with translation symmetry.
    """

    def __init__(self, model: Model, period: int, invariant: bool) -> None:
        self.model, self.words, n = model, _words(model), model.n_sites
        numbers, x = _wave_numbers(period), np.arange(n)
        sites = [] if invariant else x[np.minimum(x, n - 1 - x) < _MOST_PROFILES // 2].tolist()
        profiles = [np.exp(-2j * np.pi * k * x / period) for k in numbers] + [x == site for site in sites]
        self.profiles = np.array(profiles, np.complex64)
        characters = _characters(model, invariant)
        self.n_characters = len(characters)
        self.wave_numbers = (
            numbers + [0] * len(sites) + [each.harmonic * n // each.turns.shape[1] for each in characters]
        )

        shifted, mixing = [], []
        for index, (turns, harmonic) in enumerate(characters):
            length = turns.shape[1]
            for shift in range(length):
                shifted.append(2 * np.pi * turns[:, (x - shift) % length].ravel())
                mixing.append(np.exp(-2j * np.pi * harmonic * shift / length) * (np.arange(len(characters)) == index))
        self._phases = np.array(shifted, np.float32).reshape(len(shifted), model.n_classes * n)
        self._mixing = np.array(mixing, np.complex64).reshape(len(shifted), len(characters)).T

    def fields(self, occupations: np.ndarray) -> np.ndarray:
        """(word, site, replica): whether the word begins there. On a chain, words go round the ends as well."""
        sizes, heads = kind_sizes(self.model), occupations.transpose(1, 2, 0) > 0
        covered = [np.roll(head, i, 0) for head, size in zip(heads, sizes[1:], strict=True) for i in range(size)]
        tokens = [~np.logical_or.reduce(covered), *heads]
        found: dict[tuple[int, ...], np.ndarray] = {(kind,): each for kind, each in enumerate(tokens)}
        for word in self.words:
            for end in range(2, len(word) + 1):
                if word[:end] not in found:
                    offset = sum(sizes[kind] for kind in word[: end - 1])
                    found[word[:end]] = found[word[: end - 1]] & np.roll(tokens[word[end - 1]], -offset, 0)
        return np.array([found[word] for word in self.words], np.float32)

    def word_sums(self, occupations: np.ndarray) -> np.ndarray:
        """(profile, word, replica)"""
        fields = self.fields(occupations)
        sums = np.empty((len(self.profiles), len(fields), len(occupations)), np.complex64)
        sums.real, sums.imag = (
            (part.copy() @ fields).swapaxes(0, 1) for part in (self.profiles.real, self.profiles.imag)
        )
        return sums

    def characters(self, occupations: np.ndarray) -> np.ndarray:
        """(character, replica)"""
        phases = self._phases @ occupations.reshape(len(occupations), -1).T
        return np.asarray(self._mixing @ (np.cos(phases) + 1j * np.sin(phases)))


def _words(model: Model) -> list[tuple[int, ...]]:
    kinds = traits.present_kinds(model)
    length = max(int(math.log(_MOST_WORDS + 0.5, max(len(kinds), 2))), 2)
    sides = (side for move in traits.possible_moves(model) for side in (move.before, move.after))
    wide = list(dict.fromkeys(side for side in sides if len(side) > length))
    return [*itertools.product(kinds, repeat=length), *wide[:_MOST_WIDE_WORDS]]


def _wave_numbers(period: int) -> list[int]:
    """All, or the longest waves and those nearest to an order of a few sites."""
    if period // 2 < _MOST_PROFILES:
        return list(range(period // 2 + 1))
    orders = (round(period * a / b) for b in range(2, _LONGEST_ORDER + 1) for a in range(1, b // 2 + 1))
    return sorted({*range(_LONG_WAVES + 1), *(min(k, period // 2) for k in orders)})


def _characters(model: Model, invariant: bool) -> list[Character]:
    """Those that the moves change at the least rate, apart from the conserved ones."""
    distinct: dict[bytes, np.ndarray] = {}
    for _, effect, turns in sorted(_weightings(model, invariant), key=lambda entry: entry[0]):
        distinct.setdefault(effect, turns)
    return [Character(turns, k) for turns in list(distinct.values())[:_MOST_CHARACTERS] for k in range(turns.shape[1])]


def _weightings(model: Model, invariant: bool) -> Iterator[tuple[tuple[float, ...], bytes, np.ndarray]]:
    """(rank, effect, turns). Weights have the same effect if they give the same character but for shift and sign."""
    sizes, listed = kind_sizes(model), traits.possible_moves(model)
    for period in range(1, _LONGEST_PERIOD + 1):
        if invariant and model.n_sites % period:
            continue
        # For each move and each remainder of its place: the change of the counts, and a rough rate of its events.
        changes, rates = np.zeros((len(listed), period, model.n_classes, period), int), np.zeros((len(listed), period))
        for index, move in enumerate(listed):
            rates[index] = np.bincount(np.arange(model.n_sites) % period, move.rates, period) / 2 ** len(move.before)
            for x, (sign, side) in itertools.product(range(period), ((-1, move.before), (1, move.after))):
                for offset, kind in molecules(side, sizes):
                    changes[index, x, kind - 1, (x + offset) % period] += sign
        for modulus in range(2, _LARGEST_MODULUS + 1):
            if modulus ** (period * model.n_classes) > max(_MOST_WEIGHTINGS, (period == 1) * 2**model.n_classes):
                break
            weights = np.array(list(itertools.product(range(modulus), repeat=period * model.n_classes)))
            effects = (
                np.einsum("mxe,we->wmx", changes.reshape(len(listed), period, -1), weights) % modulus * (rates > 0)
            )
            broken = ((effects > 0) * rates).sum(axis=(1, 2))
            dephasing = ((1 - np.cos(2 * np.pi / modulus * effects)) * rates).sum(axis=(1, 2))
            candidates = np.flatnonzero(broken)
            order = np.lexsort((dephasing[candidates], broken[candidates]))
            for w in candidates[order[: 2 * period * _MOST_CHARACTERS]]:
                rank = float(np.float32(broken[w])), period, float(dephasing[w])
                yield rank, _signature(effects[w], modulus), weights[w].reshape(-1, period) / modulus


def _signature(effects: np.ndarray, modulus: int) -> bytes:
    """The turns that each move adds at each place, in a form that is the same for all periods, shifts and signs."""
    whole, period = math.lcm(*range(1, _LARGEST_MODULUS + 1)), effects.shape[1]
    turns = np.tile(effects * (whole // modulus), math.lcm(*range(1, _LONGEST_PERIOD + 1)) // period)
    return min((sign * np.roll(turns, shift, 1) % whole).tobytes() for shift in range(period) for sign in (1, -1))
