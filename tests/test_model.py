"""Models: bad input, value semantics, and the facts derived from them."""

import dataclasses
import pickle

import brute_force
import numpy as np
import pytest

from tnasep import OpenChain, Ring, Segment
from tnasep._model import traits

_BAD_ANYWHERE = [
    ({"n_sites": 0}, ValueError, "n_sites"),
    ({"n_sites": 12.5}, ValueError, "n_sites"),
    ({"n_sites": "12"}, TypeError, "n_sites"),
    ({"sizes": (2, -1)}, ValueError, "sizes"),
    ({"sizes": (2, 1.5)}, ValueError, "sizes"),
    ({"sizes": ()}, ValueError, "sizes"),
    ({"right": -1}, ValueError, "right.*negative"),
    ({"left": np.nan}, ValueError, "left.*NaN"),
    ({"right": np.inf}, ValueError, "right.*finite"),
    ({"right": 1j}, TypeError, "right"),
    ({"right": "fast"}, TypeError, "right"),
    ({"right": 0, "left": 0}, ValueError, "all zero"),
    ({"right": [1.0, 2.0]}, ValueError, "right has shape"),
    ({"overtake_left": np.ones((3, 12))}, ValueError, "overtake_left has shape"),
]
_BAD_CLOSED = [
    ({"counts": (3, 3)}, ValueError, "do not fit"),
    ({"counts": (2,)}, ValueError, "same length"),
    ({"counts": (2, 0.5)}, ValueError, "counts"),
    ({"counts": (2, -1)}, ValueError, "counts"),
    ({"counts": (True, 1)}, TypeError, "counts"),
]
_BAD_OPEN = [
    ({"sizes": (2, 0)}, ValueError, "size 0"),
    ({"entry": (0.1, 0.2, 0.3)}, ValueError, "entry"),
    ({"exit": -0.1}, ValueError, "exit"),
    ({"reverse_exit": np.nan}, ValueError, "reverse_exit"),
]


def _made(geometry, **changes):
    counts = {} if geometry is OpenChain else {"counts": (2, 2)}
    return geometry(**{"n_sites": 12, "sizes": (2, 3), **counts, **changes})


@pytest.mark.parametrize(
    ("geometry", "changes", "error", "message"),
    [
        (geometry, *case)
        for geometry, own in ((Ring, _BAD_CLOSED), (Segment, _BAD_CLOSED), (OpenChain, _BAD_OPEN))
        for case in _BAD_ANYWHERE + own
    ],
)
def test_bad_input_names_its_cause(geometry, changes, error, message):
    with pytest.raises(error, match=message):
        _made(geometry, **changes)


@pytest.mark.parametrize("geometry", [Ring, Segment, OpenChain])
def test_models_are_frozen(geometry):
    rates = np.linspace(0.5, 1, 12)
    model = _made(geometry, right=rates)
    rates[0] = 7
    assert model.right[0] == 0.5
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.n_sites = 13
    with pytest.raises(ValueError, match="read-only"):
        model.right[0] = 7


@pytest.mark.parametrize("geometry", [Ring, Segment, OpenChain])
def test_models_are_equal_by_value(geometry):
    model = _made(geometry, right=0.5)
    for same in (
        _made(geometry, right=np.full(12, 0.5), sizes=[2.0, 3], left=-0.0),
        _made(geometry, right=0.5, overtake_right=0.5),
        pickle.loads(pickle.dumps(model)),
    ):
        assert same == model and hash(same) == hash(model)
    assert model != _made(geometry, right=0.5, overtake_right=0.4)
    assert model != _made(Segment if geometry is Ring else Ring, right=0.5)


def _random_model(rng):
    while True:
        n_sites, n_classes = rng.integers(1, 9), rng.integers(1, 4)
        right, left = (rng.choice([0.0, 0.5, 1.0], shape) for shape in ((n_classes, 1), ()))
        sizes = rng.integers(0, 5, n_classes)
        try:
            if rng.random() < 0.3:
                return OpenChain(n_sites // 2, sizes, right, left, *rng.choice([0.0, 0.4, 0.7], (2, n_classes)))
            geometry = (Ring, Segment)[rng.integers(2)]
            model = geometry(n_sites, rng.integers(0, 3, n_classes), sizes, right, left)
        except ValueError:
            continue
        if model.n_tokens < 7:
            return model


def test_counts_of_configurations_and_stationary_states():
    rng, claimed = np.random.default_rng(0), set()
    for model in [Ring(12, (1, 1), (4, 8)), Ring(4, (2, 1), (2, 0)), *(_random_model(rng) for _ in range(150))]:
        assert traits.n_configurations(model) == len(brute_force.configurations(model)), model
        number = traits.n_stationary_states(model)
        assert number is None or number == brute_force.n_stationary_states(model), model
        claimed.add(number)
    assert {None, 1, 2, 4} <= claimed
