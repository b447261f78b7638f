"""BLAS, LAPACK and small products, for compiled code."""
