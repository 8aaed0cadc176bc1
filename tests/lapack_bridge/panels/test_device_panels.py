"""The panel routines written for a device agree with LAPACK's. NumPy plays the device; transfers copy."""

from types import SimpleNamespace

import numpy as np
import pytest
from lapack_cases import assert_same, complex_normal, normal

from lapack_bridge._panels._device_panels import DevicePanels
from lapack_bridge._panels._host_panels import Panels

DEVICE = DevicePanels(SimpleNamespace(asnumpy=np.ndarray.copy, asarray=np.array, tril=np.tril))


def on_both(operation, shape, *arguments, entries=normal):
    """(matrix, result) from the device and from the host."""
    matrices = np.asfortranarray(entries(*shape)), np.asfortranarray(entries(*shape))
    return [
        (a, getattr(p, operation)(a, *arguments)) for p, a in zip((DEVICE, Panels()), matrices, strict=True)
    ]


@pytest.mark.parametrize(("n", "width"), [(1, 1), (7, 7), (20, 1), (20, 6), (7, 6)])
@pytest.mark.parametrize("entries", [normal, complex_normal])
def test_tridiagonal(entries, n, width):
    def real_diagonal(*shape):
        a = entries(*shape)
        np.fill_diagonal(a, a.diagonal().real)
        return a

    assert_same(*on_both("tridiagonal", (n, n), width, entries=real_diagonal))


@pytest.mark.parametrize(("m", "n", "width"), [(1, 1, 1), (7, 7, 7), (9, 7, 7), (20, 15, 6), (7, 7, 6)])
@pytest.mark.parametrize("entries", [normal, complex_normal])
def test_bidiagonal(entries, m, n, width):
    (ours, result), (theirs, expected) = on_both("bidiagonal", (m, n), width, entries=entries)
    ours[n - 1, n - 1] = theirs[n - 1, n - 1] = 0  # the head of the last reflector is never read
    assert_same((ours, result), (theirs, expected))


@pytest.mark.parametrize("reverse", [False, True])
def test_swap_rows(reverse):
    (ours, _), (theirs, _) = on_both("swap_rows", (9, 4), np.array([3, 1, 3, 8, 0]), reverse)
    assert np.array_equal(ours, theirs)


@pytest.mark.parametrize("order", "CF")
def test_a_panel_reaches_the_host_in_lapacks_order(order):
    panel = np.array(normal(9, 7), order=order)[2:, 1:4]
    assert DEVICE.to_host(panel).flags.f_contiguous
