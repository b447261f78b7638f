"""Block-sparse matrix products and their kernels. Knows nothing of molecules."""
