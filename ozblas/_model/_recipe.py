"""Every scheme and variant as data: which planes to make, which to multiply, and how to put them together."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ._arrays import Host
from ._moduli import BYTES, PAIRED_BYTES, Family, balanced, root_of_minus_one
from ._slices import Slices

# Byte residues add up to under 7200, so with limbs of at most 2^39 every step of the rebuild is below 2^53.
LIMB_BITS = 40
# Past either of these, limbs do not fit float64's exponents or the decoders' arrays.
MOST_BITS, _MOST_LIMBS = 900, 128

#: The moduli in which plans are made and counted, and what the first n of them can rebuild.
MODULI, CAPACITY = BYTES.moduli, BYTES.capacity
#: How far a bound on the entries may exceed the capacity, if the entries themselves are mostly far smaller.
STRETCH = 1.75


@dataclass(frozen=True)
class Encoding:
    """How a row becomes planes of small integers, given the exponent `grid` of its unit.

    ``x / 2**grid`` is cut into `digits` digits of `bits` bits, most significant first, by truncation or to
    nearest. The planes are those digits or, if `moduli` is a count, the residues of the integer that they
    form. With `magnitude`, the one plane is ``min(floor(|x| / 2**grid), 127)``.

    A `root` of 1 or -1 multiplies each residue by j or -j, where j is the modulus's square root of -1.

    A complex row has twice the planes. Its magnitudes are those of its two parts. Its residues are those of
    ``re + root * j * im``, and then those of ``re - root * j * im``.
    """

    digits: int
    bits: int = 7
    nearest: bool = False
    moduli: int = 0
    magnitude: bool = False
    family: Family = BYTES
    root: int = 0
    is_complex: bool = False

    @property
    def planes(self) -> int:
        return (self.moduli or self.digits) * (1 + self.is_complex)

    @functools.cached_property
    def parts(self) -> tuple[Encoding, Encoding]:
        """The encodings of the real and of the imaginary parts of a complex row."""
        return replace(self, root=0, is_complex=False), replace(self, is_complex=False)

    @property
    def plane_type(self) -> type:
        return np.int16 if self.family.wide else np.int8

    @functools.cached_property
    def table(self) -> Host:
        """A row for each modulus: the modulus, then the balanced residue of each digit's weight."""
        weights = [1 << (self.bits * d) for d in reversed(range(self.digits))]
        moduli = self.family.moduli[: self.moduli]
        factors = [self.root * root_of_minus_one(p) if self.root else 1 for p in moduli]
        rows = [[p, *(balanced(w * j, p) for w in weights)] for p, j in zip(moduli, factors, strict=True)]
        return np.array(rows, dtype=np.float32).reshape(self.moduli, self.digits + 1)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How two encoded operands become their exact integer product.

    Each row (s, i, j, shift) of `terms` adds ``2**shift`` times the product of planes i and j to sum s. The
    rows are sorted by s, and equal shifts stand together.

    With moduli, sum s is a residue in [0, p) for modulus s. ``residues @ weights[:-1]`` gives limbs of
    `limb_bits` bits, least significant first, and ``weights[-1]`` those of the moduli's product.

    Otherwise sum s is a level: an integer held in a float64, whose unit is ``2**exponents[s]``. The levels
    are limbs of `limb_bits` bits, or, if `sequential`, terms to add in floating point in that order.
    """

    a: Encoding
    b: Encoding
    terms: Host
    limb_bits: int
    exponents: Host = field(default_factory=lambda: np.zeros(1, np.int64))
    sequential: bool = False
    weights: Host | None = None
    inverse: float = 0.0  # the top limb's weight over the moduli's product
    reach: float = 0.0  # the moduli rebuild every integer up to this size
    limit: float = math.inf  # a rebuilt integer of this size or more fails; see `moduli_recipe`

    @property
    def sums(self) -> int:
        return self.a.planes if self.a.moduli else len(self.exponents)

    @property
    def sum_type(self) -> type:
        return np.float64 if not self.a.moduli else np.uint16 if self.a.family.wide else np.uint8

    @property
    def wide(self) -> bool:
        """Whether only an exact accumulator can add the levels."""
        limbs = len(self.exponents)
        return not self.sequential and (limbs > _MOST_LIMBS or (limbs - 1) * self.limb_bits > MOST_BITS)

    @functools.cached_property
    def half(self) -> Recipe:
        """For complex rows with moduli: the recipe that multiplies either half of the planes."""
        return replace(self, a=self.a.parts[0], b=self.b.parts[0])

    @functools.cached_property
    def swapped(self) -> Recipe:
        """The recipe for the transposed product."""
        return replace(self, a=self.b, b=self.a, terms=np.ascontiguousarray(self.terms[:, [0, 2, 1, 3]]))


def moduli_recipe(count: int, bits_a: int, bits_b: int, bound: float | None = None) -> Recipe:
    """The first `count` byte moduli, for operands rounded to integers of at most ``2**bits`` in magnitude.

    `bound` is at least the size of every entry of their product. The less it is, the fewer moduli another
    family may need. It may exceed the moduli's capacity, by up to a factor of `STRETCH`. An entry that is too
    large is then rebuilt wrong by the moduli's product, and so comes out at ``2 * capacity - bound`` or more.
    Every entry from that limit up fails, whether it is right or wrong, so all families fail the same ones.
    """
    capacity, limit = CAPACITY[count], math.inf
    if bound is not None and bound > capacity:
        limit = stretched_limit(count)
    reach = _reach(bound or capacity, capacity)
    return _moduli_recipe(BYTES, count, reach, limit, _residue_digits(bits_a), _residue_digits(bits_b))


def words_recipe(bound: float, digits_a: tuple[int, int], digits_b: tuple[int, int]) -> Recipe:
    """The fewest byte moduli for a product within `bound`, of operands with these counts and widths of digits."""
    count = BYTES.count(bound)
    return _moduli_recipe(BYTES, count, _reach(bound, CAPACITY[count]), math.inf, digits_a, digits_b)


def word_digits(bits: int, words: int) -> tuple[int, int]:
    """`_residue_digits` for a sum of words, each below ``2**bits``, whose digits are added up.

    A double has at most ``52 // width + 2`` nonzero digits, of at most ``2**(width - 1)`` each. Those of all the
    words may add up to 2^16, as for one word.
    """
    if words == 1:
        return _residue_digits(bits)
    width = next(w for w in range(14, 0, -1) if words * (52 // w + 2) << (w - 1) <= 1 << 16)
    return max(bits, 0) // width + 1, width


def _reach(bound: float, capacity: float) -> float:
    """The bound rounded up to five bits, so that similar products share a recipe."""
    fraction, exponent = math.frexp(min(bound, capacity))
    return min(math.ldexp(math.ceil(32 * fraction), exponent - 5), capacity)


def stretched_limit(count: int) -> float:
    """The size from which entries fail if a product's bound is `STRETCH` times the capacity of its moduli."""
    return (2 - STRETCH) * CAPACITY[count]


