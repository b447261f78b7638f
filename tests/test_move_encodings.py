"""General moves as words, terms and patterns, against brute force."""

import itertools

import brute_force
import cases
import numpy as np
import pytest
import random_moves

from tnasep import OpenChain, Ring, Segment
from tnasep._distributions import observables
from tnasep._distributions.table import Table
from tnasep._encodings import generators
from tnasep._encodings.words import Lattice, encoding_for
from tnasep._model.configurations import Batch
from tnasep._model.extra_moves import Move
from tnasep._tensors.automaton import advance

MODELS = [
    *random_moves.KNOWN,
    *random_moves.SPLIT,
    *(random_moves.random_model(seed, unique=False, most=150) for seed in range(45)),
    Ring(5, (1, 0), (1, 1), moves=[Move((1, 2), (0, 0), 0.4), Move((0, 0), (2, 1), 0.3)]),  # n1 - n2 stays
    Ring(3, (0,), (3,), moves=random_moves.langmuir(3, 0.3, 0.5)),
    Ring(1, (0, 0), (1, 2), moves=random_moves.langmuir(1, 0.3, 0.5)),
    Segment(3, (0,), (3,), moves=random_moves.langmuir(3, 0.3, 0.5)),
    OpenChain(2, (3,), moves=random_moves.langmuir(3, 0.3, 0.5)),
]


def _words(space, forward):
    """Every word that the labels admit, read in one direction."""
    start, end = (0, space.last_label) if forward else (space.last_label, 0)
    paths = [((), start)]
    for site in space.sites(forward):
        rule = space.rule(site, forward)
        steps = ((word, label, letter) for word, label in paths for letter in range(space.n_letters))
        paths = [((*word, letter), advance(rule, label, letter)) for word, label, letter in steps]
        paths = [path for path in paths if path[1] >= 0]
    assert all(label == end for _, label in paths)
    return sorted(word if forward else word[::-1] for word, _ in paths)


def _matrix(terms, words):
    """Of a sum of terms between these words. What leads to any other word must cancel."""
    entries = {}
    for (value, factors), word in itertools.product(terms, words):
        if all(word[site] == source for site, _, source in factors):
            image = tuple((dict(enumerate(word)) | {site: out for site, out, _ in factors}).values())
            entries[image, word] = entries.get((image, word), 0) + value
    matrix = np.array([[entries.pop((image, word), 0) for word in words] for image in words])
    assert np.allclose(list(entries.values()), 0, atol=1e-13)
    return matrix


@pytest.mark.parametrize("model", MODELS + cases.OTHERS[2:4] + cases.OTHERS[5:], ids=repr)
def test_words_and_terms_are_the_move_rules(model):
    tilt = np.array([0.3, -0.2])[: model.n_classes]
    lattice, (expected, basis) = Lattice(model), brute_force.generator(model, tilt)
    words = [tuple(lattice.word(configuration)) for configuration in basis]
    assert _words(lattice.space, True) == _words(lattice.space, False) == sorted(words)
    assert np.allclose(_matrix(generators.terms(lattice, lambda move: move.weight(tilt)), words), expected, atol=1e-13)
    assert np.allclose(_matrix(generators.terms(lattice), words).sum(axis=0), 0, atol=1e-13)
    heads = [tuple(dict(configuration).get(x, 0) for x in range(model.n_sites)) for configuration in basis]
    assert np.allclose(_matrix(generators.head_terms(model, tilt), heads), expected, atol=1e-13)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_tables_count_the_currents_of_general_moves(model):
    basis = brute_force.configurations(model)
    weights = np.random.default_rng(0).normal(size=len(basis))
    currents = observables.bond_currents(model, Table(model, Batch.of(basis), weights).move_chances())
    assert np.allclose(currents, brute_force.bond_currents(model, weights), rtol=0, atol=1e-12)


def test_labels_carry_just_the_conserved_numbers():
    assert Lattice(Ring(30, (4,), (1,), moves=random_moves.langmuir(1, 0.1, 0.2))).space.totals == ()
    assert Lattice(random_moves.motors(30, 4, size=2)).space.totals == (22, 8)
    assert Lattice(random_moves.katz_lebowitz_spohn(30, 4)).space.totals == (26, 4)


def test_only_swaps_have_the_reduced_form():
    assert encoding_for(Ring(9, (2,), (2,), moves=[Move((0, 1), (1, 0), 0.3)]), "auto").name == "reduced"
    assert encoding_for(random_moves.katz_lebowitz_spohn(9, 3), "auto").name == "lattice"
    with pytest.raises(ValueError, match="encoding='lattice'"):
        encoding_for(random_moves.katz_lebowitz_spohn(9, 3), "reduced")
