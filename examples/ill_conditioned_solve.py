"""A linear system on which LAPACK keeps few digits, and refinement on exact residuals keeps them all."""

import numpy as np
import scipy.linalg

import lapack_bridge

# Pascal's matrix and this solution are integers, so the right-hand side has no rounding error.
a = scipy.linalg.pascal(14).astype(float)
x = np.arange(1.0, 15.0)
b = a @ x

errors = {
    "LAPACK": abs(scipy.linalg.lu_solve(scipy.linalg.lu_factor(a), b) - x).max() / x.max(),
    "lapack_bridge": abs(lapack_bridge.lu_solve(a, b, refine=True) - x).max() / x.max(),
}
print(f"condition number {np.linalg.cond(a):.0e}")
for solver, error in errors.items():
    print(f"{solver:14} relative error {error:.1e}")
assert errors["lapack_bridge"] <= 2.0**-52 < 1e-8 < errors["LAPACK"]
