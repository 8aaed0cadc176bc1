"""The several-word product, against Python's integers."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ozblas
from ozblas._api._several_words import unrounded_product


def integers(words, grid):
    """The sum of the words, each rounded to its row's grid."""
    whole = np.frompyfunc(lambda x, unit: round(Fraction(x) / Fraction(2) ** unit), 2, 1)
    return sum(whole(word, np.asarray(grid).astype(object)[:, None]) for word in words)


def check(left, right, left_grid, right_grid, **options):
    limbs, bits = unrounded_product(left, right, left_grid, right_grid, **options)
    assert np.abs(limbs).max() <= 2 ** (bits - 1)
    total = sum(limb.astype(np.int64).astype(object) << (index * bits) for index, limb in enumerate(limbs))
    expected = integers(left, left_grid) @ integers([word.T for word in right], right_grid).T
    assert np.array_equal(total, expected)


def words_of(rng, count, shape, gap=53):
    return [rng.standard_normal(shape) * 2.0 ** (-gap * index) for index in range(count)]


@pytest.mark.parametrize(("counts", "bits"), [((1, 1), 53), ((2, 3), 110), ((3, 3), 165), ((8, 2), 400)])
def test_every_route_gives_the_exact_integers(route, rng, counts, bits):
    left, right = words_of(rng, counts[0], (19, 70)), words_of(rng, counts[1], (70, 21))
    check(left, right, np.full(19, -bits), -bits + rng.integers(0, 5, 21))


@given(st.data())
def test_any_words_and_grids(data):
    draw = data.draw
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, k, n = (draw(st.integers(1, 18)) for _ in range(3))

    def factor(rows):
        count, gap = draw(st.sampled_from([1, 2, 3, 5, 15])), draw(st.sampled_from([0, 20, 53, 70]))
        scale = rng.integers(-3, 3, rows) * draw(st.sampled_from([0, 1, 300]))
        words = words_of(rng, count, (rows, k), gap)
        if draw(st.booleans()):  # few bits, with many ties and zeros
            words = [np.rint(word * 2.0 ** (gap * i + 1)) * 2.0 ** (-gap * i) for i, word in enumerate(words)]
        words = [np.ldexp(word, scale[:, None].astype(np.int32)) for word in words]
        return words, scale - draw(st.sampled_from([-9, -1, 0, 1, 52, 120, 170, 340, 1200]))

    (left, left_grid), (right, right_grid) = factor(m), factor(n)
    backend = draw(st.sampled_from(["auto", "numpy"]))
    check(left, [word.T for word in right], left_grid, right_grid, backend=backend)


@pytest.mark.parametrize("count", [2, 3, 5, 40, 128])
@pytest.mark.parametrize("width", range(6, 15))
def test_words_whose_digits_are_all_as_large_as_they_can_be(rng, count, width):
    word = np.full((2, 3), float(sum((2 ** (width - 1) - 1) << shift for shift in range(0, 53, width))))
    check([word] * count, [-word.T] * count, np.zeros(2, int), np.full(2, -width))


def test_a_small_workspace_cuts_every_side(route, rng):
    left, right = words_of(rng, 2, (35, 140)), words_of(rng, 2, (140, 33))
    for bits in 100, 200:
        check(left, right, np.full(35, -bits), np.full(33, -bits), workspace=1)


def test_the_cost_follows_the_bits_that_are_present(rng):
    def products(left, right):
        with ozblas.record() as calls:
            unrounded_product(left, right, np.full(64, -200), np.full(64, -200))
        return sum(call.plan.products for call in calls)

    small, full = (np.rint(rng.uniform(-1, 1, (64, 64)) * 2.0**bits) for bits in (7, 52))
    assert products([small], [full]) <= 9
    assert products([full], [full]) <= 15
    assert products([full, full * 2.0**-53], [full, full * 2.0**-53]) <= 30


def test_empty_and_bad_factors():
    ones, grid = np.ones((2, 2)), np.zeros(2, int)
    assert not unrounded_product([ones[:, :0]], [ones[:0]], grid, grid)[0].any()
    with pytest.raises(ValueError, match="right factor holds Inf or NaN"):
        unrounded_product([ones], [ones, ones * np.inf], grid, grid)
    with pytest.raises(ValueError, match="129 words"):
        unrounded_product([ones] * 129, [ones], grid, grid)
