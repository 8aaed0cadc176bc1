"""A cost model of the CuPy back end, calibrated on GEMMul8's published times. docs/gpu.md describes it."""

from __future__ import annotations

import copy
import functools
import math
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import least_squares

import ozblas
from ozblas import _engine
from ozblas._api._options import resolve
from ozblas._api._prepare import as_factors
from ozblas._engine._complex import choose
from ozblas._model._moduli import PAIRED_BYTES
from ozblas._model._protocol import Backend
from ozblas._model._recipe import MAGNITUDES, Recipe, in_family, moduli_recipe
from ozblas._model._update import Update
from ozblas._planning._planner import choose_strategy
from ozblas._tiles._complex import LeftFactor, RightFactor
from ozblas._tiles._pipeline import _tiling
from ozblas.backends.cupy._backend import CupyBackend
from ozblas.backends.cupy._dots import dot_price

from ._idle_gpu import UNLIMITED, PythonTime, python_time


class Gpu(NamedTuple):
    """NVIDIA's peak rates without sparsity, in 10^12 a second. An FMA counts as two operations."""

    name: str
    capability: str
    int8: float
    dgemm: float
    float64: float  # outside the tensor cores
    memory: float


RTX_4090 = Gpu("RTX 4090", "89", 660, 1.29, 1.29, 1.008)
GH200 = Gpu("GH200", "90", 1979, 67, 34, 4)
B200 = Gpu("B200", "100", 4500, 40, 40, 8)
GPUS = RTX_4090, GH200, B200

#: GEMMul8's time over DGEMM's with 16 moduli, for each n, from the result files in github.com/RIKEN-RCCS/GEMMul8.
GEMMUL8 = {GH200: {2048: 3.6, 8192: 0.95, 16384: 0.85}, B200: {2048: 1.8, 8192: 0.34, 16384: 0.335}}
# The same for its calls of cuBLAS alone, on the B200 at n = 16384.
_GEMMUL8_CUBLAS = 0.237
# Assumed: the share of its peak that cuBLAS's DGEMM reaches.
_DGEMM_SHARE = 0.9
_NO_PYTHON = PythonTime(0, 0)


class Work(NamedTuple):
    """What one n x n product asks of a GPU."""

    n: int
    products: int
    # For every other stage: the bytes and the float64 instructions for each entry of C.
    stages: list[tuple[float, float]]
    native: int = 1  # how many real products cuBLAS's own routine is worth


class Calibration(NamedTuple):
    """The shares of the peak rates that are reached, and the seconds that launches and waits add to a call."""

    int8: dict[Gpu, float]
    stages: float
    seconds: float

    def ratio(self, gpu: Gpu, work: Work, python: PythonTime = _NO_PYTHON) -> float:
        """Time over cuBLAS's. A stage takes as long as its bytes or its arithmetic, whichever is slower."""
        n, products, stages, native = work
        rest = sum(max(size / gpu.memory, 2 * instructions / gpu.float64) for size, instructions in stages)
        each_entry = 2 * n * products / (gpu.int8 * self.int8[gpu]) + rest / self.stages
        seconds = python.before + max(python.after, n * n * each_entry / 1e12 + self.seconds)
        return seconds / (2 * native * n**3 / (_DGEMM_SHARE * gpu.dgemm * 1e12))


_SCAN = 32.0, 28.0


def integer_work(n: int, recipes: list[Recipe], workspace: int) -> Work:
    """The scan, and then the encoding, folding and decoding of each recipe, in the tiles that `workspace` allows."""
    limits = SimpleNamespace(
        workspace=workspace, largest_tile=CupyBackend.largest_tile, work_bytes=CupyBackend.work_bytes
    )
    tile = _tiling(cast(Backend, limits), tuple(recipes), (n, n, n))[0]
    down, across, deep = (math.ceil(n / side) for side in tile)
    encodings = (across if down * deep > 1 else 1) + (down if deep > 1 else 1)
    stages = [_SCAN]
    for recipe in recipes:
        folds = deep * len({(index, shift) for index, _, _, shift in recipe.terms.tolist()})
        width = np.dtype(recipe.sum_type).itemsize
        limbs = recipe.sums if recipe.weights is None else recipe.weights.shape[1]
        stages += [
            (encodings * (8 + recipe.a.planes), encodings * (10 + 4 * recipe.a.digits)),
            (folds * (4 + 2 * width) - recipe.sums * width, 0 if recipe.a.moduli else 2 * folds),
            (recipe.sums * width + 9, 60 + 15 * limbs + recipe.a.moduli * (limbs + 1)),
        ]
    return Work(n, sum(len(recipe.terms) for recipe in recipes), stages)


def _dot_work(n: int, terms: float, pairwise: bool) -> Work:
    """Dot products with this many nonzero terms each. No read of the dense operand is taken to hit a cache."""
    if 8 * terms >= n:  # the kernels that take every term, by tiles
        return Work(n, 0, [_SCAN, (n / 2, 2.5 * n) if pairwise else (n, 15 * n)])
    instructions = 4 * terms + 9 * min(terms, n / 32) + 20 if pairwise else 30 * terms + 350
    return Work(n, 0, [_SCAN, (8, 2), (8 * (terms + n / 1024 + 1), instructions)])


