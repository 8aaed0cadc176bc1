"""Programs that multiply integers, booleans, float16 or long doubles, for which NumPy has no BLAS."""

from __future__ import annotations

import numpy as np

from ._inputs import Inputs, Work


def _graph(data: Inputs, at_1000: int, degree: float) -> np.ndarray:
    """The boolean adjacency matrix of a random undirected graph."""
    n = data.size(at_1000)
    edges = np.triu(data.random.random((n, n)) < degree / n, 1)
    return edges | edges.T


def count_walks(data: Inputs) -> Work:
    adjacency = _graph(data, 600, 10).astype(np.int64)
    return lambda: np.linalg.matrix_power(adjacency, 8)


def count_triangles(data: Inputs) -> Work:
    adjacency = _graph(data, 800, 30).astype(np.int32)
    return lambda: (adjacency @ adjacency * adjacency).sum(axis=1) // 2


def reachability(data: Inputs) -> Work:
    start = _graph(data, 600, 1.5) | np.eye(data.size(600), dtype=bool)

    def work() -> np.ndarray:
        reached = start
        while not np.array_equal(further := reached @ reached, reached):
            reached = further
        return reached

    return work


def recurrence_modulo_a_prime(data: Inputs) -> Work:
    prime, n = 1_000_003, data.size(400)
    step = data.random.integers(prime, size=(n, n))

    def work() -> np.ndarray:
        power = step
        for _ in range(8):
            power = power @ power % prime
        return power

    return work


def co_occurrence(data: Inputs) -> Work:
    counts = data.random.poisson(0.2, (data.size(4000), data.size(300)))
    return lambda: counts.T @ counts


def nearest_embeddings(data: Inputs) -> Work:
    stored, queries = (data.normal(data.size(rows), data.size(256), dtype=np.float16) for rows in (4000, 200))
    return lambda: (queries @ stored.T).astype(np.float32).argmax(axis=1)


def long_double_markov_chain(data: Inputs) -> Work:
    weights = np.abs(data.square(300, np.longdouble))
    return lambda: np.linalg.matrix_power(weights / weights.sum(axis=1, keepdims=True), 16)
