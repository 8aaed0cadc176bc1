"""Where "auto" changes over from pairwise sums to int8 products."""

import pytest

import ozblas


@pytest.mark.parametrize(
    ("shape", "scheme"),
    [
        ((256, 256, 256), "pairwise"),
        ((511, 511, 511), "pairwise"),
        ((3000, 170, 3000), "pairwise"),
        ((170, 1000, 1000), "pairwise"),
        ((512, 512, 512), "moduli"),
        ((1024, 256, 1024), "moduli"),
    ],
)
def test_the_shape_decides_between_pairwise_sums_and_int8(rng, shape, scheme):
    assert ozblas.plan(rng.standard_normal(shape[:2]), rng.standard_normal(shape[1:])).scheme == scheme


@pytest.mark.parametrize("options", [{"slices": 4}, {"scheme": "moduli"}, {"scheme": "slices"}], ids=str)
def test_a_trial_takes_int8_products_at_any_size(rng, options):
    for n in (3, 300):
        assert ozblas.plan(*rng.standard_normal((2, n, n)), **options).products > 0