def gemmul8_work(n: int) -> Work:
    """GEMMul8 has the same stages as ozblas. It is taken to move the same bytes, in one tile."""
    return integer_work(n, [moduli_recipe(16, 55, 55)], UNLIMITED)


@functools.cache
def calibration() -> Calibration:
    """The least-squares fit to GEMMul8's times. The RTX 4090 has none, and is given the B200's share of int8."""
    on_b200 = 16 * _DGEMM_SHARE * B200.dgemm / B200.int8 / _GEMMUL8_CUBLAS
    measured = [(gpu, gemmul8_work(n), ratio) for gpu in GEMMUL8 for n, ratio in GEMMUL8[gpu].items()]

    def of(x: Any) -> Calibration:
        return Calibration({RTX_4090: on_b200, GH200: x[0], B200: on_b200}, x[1], x[2] / 1000)

    def misfit(x: Any) -> list[float]:
        return [math.log(of(x).ratio(gpu, work) / ratio) for gpu, work, ratio in measured]

    return of(least_squares(misfit, [0.5, 0.5, 0.5], bounds=(0.01, 1)).x)


def projected(gpu: Gpu, work: Work) -> float:
    """ozblas's time over cuBLAS's. Where the fit is too hopeful about GEMMul8, this is raised in proportion."""
    fit = calibration()
    hope = GEMMUL8.get(gpu, {}).get(work.n, 0) / fit.ratio(gpu, gemmul8_work(work.n))
    return fit.ratio(gpu, work, python_time(work.n)) * max(hope, 1)


class Planned(NamedTuple):
    """The real planner's choice for an n x n product."""

    n: int
    recipes: list[Recipe]  # none for dot products
    pairwise: bool
    terms: float  # the nonzero entries in a row of A
    failed: float  # the share of entries to repair

    def work(self, workspace: int) -> Work:
        if not self.recipes:
            return _dot_work(self.n, self.terms, self.pairwise)
        work, repaired_terms = integer_work(self.n, self.recipes, workspace), self.failed * self.n
        work.stages.append((40 * repaired_terms, (4 if self.pairwise else 15) * repaired_terms))
        return work

    @property
    def name(self) -> str:
        if not self.recipes:
            return "pairwise sums" if self.pairwise else "dot products"
        return f"{sum(len(recipe.terms) for recipe in self.recipes)} products"


@functools.cache
def _planned(n: int, terms: int, slices: str | int, price: float) -> Planned:
    """Plans and runs 384 rows and columns of the product, on the CPU but with the GPU's price of dot products."""
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 384, n))
    a[rng.permuted(np.broadcast_to(np.arange(n) >= terms, a.shape), axis=1)] = 0
    settings, update = resolve({"slices": slices}), Update(1.0, 0.0, np.empty((len(a), len(b))))
    host, left, right = as_factors(a, b.T, settings)
    backend: Any = copy.copy(host)
    backend.dot_price = price
    strategy = choose_strategy(backend, left, right, update, settings)
    with ozblas.record() as calls:
        _engine.run(backend, left, right, update, settings)
    recipes = [strategy.recipe, *[MAGNITUDES] * strategy.magnitudes] if strategy.recipe else []
    return Planned(n, recipes, strategy.pairwise, terms, calls[0].repaired / update.c.size)


def planned(gpu: Gpu, n: int, terms: int, slices: str | int) -> Planned:
    """B has normal entries, and so has A at `terms` random places in each row."""
    return _planned(n, terms, slices, dot_price(gpu.capability) if slices == "exact" else 0)


def real_work(n: int, slices: str | int, gpu: Gpu, workspace: int) -> Work:
    """Normal entries."""
    return planned(gpu, n, n, slices).work(workspace)


@functools.cache
def _paired_recipe(n: int) -> Recipe:
    z = np.random.default_rng(0).standard_normal((2, 384, 2 * n)).view(complex)
    settings, update = resolve({}), Update(1.0, 0.0, None)
    backend = as_factors(z[0].real, z[1].real.T, settings)[0]
    strategy = choose(backend, LeftFactor(np, z[0], False), RightFactor(np, z[1], False), update, settings)
    recipe = strategy.recipe and in_family(strategy.recipe, PAIRED_BYTES)
    assert recipe and not strategy.magnitudes
    return recipe


def complex_work(n: int, gpu: Gpu, workspace: int) -> Work:
    """Normal complex entries under "auto": two real products, and the sums and differences of their residues."""
    recipe = _paired_recipe(n)
    half = integer_work(n, [recipe], workspace // 2)
    # To read one part of a complex matrix is to read both.
    return Work(n, 2 * half.products, [*half.stages * 2, (96, 0), (12 * recipe.sums, 0)], native=4)
