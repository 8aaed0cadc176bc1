"""Slips that are easy to make get an error or a warning that says what to do."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lapack_bridge
import ozblas

A = np.eye(2)


@pytest.mark.parametrize(
    ("variable", "meant"),
    [("OZBLAS_SLICE", "SLICES"), ("OZBLAS_NUM_THREADS", "THREADS"), ("ozblas_rtol", "RTOL")],
)
def test_an_unknown_variable_warns_once_and_names_the_nearest(monkeypatch, variable, meant):
    ozblas._api._options._settings.cache_clear()
    ozblas.matmul(A, A)
    monkeypatch.setenv(variable, "2")
    with pytest.warns(UserWarning, match=f"{variable} .* ignored; did you mean OZBLAS_{meant}") as caught:
        ozblas.matmul(A, A)
    assert caught[0].filename == __file__
    ozblas.matmul(A, A, slices=5)


def test_an_argument_of_the_interposer_is_sent_there(monkeypatch):
    ozblas._api._options._settings.cache_clear()
    monkeypatch.setenv("OZBLAS_MIN_SIZE", "0")
    with pytest.warns(UserWarning, match="ignored; min_size is an argument of ozblas.interpose.*--min-size"):
        ozblas.matmul(A, A)
    with pytest.raises(TypeError, match="--refine"):
        ozblas.matmul(A, A, refine=True)


def test_private_variables_do_not_warn(monkeypatch):
    monkeypatch.setenv("_OZBLAS_STATE", "1")
    assert ozblas.matmul(A, A, slices=6)[0, 0] == 1


def test_config_without_with_warns():
    with pytest.warns(UserWarning, match=r"config\(...\) did nothing") as caught:
        ozblas.config(slices="exact")
    assert caught[0].filename == __file__


def test_config_kept_by_a_notebook_shows_that_it_did_nothing():
    block = ozblas.config(slices="exact")
    assert "did nothing" in repr(block)
    with block as settings:
        assert settings.slices == "exact"


def test_config_still_decorates_a_function():
    @ozblas.config(slices="exact")
    def total(_):
        return ozblas.matmul([1e16, 1, -1e16], [1.0, 1, 1])

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(total, range(4))) == [1] * 4


@pytest.mark.parametrize("routine", [ozblas.dgemm, ozblas.sgemm, ozblas.zgemm])
@pytest.mark.parametrize("arguments", [(A, A), ([[1]], [[1]]), (A, A, A), (A, A, 1.0)])
def test_a_missing_alpha_points_to_matmul(routine, arguments):
    with pytest.raises(TypeError, match=r"scalar alpha first.*use ozblas.matmul\(a, b\)"):
        routine(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ozblas.dgemm(1.0, A, A, transa=1),
            r"mean 'trans_a'\?\); dgemm takes alpha, a, b, beta, c, ",
        ),
        (
            lambda: ozblas.dsyrk(1.0, A, uplo="L"),
            "dsyrk takes alpha, a, beta, c, trans, lower, overwrite_c, ",
        ),
        (lambda: ozblas.matmul(A, A, dtype=float), "matmul takes a, b, out, slices, "),
        (lambda: ozblas.config(slice=3), r"mean 'slices'\?\); config takes slices, "),
        (lambda: lapack_bridge.lu_factor(A, blocksize=3), "mean 'block_size'.*lu_factor takes a, "),
    ],
)
def test_an_unknown_keyword_lists_all_that_the_function_takes(call, message):
    with pytest.raises(TypeError, match=f"{message}.*threads, workspace"):
        call()


def test_keywords_for_functions_that_take_no_options():
    with pytest.raises(TypeError, match=r"mean 'rtol'\?\); choose_slices takes a, b, rtol, bits$"):
        ozblas.choose_slices(A, A, tol=1e-6)
    with pytest.raises(TypeError, match=r"use ozblas.matmul\(a, b\)"):
        ozblas.dgemm(a=A, b=A)


def test_pandas_labels_that_do_not_line_up_warn():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], columns=["x", "y"])
    weights = pd.Series([10.0, 1.0], index=["y", "x"])
    with pytest.warns(UserWarning, match="position 0 is 'x' in a and 'y' in b") as caught:
        assert ozblas.matmul(frame, weights).tolist() == [12, 34]
    assert caught[0].filename == __file__
    for routine in (ozblas.dgemm, ozblas.sgemm, ozblas.zgemm):
        with pytest.warns(UserWarning, match="do not line up"):
            routine(1.0, frame, frame[["y", "x"]], trans_b=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ozblas.matmul(frame, weights.reindex(frame.columns)).tolist() == (frame @ weights).tolist()
        ozblas.matmul(frame, weights.to_numpy())
        ozblas.matmul(frame.T, frame)
        ozblas.dgemm(1.0, frame, frame, trans_a=1)


def test_a_mode_of_the_interposer_is_not_an_option():
    with pytest.raises(
        TypeError, match=r"`ozblas run` has --exact; the option for a product is slices='exact'"
    ):
        ozblas.matmul([[1.0]], [[1.0]], exact=True)
