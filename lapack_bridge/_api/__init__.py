"""The public routines, with SciPy's signatures: one file for each family.

May import `_refinement`, `_blocked`, `_arithmetic`, `_call` and `_panels`.
"""
