"""The forms that a vector over configurations can take, and its observables in lattice coordinates."""
