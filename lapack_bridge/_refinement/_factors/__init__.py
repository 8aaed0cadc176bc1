"""Cholesky and QR factors, and determinants.

May import `_systems` and `_deciding`.
"""