def _residue_digits(bits: int) -> tuple[int, int]:
    """The count and the width of the digits, rounded to nearest, from which residues are taken.

    Their sum with weights of at most 127 must stay below 2^23, to be exact in float32. Five digits of at most
    2^14 do, as the last has weight 1. So do any number of at most 2^13, as a double has at most six nonzero ones.
    With the weights of wide moduli, the same sums stay below 2^30.
    """
    width = 15 if bits < 5 * 15 else 14
    return max(bits, 0) // width + 1, width


@functools.lru_cache(maxsize=256)
def in_family(recipe: Recipe, family: Family) -> Recipe | None:
    """The same integer product as a recipe with moduli gives, from other moduli. None if they are too few."""
    if not (count := family.count(recipe.reach)):
        return None
    a, b = ((x.digits, x.bits) for x in (recipe.a, recipe.b))
    return _moduli_recipe(family, count, recipe.reach, recipe.limit, a, b)


@functools.lru_cache(maxsize=256)
def complex_recipe(recipe: Recipe, conjugate_a: bool, conjugate_b: bool) -> Recipe:
    """A recipe with paired moduli, for complex rows. To conjugate a factor is to take -j in place of j."""
    a, b = (
        replace(encoding, root=-1 if conjugate else 1, is_complex=True)
        for encoding, conjugate in ((recipe.a, conjugate_a), (recipe.b, conjugate_b))
    )
    return replace(recipe, a=a, b=b)


@functools.lru_cache(maxsize=256)
def part_recipes(recipe: Recipe) -> tuple[Recipe, ...]:
    """For paired moduli, the recipes that rebuild P from the residues of 2P, and Q from those of 2jQ."""
    moduli = recipe.a.family.moduli[: recipe.sums]
    divisors = (2,) * len(moduli), tuple(2 * root_of_minus_one(p) for p in moduli)
    return tuple(replace(recipe, weights=_rebuilding(moduli, own)[1]) for own in divisors)


