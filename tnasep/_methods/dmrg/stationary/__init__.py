"""The stationary state, by sweeps that project the generator in one of three ways."""
