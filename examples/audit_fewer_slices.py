"""Does a workload survive fewer slices? Here: making a matrix orthogonal by the Newton-Schulz iteration."""

import numpy as np

import ozblas

start = np.random.default_rng(0).standard_normal((128, 128))


def loss_of_orthogonality() -> float:
    x = start / np.linalg.norm(start)
    for _ in range(30):
        x = 1.5 * x - 0.5 * x @ (x.T @ x)
    return float(abs(np.einsum("ki,kj", x, x) - np.eye(128)).max())  # plain einsum is not redirected


print(f"native float64: {loss_of_orthogonality():.1e}")
losses = {}
for slices in (3, 6, "auto"):
    with ozblas.interpose(slices=slices, audit=slices == 6) as report:
        losses[slices] = loss_of_orthogonality()
    print(f"slices={slices}: {losses[slices]:.1e}")
    if slices == 6:
        print(report, end="\n\n")
assert losses["auto"] < 1e-14 < losses[6] < losses[3]
