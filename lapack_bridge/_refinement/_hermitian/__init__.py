"""Hermitian eigenproblems, and the singular value decomposition.

May import `_factors`, `_systems` and `_deciding`.
"""
