"""Numbers beside their errors, and results as people read them."""

import math

import numpy as np
import pytest

from tnasep._model.display import rounded


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.912, 1.87, "3.9 ± 1.9"),
        (1.5312, 0.1201, "1.53 ± 0.13"),
        (1.5312, 0.12, "1.53 ± 0.12"),
        (1.5312, 0.0996, "1.53 ± 0.10"),
        (7.7e-5, 9.8e-3, "7.7e-05 ± 0.0098"),
        (0.3153351257 + 0.5173889756j, 1.2e-6, "0.3153351 + 0.5173890i ± 1.2e-06"),
        (3.153351257e-9 - 5.173889756e-10j, 1.2e-14, "3.153351e-09 - 5.17389e-10i ± 1.2e-14"),
        (3.153351257e7, 120, "3.153351e+07 ± 120"),
        (0.25 + 1e-17j, 1e-9, "0.2500000000 ± 1.0e-09"),
        (-0.0, 1e-15, "0 ± 1.0e-15"),
        (0.25, 0, "0.250000000000"),
        (0.25, math.inf, "0.250000 ± inf"),
        (math.inf, 0, "inf"),
    ],
)
def test_a_value_beside_its_error(value, error, text):
    assert rounded(value, error) == text


def test_the_shown_error_is_no_smaller_and_the_value_is_right_in_any_unit():
    rng = np.random.default_rng(0)
    for value, relative in 10 ** rng.uniform([-30, -13], [30, 3], (500, 2)):
        shown, error = map(float, rounded(value, value * relative).split(" ± "))
        assert 1 - 1e-6 <= error / (value * relative) <= 1.1
        assert abs(shown - value) <= 0.051 * min(error, value)
