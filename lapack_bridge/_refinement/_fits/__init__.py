"""Least-squares fits and pseudo-inverses.

May import `_hermitian`, `_factors`, `_systems` and `_deciding`.
"""
