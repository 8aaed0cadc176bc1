"""What `refine=True` costs and what it gains.

python -m benchmarks.refinement [PART ...] [--only ROUTINE ...] [--scale S] [--plot FILE]

cost       time over that of the faster of NumPy and SciPy, for normal entries
structure  time for structured matrices, over that for normal entries; "none" marks a problem with no result
memory     scratch memory, in copies of the matrix
flint      the time of python-flint for the same answer
digits     the plot of correct digits against condition number
"""

from __future__ import annotations

import argparse
import functools
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import lapack_bridge

from .timing import best_times, machine

_WORKSPACE = 2**20  # bytes; small enough to leave the routines' own memory in view

_NATIVE: dict[str, dict[str, Any]] = {
    "solve": {},
    "inv": {},
    "lstsq": {},
    "eigh": {"driver": "evd"},
    "svd": {},
    "eig": {},
    "qr": {},
    "cholesky": {},
    "slogdet": {},
}
"""The routines, and the keywords that make SciPy's fastest."""


def _arguments(name: str, n: int) -> tuple[np.ndarray, ...]:
    """Normal entries, in the form that the routine needs."""
    random = np.random.default_rng(0)
    a = random.standard_normal((8 * n if name == "lstsq" else n, n))
    a = a + a.T if name == "eigh" else a @ a.T if name == "cholesky" else a
    return (a, random.standard_normal(len(a))) if name in ("solve", "lstsq") else (a,)


def _refined(name: str, *arguments: np.ndarray, **keywords: Any) -> Callable[[], object]:
    return functools.partial(getattr(lapack_bridge, name), *arguments, refine=True, **keywords)


