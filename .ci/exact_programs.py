"""Small, ordinary programs that know nothing of ozblas. Each prints a hash of its results.

Their inputs are made from integers, and they call no exp, log, sin or FFT, whose bits differ between systems.
"""

import hashlib
import sys
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import scipy.spatial
from numpy.typing import ArrayLike
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression, Ridge

Results = Sequence[ArrayLike]


def measurements(*shape: int) -> np.ndarray:
    """Numbers with three decimals, from -5 to 5."""
    return np.random.RandomState(sum(shape)).randint(-5000, 5000, shape, np.int32) / 1000


def principal_axes() -> Results:
    return np.linalg.eigh(np.cov(measurements(200, 12), rowvar=False))


def polynomial_fit() -> Results:
    coefficients = np.polyfit(np.arange(60) / 59, measurements(60), 7)
    return coefficients, np.roots(coefficients)


def markov_chain() -> Results:
    steps = abs(measurements(20, 20))
    steps /= steps.sum(1, keepdims=True)
    return np.linalg.matrix_power(steps, 13), np.linalg.solve(np.eye(20) - 0.85 * steps.T, np.ones(20))


def kalman_filter() -> Results:
    motion, sensor = np.eye(6) + measurements(6, 6) / 50, measurements(3, 6)
    state, spread = np.zeros(6), np.eye(6)
    for reading in measurements(15, 3):
        state, spread = motion @ state, motion @ spread @ motion.T + np.eye(6) / 10
        gain = spread @ sensor.T @ np.linalg.inv(sensor @ spread @ sensor.T + np.eye(3))
        state, spread = state + gain @ (reading - sensor @ state), spread - gain @ sensor @ spread
    return state, spread, np.linalg.det(spread)


def subspace_iteration() -> Results:
    a, basis = measurements(40, 40), measurements(40, 4)
    for _ in range(5):
        basis = np.linalg.qr(a.T @ (a @ basis))[0]
    return basis, np.linalg.norm(a @ basis)


def low_rank_approximation() -> Results:
    a = measurements(24, 10)
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    return u[:, :3] * s[:3] @ vt[:3], np.linalg.pinv(a)


def network_in_float32() -> Results:
    x = measurements(50, 40).astype(np.float32)
    for weights in measurements(3, 40, 40).astype(np.float32):
        x = np.maximum(x @ weights, 0)
    return [x]


def gaussian_process() -> Results:
    points = measurements(30)
    distances = points[:, None] - points
    kernel = 1 / (1 + distances * distances)
    factor = scipy.linalg.cholesky(kernel + np.eye(30) / 100, lower=True)
    whitened = scipy.linalg.solve_triangular(factor, kernel, lower=True)
    return kernel @ scipy.linalg.cho_solve((factor, True), np.sign(points)), kernel - whitened.T @ whitened


def conjugate_gradients() -> Results:
    a = measurements(70, 50)
    return scipy.sparse.linalg.cg(a.T @ a, measurements(50), maxiter=25)[:1]


def shape_alignment() -> Results:
    first, second = measurements(2, 30, 3)
    return *scipy.spatial.procrustes(first, second), *scipy.linalg.polar(first)


def linear_regression() -> Results:
    model = LinearRegression().fit(measurements(80, 9), measurements(80))
    return model.coef_, model.predict(measurements(10, 9))


def ridge_regression() -> Results:
    model = Ridge(alpha=0.3).fit(measurements(90, 14), measurements(90, 2))
    return model.coef_, model.predict(measurements(10, 14))


def principal_components() -> Results:
    model = PCA(4, svd_solver="full")
    return model.fit_transform(measurements(60, 10)), model.explained_variance_


def discriminant_analysis() -> Results:
    x = measurements(90, 6)
    return [LinearDiscriminantAnalysis(n_components=1).fit(x, np.arange(90) % 2).transform(x)]


def partial_least_squares() -> Results:
    x = measurements(50, 8)
    return [PLSRegression(2).fit(x, measurements(50)).predict(x)]


PROGRAMS = (
    principal_axes,
    polynomial_fit,
    markov_chain,
    kalman_filter,
    subspace_iteration,
    low_rank_approximation,
    network_in_float32,
    gaussian_process,
    conjugate_gradients,
    shape_alignment,
    linear_regression,
    ridge_regression,
    principal_components,
    discriminant_analysis,
    partial_least_squares,
)

if __name__ == "__main__":
    for program in PROGRAMS:
        digest = hashlib.sha256(b"".join(np.asarray(result).tobytes() for result in program()))
        sys.stdout.buffer.write(f"{digest.hexdigest()[:16]} {program.__name__}\n".encode())
