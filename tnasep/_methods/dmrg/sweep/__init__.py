"""One sweep of one-site DMRG: the local update, truncation, subspace expansion, and the choice of the next cutoff."""
