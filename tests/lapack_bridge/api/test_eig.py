"""The arguments and results of eig and eigvals are SciPy's."""

import numpy as np
import pytest
import scipy.linalg
from refinement_cases import normal

from lapack_bridge import eig, eigvals


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n", [1, 7, 40])
def test_without_refinement_it_is_lapack(rng, n, is_complex):
    a = normal(rng, (n, n), is_complex)
    for ours, theirs in zip(eig(a, left=True), scipy.linalg.eig(a, left=True), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.parametrize("refine", [False, True])
def test_shapes_and_types(refine):
    stack = np.array([[[1, 2], [3, 4]], [[0, -1], [1, 0]]], float, order="F")
    before = stack.copy()
    w, left, right = eig(stack, left=True, overwrite_a=True, refine=refine)
    assert (stack == before).all()
    np.testing.assert_allclose(stack @ right, right * w[:, None], atol=1e-14)
    np.testing.assert_allclose(stack.swapaxes(1, 2) @ left, left * w[:, None].conj(), atol=1e-14)
    assert [x.dtype for x in eig(stack[0], refine=refine)] == [complex, float]
    assert eig(stack[0] + 0j, refine=refine)[1].dtype == complex
    assert eigvals(stack[1], homogeneous_eigvals=True, refine=refine).tolist() == [[1j, -1j], [1, 1]]
    assert [x.shape for x in eig(np.zeros((0, 0)), refine=refine)] == [(0,), (0, 0)]


def test_bad_arguments():
    with pytest.raises(NotImplementedError, match="generalized"):
        eig(np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match="square"):
        eigvals(np.ones((2, 3)))
    with pytest.raises(ValueError, match="infs or NaNs"):
        eig([[np.inf]], refine=True)
