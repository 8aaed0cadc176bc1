"""What every refined routine owes its caller, besides accuracy."""

import tracemalloc

import numpy as np
import pytest
from float_modes import float_mode
from lapack_cases import leaves
from refinement_cases import normal

import lapack_bridge

COPIES = {"solve": 3, "inv": 24, "lstsq": 24, "eig": 28, "eigh": 16, "svd": 36}


def refined(name, a, b, **options):
    """The bits of the results."""
    sides = (b,) if name in ("solve", "lstsq") else ()
    result = getattr(lapack_bridge, name)(a, *sides, refine=True, **options)
    return [np.asarray(x).tobytes() for x in leaves(result)]


@pytest.mark.parametrize("name", COPIES)
def test_the_arguments_stay_intact(rng, name):
    a, b = np.asfortranarray(normal(rng, (6, 6)) * 10.0 ** np.arange(6)), normal(rng, 6)
    before = a.tobytes(), b.tobytes()
    assert refined(name, a, b) == refined(name, a.copy("C"), b)
    assert (a.tobytes(), b.tobytes()) == before


@pytest.mark.parametrize("mode", ["fast-math", "up"])
@pytest.mark.parametrize("name", ["solve", "lstsq", "eigh"])
def test_the_callers_floating_point_mode_changes_no_bit(rng, name, mode):
    a, b = normal(rng, (5, 5)) * 1e-310, normal(rng, 5) * 1e-310
    expected = refined(name, a, b)
    with float_mode(mode):
        assert refined(name, a, b) == expected


@pytest.mark.parametrize("name", COPIES)
def test_scratch_memory_is_a_few_copies(rng, native, name):
    a, b, workspace = normal(rng, (512, 512)), normal(rng, 512), 2**22
    tracemalloc.start()
    try:
        refined(name, a, b, workspace=workspace)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < COPIES[name] * a.nbytes + workspace
