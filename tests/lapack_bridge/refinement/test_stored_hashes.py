"""Refined results keep their bits on every system and in every release.

The inputs are made from integers, so they are the same everywhere. The other tests of this folder check that such
results are the true ones. `python test_stored_hashes.py` prints the table, for a new case; never change an old one.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import lapack_bridge

STORED = Path(__file__).with_name("stored_hashes.json")


def scattered(m, n, seed=1):
    """Multiples of 2^-40 between -1 and 1, from a congruential generator."""
    state, numbers = seed, []
    for _ in range(m * n):
        state = (6364136223846793005 * state + 1442695040888963407) % 2**64
        numbers.append((state >> 23) - 2**40)
    return np.array(numbers, float).reshape(m, n) / 2**40


def by_formula(n, entry):
    return np.array([[entry(i, j) for j in range(n)] for i in range(n)], float)


def with_imaginary(real, imag):
    a = real.astype(complex)
    a.imag = imag
    return a


def low_rank(m, n, rank):
    left, right = (np.round(9 * scattered(*shape)).astype(int) for shape in ((m, rank), (rank, n)))
    return (left[:, :, None] * right).sum(axis=1).astype(float)


SQUARE = {
    "tiny": lambda: scattered(4, 4),
    "dense": lambda: scattered(70, 70) / 3,
    "complex": lambda: with_imaginary(scattered(9, 9), scattered(9, 9, 2)),
    "graded": lambda: scattered(8, 8) * by_formula(8, lambda i, j: 2.0 ** (-30 * i - 20 * j)),
    "Hilbert": lambda: by_formula(14, lambda i, j: 1 / (i + j + 1)),
    "ring": lambda: by_formula(12, lambda i, j: {0: 3, 1: -1, 11: -1}.get((i - j) % 12, 0)),
    "decaying": lambda: by_formula(20, lambda i, j: 2.0 ** -abs(i - j)),
    "ties": lambda: by_formula(4, lambda i, j: 1 if i == j else 2.0**-53 * (i // 2 == j // 2)),
    "stack": lambda: scattered(15, 3).reshape(5, 3, 3),
}
ANY_SHAPE = {
    **SQUARE,
    "tall": lambda: scattered(40, 5),
    "wide": lambda: with_imaginary(scattered(3, 7), scattered(3, 7, 2)),
    "low rank": lambda: low_rank(9, 6, 3),
}


def side(a):
    return scattered(a.shape[-2], 2, 3)


def definite(a):
    return a + np.eye(a.shape[-1]) * a.shape[-1]


def refined(name, *arguments, **keywords):
    return getattr(lapack_bridge, name)(*arguments, refine=True, **keywords)


CALLS = {
    "solve": (SQUARE, lambda a: refined("solve", a, side(a))),
    "inv": (SQUARE, lambda a: refined("inv", a)),
    "solve_triangular": (SQUARE, lambda a: refined("solve_triangular", a, side(a))),
    "cho_solve": (SQUARE, lambda a: refined("cho_solve", (a, True), side(a))),
    "det": (SQUARE, lambda a: refined("det", a)),
    "slogdet": (SQUARE, lambda a: refined("slogdet", a)),
    "cholesky": (SQUARE, lambda a: refined("cholesky", definite(a))),
    "eigh": (SQUARE, lambda a: refined("eigh", a)),
    "eigh with b": (SQUARE, lambda a: refined("eigh", a, definite(a[..., ::-1, :]))),
    "eig": (SQUARE, lambda a: refined("eig", a)),
    "qr": (ANY_SHAPE, lambda a: refined("qr", a)),
    "svd": (ANY_SHAPE, lambda a: refined("svd", a)),
    "pinv": (ANY_SHAPE, lambda a: refined("pinv", a)),
    "lstsq": (ANY_SHAPE, lambda a: refined("lstsq", a, side(a), 0)),
}
CASES = {
    f"{name}, {label}": (call, make)
    for name, (inputs, call) in CALLS.items()
    for label, make in inputs.items()
}
CASES["inv, large"] = CALLS["inv"][1], lambda: scattered(200, 200)


def digest(case):
    call, make = CASES[case]
    results = call(make())
    total = hashlib.sha256()
    for result in results if isinstance(results, tuple) else [results]:
        total.update(np.asarray(result).astype("<c16").tobytes())
    return total.hexdigest()[:16]


@pytest.mark.parametrize("case", CASES)
def test_the_result_has_its_stored_hash(case):
    assert digest(case) == json.loads(STORED.read_text())[case]


if __name__ == "__main__":
    print(json.dumps({case: digest(case) for case in CASES}, indent=0))
