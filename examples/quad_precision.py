"""Quad precision, with 34 digits, for a matrix that float64 cannot even store well enough.

It needs numpy-quaddtype, which `pip install ".[quad]"` adds.
"""

from fractions import Fraction

import numpy as np
import scipy.linalg
from numpy_quaddtype import QuadPrecDType

import lapack_bridge
import ozblas

# Hilbert's matrix has the entries 1 / (i + j + 1). Its inverse consists of integers, which SciPy knows exactly.
n = 16
denominators = np.arange(n)[:, None] + np.arange(n) + 1
true_solution = scipy.linalg.invhilbert(n, exact=True).astype(object).sum(axis=1)

errors, smallest = {}, {}
for name, dtype in [("float64", np.dtype(float)), ("quad", QuadPrecDType())]:
    a = 1 / denominators.astype(
        dtype
    )  # divide in the wide type: a float64 matrix has already lost the digits
    x = lapack_bridge.solve(a, np.ones(n, dtype), refine=True)
    pairs = zip(x, true_solution, strict=True)
    errors[name] = float(max(abs(Fraction(str(found)) / true - 1) for found, true in pairs))
    smallest[name] = float(lapack_bridge.eigvalsh(a, refine=True)[0])
    print(f"{name:8} error of the solution {errors[name]:.0e}, smallest eigenvalue {smallest[name]:.6e}")

# Both solves are right to the last bit for the numbers that they were given. But rounding the fractions to float64
# has made another matrix, which is not even positive definite.
assert errors["quad"] < 1e-11 and errors["float64"] > 0.1
assert smallest["float64"] < 0 < smallest["quad"]

product = ozblas.matmul(a, x)  # each entry is the true sum, rounded once to quad
print(f"largest entry of Ax - b: {float(abs(product - 1).max()):.0e}")
assert product.dtype == QuadPrecDType() and abs(product - 1).max() < 1e-20
