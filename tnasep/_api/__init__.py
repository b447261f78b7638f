"""The solver calls: checks of their input, the choice of method, and the verdict on the tolerance."""
