"""A scikit-learn covariance whose bits depend neither on the threads nor on the order of the samples."""

import hashlib

import numpy as np
from sklearn.covariance import empirical_covariance
from threadpoolctl import threadpool_limits

import ozblas

rng = np.random.default_rng(0)
samples = rng.standard_normal((5000, 40))
shuffled = rng.permutation(samples)


def fingerprints() -> list[str]:
    results = []
    for threads, data in [(1, samples), (2, samples), (2, shuffled)]:
        with threadpool_limits(threads):
            covariance = empirical_covariance(data, assume_centered=True)
        results.append(hashlib.sha256(covariance.tobytes()).hexdigest()[:8])
    return results


print("         1 thread 2 threads shuffled")
print("native  ", *fingerprints())
with ozblas.interpose(slices="exact"):
    exact = fingerprints()
print("ozblas  ", *exact)
assert len(set(exact)) == 1
