"""Models as operators on words, and vectors over words as lattice observables."""
