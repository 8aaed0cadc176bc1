"""Refined calls on tiny matrices and stacks of them, answered by compiled code before any other set-up.

Each function returns None unless the call is an ordinary one and every entry was decided. Those for `stacked` take
the arguments of the routine they stand in for.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from _ozblas_host import tiny
from _ozblas_host.float_mode import default_mode

from .._call._rounding_request import result_type

_HARMLESS = {"refine", "check_finite", "overwrite_a", "overwrite_b"}


def _is_matrix(a: Any, square: bool = True) -> bool:
    return type(a) is np.ndarray and a.ndim >= 2 and (a.shape[-1] == a.shape[-2] or not square)


def _results(outcome: tiny.Outcome | None) -> Any:
    return outcome.results if outcome and outcome.complete else None


def _first(outcome: tiny.Outcome | None) -> Any:
    return outcome.results[0][()] if outcome and outcome.complete else None


def shortcut(square: bool = True, **defaults: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Makes a function of the matrix and these keywords take a whole call, and decline one with other arguments."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            if not (keywords.get("refine") and len(args) == 1 and _is_matrix(args[0], square)):
                return None
            if not keywords.keys() - _HARMLESS <= defaults.keys():
                return None
            return function(args[0], *(keywords.get(name, value) for name, value in defaults.items()))

        return call

    return decorate


def solve(a: Any, b: Any) -> np.ndarray | None:
    if not (_is_matrix(a) and type(b) is np.ndarray and b.shape[-2:][:1] == a.shape[-1:]):
        return None
    if b.ndim > 2 and a.shape[:-2] != b.shape[:-2]:
        return None
    x = _first(tiny.solve(a, b[:, None] if b.ndim == 1 else b, result_type()))
    return x[..., 0] if x is not None and b.ndim == 1 else x


def inv(a: Any) -> np.ndarray | None:
    return _first(tiny.inv(a, result_type())) if _is_matrix(a) else None


@shortcut(lower=True, eigvals_only=False)
def eigh(a: np.ndarray, lower: bool, eigvals_only: bool) -> Any:
    outcome = tiny.eigh(a, result_type(), bool(lower), not eigvals_only)
    return (_first if eigvals_only else _results)(outcome) if np.isfinite(a).all() else None


@shortcut(square=False, full_matrices=True, compute_uv=True)
def svd(a: np.ndarray, full_matrices: bool, compute_uv: bool) -> Any:
    found = _results(tiny.svd(a, result_type(), bool(compute_uv), bool(full_matrices)))
    return found and ((found[1], found[0], found[2]) if compute_uv else found[0])


@shortcut(lower=False)
def cholesky(a: np.ndarray, lower: bool) -> Any:
    return _first(tiny.cholesky(a, result_type(), bool(lower))) if np.isfinite(a).all() else None


@shortcut(lower=False)
def cho_factor(a: np.ndarray, lower: bool) -> Any:
    if a.ndim > 2 or (c := cholesky(a, lower=lower, refine=True)) is None:
        return None
    is_factor = np.tri(len(a), dtype=bool)
    with default_mode():
        return np.where(is_factor if lower else is_factor.T, c, a.astype(c.dtype, copy=False)), lower


@shortcut()
def det(a: np.ndarray) -> Any:
    return _first(tiny.det(a, result_type()))


@shortcut()
def slogdet(a: np.ndarray) -> Any:
    found = _results(tiny.slogdet(a, result_type()))
    return found and (found[0][()], found[1][()])


@shortcut(square=False, mode="full")
def qr(a: np.ndarray, mode: str) -> Any:
    if mode not in ("economic", "full", "r"):
        return None
    found = _results(tiny.qr(a, result_type(), mode != "r", mode != "economic"))
    return found and found[::-1]
