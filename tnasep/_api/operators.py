"""The generator and the projector as objects of other libraries."""

from __future__ import annotations

from typing import Any

from .._model.configurations import Configuration
from .._model.geometry import Model, check_model
from .fluctuations import check_tilt
from .levels import check_momentum


def generator(model: Model) -> Any:
    """P H P as a quimb MatrixProductOperator on N sites of M + 1 states, for all counts at once.

    Local state 0 is "no molecule starts here", and state c is "one of class c does". The upper index
    is the output: dP/dt = -H P. Forbidden configurations have rows and columns of zeros.
    """
    from .._distributions.export import generator_mpo

    return generator_mpo(check_model(model))


def projector(model: Model) -> Any:
    """The projector P on configurations without overlap, as a quimb MatrixProductOperator like `generator`."""
    from .._distributions.export import projector_mpo

    return projector_mpo(check_model(model))


def sparse_generator(
    model: Model, momentum: int | None = None, *, tilt: Any = None, max_memory: float | None = None
) -> tuple[Any, list[Configuration]]:
    """H as a SciPy sparse array, and the configuration of each row.

    With `momentum` it is the block of that sector, and each configuration stands for the normalised
    wave over its shifts. `tilt` weighs each move by exp(tilt . displacement), as in `scgf`.
    """
    momentum = check_momentum(check_model(model), momentum)
    tilt = None if tilt is None else check_tilt(model, tilt)
    from .._methods.exact import graph

    return graph.sparse_generator(model, momentum=momentum, tilt=tilt, max_memory=max_memory)
