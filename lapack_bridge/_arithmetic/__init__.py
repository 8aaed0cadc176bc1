"""Arithmetic beyond float64 on the host: exact matrices, their products, their residues and their rounding.

Sizes and errors are given as logarithms to base 2, because they can lie far outside the range of float64. A `floor`
is such a logarithm: a result "to the floor f" is within 2^f of the truth in each entry, and None asks for no error.

May import `_call` and `_panels`.
"""
