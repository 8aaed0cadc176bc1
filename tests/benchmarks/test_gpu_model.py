"""The GPU's cost model, without the part that is timed."""

import pytest

from benchmarks import _gpu_model as model
from benchmarks._idle_gpu import UNLIMITED, python_time


def test_the_fit_is_close_to_what_gemmul8_measured():
    for gpu, ratios in model.GEMMUL8.items():
        for n, measured in ratios.items():
            assert model.calibration().ratio(gpu, model.gemmul8_work(n)) == pytest.approx(measured, rel=0.15)


@pytest.mark.parametrize("slices", ["auto", "exact"])
def test_no_density_is_much_slower_than_a_dense_matrix(native, slices):
    n = 2048
    for gpu in model.GPUS:
        works = [model.planned(gpu, n, terms, slices).work(UNLIMITED) for terms in (1, 10, 50, 200, n)]
        *sparse, dense = (model.calibration().ratio(gpu, work) for work in works)
        assert sparse[0] < dense and max(sparse) < 3 * dense


def test_a_complex_product_takes_at_most_36_int8_products():
    assert model.complex_work(2048, model.B200, UNLIMITED).products <= 36


@pytest.mark.parametrize("n", [512, 8192])
def test_the_idle_device_gets_as_far_as_the_int8_products(n):
    assert min(python_time(n)) > 0