def structured(n: int) -> dict[str, np.ndarray]:
    """Symmetric matrices with multiple, clustered or tiny eigenvalues, and with zeros in their results."""
    random, side = np.random.default_rng(0), round(n**0.5)
    path = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    a, samples, x = random.standard_normal((n, n)), random.standard_normal((50, n)), np.linspace(0, 1, n)
    grades = np.geomspace(1, 1e-8, n)
    return {
        "ring Laplacian": scipy.linalg.circulant([2.0, -1, *[0] * (n - 3), -1]),
        "grid Laplacian": np.kron(path, np.eye(side)) + np.kron(np.eye(side), path),
        "covariance of 50 samples": np.cov(samples.T),
        "Gaussian kernel": np.exp(-((x - x[:, None]) ** 2) / 0.02),
        "Wilkinson": np.diag(abs(np.arange(n) - (n - 1) / 2)) + np.eye(n, k=1) + np.eye(n, k=-1),
        "block-diagonal": (a + a.T) * np.kron(np.eye(n // 25), np.ones((25, 25))),
        "small integers": np.round(a + a.T),
        "graded": (a + a.T) * np.outer(grades, grades),
        "0.5^(distance)": scipy.linalg.toeplitz(0.5 ** np.arange(n)),
    }


def ill_conditioned(n: int, condition: float) -> tuple[np.ndarray, float]:
    """A dense matrix of integers that float64 holds exactly, and its condition number, which is near that asked for.

    Its core is diagonal but for three blocks I + t N, where N has ones above its diagonal. A block of order k has
    a singular value near t^(1 - k). Hadamard matrices mix the core and keep its condition, so n is a power of 2.
    """
    random, t = np.random.default_rng(0), max(2, round(condition**0.25))
    blocks = [np.eye(k) + t * np.eye(k, k=1) for k in (4, 3, 2)]
    core = scipy.linalg.block_diag(*blocks, np.diag(random.integers(t // 2, t + 1, n - 9)))
    left, right = (
        random.permutation(scipy.linalg.hadamard(n) * random.choice([-1.0, 1.0], n)) for _ in range(2)
    )
    inverse = scipy.linalg.toeplitz([1, 0, 0, 0], (-float(t)) ** np.arange(4))
    return left.T @ core @ right, float(np.linalg.norm(blocks[0], 2) * np.linalg.norm(inverse, 2))


def _by_balls(a: np.ndarray, b: np.ndarray, bits: int) -> np.ndarray | None:
    """The solution in python-flint's ball arithmetic, or None if this precision does not prove its last bit."""
    import flint

    with flint.ctx.workprec(bits):
        x = flint.arb_mat(a.tolist()).solve(flint.arb_mat(b[:, None].tolist()), nonstop=True).entries()
        middles, radius = np.array([float(v.mid()) for v in x]), max(float(v.rad()) for v in x)
    return middles if radius < 2.0**-56 * abs(middles).max() else None


def _by_fractions(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    import flint

    left, right = (
        flint.fmpq_mat(
            len(a), x.size // len(a), [flint.fmpq(*v.as_integer_ratio()) for v in x.ravel().tolist()]
        )
        for x in (a, b)
    )
    return np.array([int(v.p) / int(v.q) for v in left.solve(right).entries()])


def _digits(x: np.ndarray, truth: np.ndarray) -> float:
    """Correct digits, relative to the largest entry. The correctly rounded solution counts as 16."""
    return float(-np.log10(np.clip(abs(x - truth).max() / abs(truth).max(), 1e-16, 1)))


def _solved(solve: Callable[..., np.ndarray], *arguments: Any, **keywords: Any) -> tuple[np.ndarray, bool]:
    """The solution, and whether it came with a warning or an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return solve(*arguments, **keywords), bool(caught)
        except np.linalg.LinAlgError:
            return np.zeros_like(arguments[1]), True


def cost(args: argparse.Namespace) -> None:
    print("| Routine | Matrix | NumPy or SciPy | Refined | Times as long |\n|---|---|---|---|---|")
    for name in args.only:
        arguments = _arguments(name, (1024 if name == "lstsq" else 1500) // args.scale)
        native = [functools.partial(getattr(np.linalg, name), *arguments, *[None] * (name == "lstsq"))]
        if hasattr(scipy.linalg, name):
            native.append(functools.partial(getattr(scipy.linalg, name), *arguments, **_NATIVE[name]))
        ours, *theirs = best_times(_refined(name, *arguments), *native, budget=6 / args.scale**3)
        shape = " x ".join(map(str, arguments[0].shape))
        print(
            f"| `{name}` | {shape} | {min(theirs):.2g} s | {ours:.2g} s | {ours / min(theirs):.1f} |",
            flush=True,
        )


def structure(args: argparse.Namespace) -> None:
    n, names = 1000 // args.scale, [name for name in args.only if name != "lstsq"]
    print(
        "| Matrix | " + " | ".join(f"`{name}`" for name in names) + " |\n" + "|---" * (1 + len(names)) + "|"
    )
    normal = {name: best_times(_refined(name, *_arguments(name, n)), budget=1)[0] for name in names}
    for label, a in structured(n).items():
        cells = []
        for name in names:
            arguments = (a, np.random.default_rng(1).standard_normal(len(a))) if name == "solve" else (a,)
            if name == "qr" and label.startswith("0.5"):  # R falls to 1e-300, which takes too long
                cells.append("not timed")
                continue
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    cells.append(
                        f"{best_times(_refined(name, *arguments), budget=0.5)[0] / normal[name]:.1f}"
                    )
            except (np.linalg.LinAlgError, scipy.linalg.LinAlgWarning) as error:
                cells.append("none" if "singular" in str(error) or "definite" in str(error) else "warns")
        print(f"| {label} | " + " | ".join(cells) + " |", flush=True)


def _copies(name: str, *arguments: np.ndarray) -> str:
    tracemalloc.start()
    _refined(name, *arguments, workspace=_WORKSPACE)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / arguments[0].nbytes:.0f}"


def memory(args: argparse.Namespace) -> None:
    print("| Routine | Copies |\n|---|---|")
    for name in args.only:
        print(f"| `{name}` | {_copies(name, *_arguments(name, 600 // args.scale))} |")


def against_flint(args: argparse.Namespace) -> None:
    n, random = 256 // args.scale, np.random.default_rng(1)
    b, normal = random.standard_normal(n), random.standard_normal((n, n))
    print(
        "| Condition | `solve`, refined | python-flint, intervals | python-flint, fractions |\n|---|---|---|---|"
    )
    for a, condition in (normal, np.linalg.cond(normal)), ill_conditioned(n, 1e12), ill_conditioned(n, 1e24):
        bits = 64 * (2 + int(condition > 1e16))
        while (truth := _by_balls(a, b, bits)) is None:
            bits += 64
        ours = functools.partial(lapack_bridge.solve, a, b, refine=True)
        assert _digits(ours(), truth) > 15.6
        runs = ours, functools.partial(_by_balls, a, b, bits), functools.partial(_by_fractions, a, b)
        print(f"| {condition:.0e} | " + " | ".join(f"{t:.2g} s" for t in best_times(*runs, budget=2)) + " |")


def digits(args: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    n = 128 // args.scale
    b, rows = np.random.default_rng(1).standard_normal(n), []
    for exponent in range(2, 39, 2):
        a, condition = ill_conditioned(n, 10.0**exponent)
        truth, (x, warned) = _by_fractions(a, b), _solved(lapack_bridge.solve, a, b, refine=True)
        others = (
            _digits(_solved(library.solve, a, b)[0], truth) for library in (lapack_bridge, scipy.linalg)
        )
        rows.append((condition, warned, _digits(x, truth), *others))
    conditions, warned_at, refined, plain, theirs = map(np.array, zip(*rows, strict=True))
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    axes.semilogx(conditions, refined, "o-", label="lapack_bridge.solve, refine=True")
    axes.semilogx(conditions, plain, ".-", label="lapack_bridge.solve")
    axes.semilogx(conditions, theirs, "+--", color="black", label="scipy.linalg.solve")
    axes.set(xlabel="Condition number", ylabel="Correct digits", yticks=range(0, 17, 4))
    axes.grid(alpha=0.3)
    axes.legend(loc="center", bbox_to_anchor=(0.53, 0.68))
    figure.savefig(args.plot, dpi=90)
    print(
        f"Wrote {args.plot}. The highest condition solved without a warning is {conditions[~warned_at].max():.0e}."
    )


PARTS = {"cost": cost, "structure": structure, "memory": memory, "flint": against_flint, "digits": digits}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="the default is all of them")
    parser.add_argument("--scale", type=int, choices=(1, 2, 4, 8), default=1, help="divide the sizes by this")
    parser.add_argument(
        "--plot", default="docs/images/digits-against-condition.png", help="the file to write"
    )
    parser.add_argument("--only", nargs="+", choices=list(_NATIVE), default=list(_NATIVE), metavar="ROUTINE")
    args = parser.parse_args(arguments)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(PARTS)}")
    print(machine())
    for name in args.parts or PARTS:
        print()
        PARTS[name](args)


if __name__ == "__main__":
    main()
