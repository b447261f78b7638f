"""Chains from other forms of a distribution, and from one encoding to another."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from .._encodings.words import Encoding, Lattice, Placed, Reduced, encoding_for
from .._model import traits
from .._model.configurations import Batch
from .._model.geometry import Closed, Model
from .._tensors import assembly, blocks, mps, operator, probabilities
from .._tensors.assembly import Arc, Arcs
from .._tensors.automaton import STEP, Automaton
from . import room
from .distribution import Distribution, check_room
from .mps_form import MpsForm

ROUNDING_WEIGHT = 1e-28
"""A cutoff that takes nothing but noise."""

BYTES_PER_SITE = 5e3
"""The arrays and tuples of one tensor take this much, however small its bonds are."""

_ON_LATTICE: WeakKeyDictionary[Distribution, MpsForm] = WeakKeyDictionary()


def uniform_chain(model: Model) -> MpsForm:
    encoding = Reduced(model) if isinstance(model, Closed) and traits.only_swaps(model) else Lattice(model)
    check_room(f"a state of {model.n_sites} sites", BYTES_PER_SITE * encoding.length, "take a shorter lattice")
    room.check_all_words("the uniform state", encoding.space, "take fewer molecules or fewer classes")
    return MpsForm.normalised(encoding, mps.flat(encoding.space))


def chain_of_configurations(
    model: Model, batch: Batch, values: np.ndarray, encoding: Encoding | None = None
) -> MpsForm:
    encoding = encoding or encoding_for(model, "auto" if 0 in model.sizes else "lattice", shift_invariant=False)
    words = np.array([encoding.word(configuration) for configuration in batch.listed()], np.int64)
    if isinstance(encoding, Placed) and encoding.periodic:
        # A row of tokens may begin anywhere. Where nothing moves, the closing bond costs nothing.
        origin = _quietest(encoding, words[np.abs(values).argmax()])
        first = np.argmax(encoding.where[words] >= origin, axis=1)
        words = np.take_along_axis(words, (first[:, None] + np.arange(encoding.length)) % encoding.length, axis=1)
    if len(words) == 1:
        return MpsForm(encoding, _single_word(encoding.space, words[0].tolist(), values))
    room.check_words(encoding.space, words)
    return MpsForm(encoding, assembly.from_words(encoding.space, words, values).compressed())


def _single_word(space: Automaton, word: list[int], value: np.ndarray) -> mps.Mps:
    """The usual start, which may be very long."""
    near, tensors = blocks.end_bond(0), []
    for site, letter in enumerate(word):
        rule = space.rule(site, True)
        layout = blocks.layout_of(rule, near, near := blocks.end_bond(near[0, 0] + rule.table[letter, STEP]))
        data = (layout.edges[:, blocks.LETTER] == letter) * (np.ones_like(value) if site else value)
        tensors.append(blocks.Tensor(layout, data[None]))
    return mps.Mps(space, tensors)


def _quietest(encoding: Placed, word: np.ndarray) -> int:
    """The position that is furthest, in tokens, from any pair of different kinds."""
    kinds = encoding.kinds[word]
    active = np.flatnonzero(kinds != np.roll(kinds, 1))
    if not len(active):
        return 0
    gaps = np.diff(active, append=active[0] + len(word))
    widest = np.argmax(gaps)
    return int(encoding.where[word[(active[widest] + gaps[widest] // 2) % len(word)]])


def recoded(chain: MpsForm, target: Encoding) -> MpsForm:
    """The same weights in another encoding, which may belong to a model with other rates."""
    source = chain.encoding
    if type(source) is type(target) and traits.laws(source.model) == traits.laws(target.model):
        return MpsForm(target, replace(chain.mps, space=target.space), chain.momentum)
    if isinstance(source, Lattice) and isinstance(target, Lattice):  # other moves conserve other numbers
        room.check_n_arcs(_n_edges(chain))
        return _assembled(target, [_arcs_of(tensor) for tensor in chain.balanced], chain.mps.dtype)
    if isinstance(source, Lattice) or (isinstance(target, Reduced) and target.periodic):
        raise ValueError(f"a state in the {source.name} encoding cannot go on in the reduced one: use encoding='auto'")
    room.check_n_arcs(_n_arcs(chain, target))
    rows = list(_rows_of_tokens(chain))
    arcs = _on_lattice(target, rows) if isinstance(target, Lattice) else _in_slots(target, rows)
    return _assembled(target, arcs, complex if chain.momentum else chain.mps.dtype)


def _n_edges(chain: MpsForm) -> int:
    return sum(len(tensor.layout.edges) for tensor in chain.mps.tensors)


def _n_arcs(chain: MpsForm, target: Encoding) -> int:
    """How many arcs the rows of tokens of a chain give, before any of them is rotated round a ring."""
    source = chain.encoding
    each = source.sizes[source.kinds] if isinstance(target, Lattice) else np.ones_like(source.kinds)
    in_one_row = sum(int(each[tensor.layout.edges[:, blocks.LETTER]].sum()) for tensor in chain.mps.tensors)
    return in_one_row * (int(source.sizes.max()) if chain.unplaced else 1)


def _assembled(target: Encoding, arcs: list[Arcs], dtype: type) -> MpsForm:
    room.check_arcs(target.space, arcs)
    return compacted(MpsForm(target, assembly.from_arcs(target.space, arcs, dtype)))


def on_lattice(distribution: Distribution) -> MpsForm:
    """The chain with one letter for each site. It is dear, and so is kept as long as the distribution lives."""
    if distribution not in _ON_LATTICE:
        lattice = Lattice(distribution.model)
        _ON_LATTICE[distribution] = recoded(distribution.as_mps(), lattice)
    return _ON_LATTICE[distribution]


def _arcs_of(tensor: blocks.Tensor) -> Arcs:
    edges = tensor.layout.edges.tolist()
    return [(near, letter, far, blocks.block(tensor, edge)) for edge, (near, letter, far, _) in enumerate(edges)]


def compacted(chain: MpsForm) -> MpsForm:
    """The chain with the least bonds. On a long one the 2-norm would drop the typical words of a distribution."""
    if chain.looks_positive():
        tidy = probabilities.truncate(chain.mps, ROUNDING_WEIGHT, mps.UNLIMITED)[0]
        return MpsForm(chain.encoding, replace(tidy, log_scale=math.log(chain.total())))
    return MpsForm(chain.encoding, chain.mps.compressed(ROUNDING_WEIGHT))


_Token = tuple[int, int, int, int, np.ndarray]
"""The label indices before and after a token, its distance from the start of the row, its kind and its block."""


def _rows_of_tokens(chain: MpsForm) -> Iterator[tuple[int, list[list[_Token]]]]:
    """For each position at which the row of tokens may start: the tokens that can stand in each slot."""
    encoding, last = chain.encoding, chain.encoding.length - 1
    if isinstance(encoding, Placed):
        starts = np.unique(encoding.where[chain.balanced[0].layout.edges[:, blocks.LETTER]]).tolist()
    else:
        starts = list(range(encoding.sizes.max())) if chain.unplaced else [0]
    for start in starts:
        reached, slots = {0}, []
        for slot, tensor in enumerate(chain.balanced):
            distances = encoding.space.counts(tensor.layout.near[0]) @ encoding.sizes
            tokens = []
            for edge, (near, letter, far, _) in enumerate(tensor.layout.edges.tolist()):
                kind, block = int(encoding.kinds[letter]), blocks.block(tensor, edge)
                if near not in reached or (
                    isinstance(encoding, Placed) and slot == 0 and encoding.where[letter] != start
                ):
                    continue
                if chain.unplaced and slot == last:
                    # The L words of a configuration weigh the same: take the one whose last token covers site N - 1.
                    if encoding.sizes[kind] <= start:
                        continue
                    block = block * encoding.length * chain.wave()[start % encoding.model.n_sites]
                tokens.append((near, far, int(distances[near]), kind, block))
            reached = {token[1] for token in tokens}
            slots.append(tokens)
        yield start, slots


def _in_slots(target: Encoding, rows: Iterable[tuple[int, list[list[_Token]]]]) -> list[Arcs]:
    arcs: list[Arcs] = [[] for _ in range(target.length)]
    for start, slots in rows:
        for slot, tokens in enumerate(slots):
            for near, far, distance, kind, block in tokens:
                letter = target.letter(start + distance, kind) if isinstance(target, Placed) else kind
                arcs[slot].append(((start, near), letter, (start, far), block))
    return arcs


def _on_lattice(target: Lattice, rows: Iterable[tuple[int, list[list[_Token]]]]) -> list[Arcs]:
    n = target.length
    unrotated, n_arcs, n_entries = [], 0, 0
    for start, slots in rows:
        row: list[dict[Hashable, Arc]] = [{} for _ in range(n)]  # by distance from the start
        for slot, tokens in enumerate(slots):
            for near, far, distance, kind, block in tokens:
                size, head = int(target.sizes[kind]), int(target.head_of[kind])
                keys: list[Hashable] = [(slot, near), *((slot, far, kind, i) for i in range(1, size)), (slot + 1, far)]
                for i in range(size):
                    matrix = np.eye(block.shape[1]) if i else block
                    row[distance + i][keys[i], kind] = (keys[i], head + i, keys[i + 1], matrix)
        sites, cut = [list(own.values()) for own in row], (n - start) % n
        unrotated.append((start, sites, cut))
        # A rotation carries the bond at the cut through every site, which copies each arc for each of its states.
        carried = {arc[2]: arc[3].shape[1] for arc in sites[cut - 1]}.values() if cut else [1]
        n_arcs += len(carried) * sum(map(len, sites))
        n_entries += sum(size**2 for size in carried) * sum(arc[3].size for own in sites for arc in own)
        room.check_n_arcs(n_arcs, n_entries)
    arcs: list[Arcs] = [[] for _ in range(n)]
    for start, sites, cut in unrotated:
        for site, own in enumerate(assembly.rotated(sites, cut)):
            arcs[site] += [((start, near), letter, (start, far), block) for near, letter, far, block in own]
    return arcs


def conditioned(chain: MpsForm, kind: int, position: int) -> tuple[MpsForm, float]:
    """The distribution weighted by the number of molecules of this class at this position, and their mean number."""
    if isinstance(chain.encoding, Reduced):
        chain = recoded(chain, Placed(chain.model))
    encoding, mean = chain.encoding, float(chain.density()[kind - 1, position])
    if not mean > 0:
        raise ValueError(f"no molecule of class {kind} is ever at position {position}")
    letters = np.arange(encoding.space.n_letters)
    here = np.array([encoding.positions(site, letters, letters) == position for site in range(encoding.length)])
    counting = operator.diagonal([operator.one_body(1.0 * (here & encoding.heads & (encoding.kinds == kind)))], float)
    return MpsForm.normalised(encoding, chain.mps.times(counting).compressed(1e-26)), mean
