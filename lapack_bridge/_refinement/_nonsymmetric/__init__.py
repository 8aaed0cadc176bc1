"""Eigenvalues and eigenvectors of any square matrix.

May import `_fits`, `_hermitian`, `_factors`, `_systems` and `_deciding`.
"""
