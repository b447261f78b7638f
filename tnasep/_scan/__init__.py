"""One measurement on many models, in parallel."""
