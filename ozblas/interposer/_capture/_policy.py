"""Which calls are emulated. The hooks apply these rules themselves, so that a small call never enters Python."""

from __future__ import annotations

import functools
from typing import NamedTuple

from _ozblas_host.hooks import hooks
from ozblas import Slices
from ozblas._model._settings import Settings
from ozblas.backends.native import _kernels

NEVER = 2**62
"""A size that no call reaches."""


class Policy(NamedTuple):
    """The fields of `struct Policy` in csrc/hooks/policy.h. A product's volume is its m times n times k."""

    min_size: int
    """A program's call is emulated only if its largest dimension is at least this."""
    inner_side: int
    """A product inside LAPACK is emulated only if its least side is at least this. A complex entry counts twice."""
    inner_volume: int
    """And only if its volume is at least this."""
    small_volume: int
    """A product of at most this volume is correctly rounded by the hook itself."""
    thin_side: int
    """So is one that has a side this short."""
    block_size: int
    """The depth that LAPACK's updates are given on large matrices."""
    kernel: int
    threads: int
    """0 stands for the process-wide limit."""
    exact: bool
    """Whether float32 products and products with a vector are emulated too."""
    audit: bool
    bridge: bool
    """Whether lapack_bridge takes the routines that it has, so that their matrix stays on the GPU."""


def small_products(settings: Settings) -> tuple[int, int, int]:
    """The `small_volume`, `thin_side` and `kernel` of a policy.

    The correctly rounded product is the one that "exact" asks for, and is within every tolerance of "auto".
    """
    exact = settings.slices == "exact"
    plain = (settings.slices, settings.scheme, settings.backend) == ("auto", "auto", "auto")
    if _kernels.WHY_MISSING or not (exact or plain):
        return 0, 0, 0
    return 2**20 if exact else 2**18, 8, _kernels.select_kernel(settings.kernel).index


@functools.lru_cache(maxsize=64)
def policy_address(settings: Settings, min_size: int, size_is_given: bool, audit: bool) -> int:
    """The policy for calls under these settings, as the hooks take it."""
    exact, fixed = settings.slices == "exact", isinstance(settings.slices, Slices)
    # Shallower or smaller updates cost far more emulated than they gain. But fixed slices are for finding out
    # whether a program survives emulation, and a user who gives a small min_size asks for small products.
    side, volume = (16, 2**17) if fixed else (48, 2**21)
    if size_is_given:
        side, volume = min(side, min_size), min(volume, min_size**3)
    small_volume, thin_side, kernel = small_products(settings)
    return _interned(
        Policy(
            min_size,
            side,
            volume,
            small_volume,
            thin_side,
            128,
            kernel,
            settings.threads or 0,
            exact,
            audit,
            settings.backend == "cupy",
        )
    )


@functools.cache
def _interned(policy: Policy) -> int:
    return hooks.new_policy(*policy)
