"""A test that compares with stored values bit for bit, and passes on any system.

    ozblas run --exact examples/test_stored_values.py       # prints the values to store
    pytest --ozblas=exact examples/test_stored_values.py    # passes
    pytest examples/test_stored_values.py                   # fails: the sign and last digits are this machine's own

The test knows nothing of ozblas.
"""

import numpy as np

STORED = [
    -0.16769718225250296,
    0.0853519428485574,
    -0.48115396650541187,
    0.6023568695073144,
    0.38851473889179633,
    0.46830125010920487,
]


def first_principal_axis() -> list[float]:
    # Integers and one division give the same data everywhere. Normal random numbers, exp and log would not.
    data = np.random.RandomState(0).randint(-5000, 5000, (300, 6), dtype="int32") / 1000
    return [float(entry) for entry in np.linalg.eigh(data.T @ data)[1][:, -1]]


def test_first_principal_axis() -> None:
    assert first_principal_axis() == STORED


if __name__ == "__main__":
    print(first_principal_axis())
