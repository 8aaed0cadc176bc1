"""The host's or the device's share of a factorization: all the work that is not a matrix product.

Imports nothing from the other folders.
"""
