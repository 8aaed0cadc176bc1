"""Orthonormal columns that complete given ones."""


def complement(u, radius, count, floor):  # noqa
    raise NotImplementedError
