"""The wide types' formats, and their exact way to float64 words and back."""

from fractions import Fraction

import numpy as np
import pytest
import wide_numbers
from wide_numbers import LEAST, MOST, TYPES

from _ozblas_host.wide_types import assemble, format_of, is_wide, split


def test_the_usual_types_are_not_wide():
    assert not any(map(is_wide, (float, complex, np.float16, np.int64, object, "V16", "U4")))
    assert format_of(np.complex64) == (24, -126, 128)
    assert format_of(float) == (53, -1022, 1024)
    x = np.float32([3, -0.0, np.inf, 1e-45])
    assert assemble(*split(x), np.float32).tobytes() == x.tobytes()


@pytest.mark.parametrize("name", TYPES)
def test_words_hold_every_bit(rng, name):
    dtype, precision = TYPES[name]
    assert is_wide(dtype)
    assert format_of(dtype) == (precision, LEAST, MOST)
    exponents = np.r_[LEAST - precision : LEAST + 5, -40:40, MOST - 12 : MOST - 2]
    two = Fraction(2)
    edges = [0, -0.0, np.inf, -np.inf, 1 - two**-precision, (two**-precision - 1) * two**MOST, 1 + two**-63]
    x = np.concatenate(
        [
            wide_numbers.random(rng, exponents.shape, *TYPES[name], exponents),
            wide_numbers.nearest(edges, *TYPES[name]),
        ]
    )[::-1]
    words, powers = split(x)
    for value, power, *own in zip(wide_numbers.values(x, precision), powers.tolist(), *words, strict=True):
        if isinstance(value, Fraction) and value:
            assert sum(map(Fraction, own)) * two**power == value
            assert 0.5 <= abs(own[0]) < 1
            assert abs(own[1]) <= 2.0**-53
        else:
            assert own[0] == value
    assert wide_numbers.same(assemble(words, powers, dtype), x, precision)
    assert np.isnan(split(wide_numbers.nearest([np.nan], dtype, precision))[0][0]).all()
