"""The matrix products from which TEBD sets out."""

from __future__ import annotations

from ..._distributions.conversions import chain_of_configurations, recoded
from ..._distributions.distribution import Distribution
from ..._distributions.mps_form import MpsForm
from ..._distributions.table import Table
from ..._encodings.words import Lattice, encoding_for
from ..._model import traits
from ..._model.geometry import Closed, Model


def as_start(model: Model, initial: Distribution, choice: str) -> MpsForm:
    """A distribution, perhaps of a model with other rates, as a chain that can evolve under `model`."""
    chain = None if isinstance(initial, Table) else initial.as_mps()
    if choice == "auto":
        has_tokens = isinstance(model, Closed) and traits.only_swaps(model)
        choice = "reduced" if has_tokens and not (chain and isinstance(chain.encoding, Lattice)) else "lattice"
    encoding = encoding_for(model, choice, shift_invariant=bool(chain and chain.unplaced))
    if isinstance(initial, Table):
        return chain_of_configurations(model, initial.batch, initial.values, encoding)
    return recoded(chain, encoding)
