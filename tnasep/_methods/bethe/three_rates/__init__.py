"""The equations of three kinds with any three one-way rates, in doubles and in 32 digits."""