@functools.lru_cache(maxsize=256)
def _rebuilding(moduli: tuple[int, ...], divisors: tuple[int, ...] = ()) -> tuple[int, Host, float]:
    """A recipe's `limb_bits`, `weights` and `inverse`, for residues that are `divisors` times too large."""
    product = math.prod(moduli)
    # A limb of the sum is at most sum(moduli) limbs of weights, and half as many of the product come off it.
    limb_bits = min(LIMB_BITS, 54 - (3 * sum(moduli) // 2 + 2).bit_length())
    # The multiple of the product is found from the top two limbs. The third must be worth under 2^-22 of the product.
    while 2 * limb_bits + product.bit_length() % limb_bits < 76 and product.bit_length() >= 2 * limb_bits:
        limb_bits -= 1
    limbs = product.bit_length() // limb_bits + 1

    def split(x: int) -> list[int]:
        parts = []
        for _ in range(limbs - 1):
            parts.append(balanced(x, 1 << limb_bits))
            x = (x - parts[-1]) >> limb_bits
        return [*parts, x]

    weights = [
        balanced(product // p * pow(product // p * divisor, -1, p), product)
        for p, divisor in zip(moduli, divisors or [1] * len(moduli), strict=True)
    ]
    table = np.array([split(x) for x in [*weights, product]], np.float64)
    return limb_bits, table, (1 << (limb_bits * (limbs - 1))) / product


@functools.lru_cache(maxsize=1024)
def _moduli_recipe(
    family: Family,
    count: int,
    reach: float,
    limit: float,
    digits_a: tuple[int, int],
    digits_b: tuple[int, int],
) -> Recipe:
    limb_bits, weights, inverse = _rebuilding(family.moduli[:count])
    a, b = (_residue_encoding(family, count, *digits) for digits in (digits_a, digits_b))
    terms = np.arange(count, dtype=np.int64)[:, None] * [1, 1, 1, 0]
    return Recipe(a, b, terms, limb_bits, weights=weights, inverse=inverse, reach=reach, limit=limit)


@functools.lru_cache(maxsize=256)
def _residue_encoding(family: Family, count: int, digits: int, bits: int) -> Encoding:
    if family == PAIRED_BYTES and (digits, bits) == (5, 15):
        digits, bits = 6, 14  # under a root the last weight is not 1, which `_residue_digits` relies on
    return Encoding(digits, bits, nearest=True, moduli=count, family=family)


def slices_recipe(slices: Slices, k: int) -> Recipe:
    """A variant of the paper's algorithm, for an inner dimension of k."""
    return _slices_recipe(slices, (k * min(slices.a, slices.b)).bit_length())


@functools.lru_cache(maxsize=256)
def _slices_recipe(slices: Slices, carry_bits: int) -> Recipe:
    """A diagonal adds fewer than ``2**carry_bits`` products of two digits."""
    i, j = np.indices((slices.a, slices.b), np.int64).reshape(2, -1)
    if slices.products == "reduced":
        kept = i + j < max(slices.a, slices.b)
        i, j = i[kept], j[kept]
    a, b = (Encoding(count, slices.bits, slices.rounding == "nearest") for count in (slices.a, slices.b))
    exponents = (slices.a + slices.b - 2 - i - j) * slices.bits
    if slices.accumulate == "float":
        return Recipe(a, b, np.stack([np.arange(len(i)), i, j, 0 * i], axis=1), 0, exponents, sequential=True)

    # A level takes as many diagonals as keep it below 2^52, which leaves room for the carry from below.
    limb_bits = ((51 - 2 * slices.bits - carry_bits) // slices.bits + 1) * slices.bits
    level, shift = np.divmod(exponents - exponents.min(), limb_bits)
    terms = np.stack([level, i, j, shift], axis=1)[np.argsort(exponents, kind="stable")]
    return Recipe(
        a, b, terms, limb_bits, exponents.min() + limb_bits * np.arange(level.max() + 1, dtype=np.int64)
    )


#: One product that bounds |A||B| from below.
MAGNITUDES = Recipe(Encoding(1, magnitude=True), Encoding(1, magnitude=True), np.zeros((1, 4), np.int64), 0)
#: Two sums that bound the sizes of the real and of the imaginary parts: |re||re| + |im||im|, and |re||im| + |im||re|.
COMPLEX_MAGNITUDES = Recipe(
    Encoding(1, magnitude=True, is_complex=True),
    Encoding(1, magnitude=True, is_complex=True),
    np.array([[0, 0, 0, 0], [0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0]], np.int64),
    0,
    np.zeros(2, np.int64),
)
