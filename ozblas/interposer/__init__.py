"""Runs unmodified NumPy and SciPy code on ozblas, by redirecting its BLAS and LAPACK calls.

The files here hold the open blocks and what a hook calls. May import the folders inside this one, `lapack_bridge`,
`_api` and the layers below it.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from _ozblas_host.float_mode import default_mode
from _ozblas_host.former_modules import keep
from ozblas._api._mistakes import Block

from ._reports import _report, _row
from ._reports._report import Report

if TYPE_CHECKING:
    from ._session import Session

__all__ = ["Report", "install", "interpose", "uninstall"]

# Where released pickles of reports look for their classes.
keep(__name__, "_report", _report, "Report Row")
keep(__name__, "_row", _row, "Row")

_installed: list[Session] = []


def interpose(
    min_size: float | None = None,
    *,
    exact: bool = False,
    pinned: bool = False,
    fast: bool = False,
    audit: bool = False,
    refine: bool = False,
    **options: Any,
) -> AbstractContextManager[Report]:
    """Send NumPy's and SciPy's products and factorizations to ozblas for the length of a ``with`` block.

    It acts on every thread of the process, and on modules imported later. Blocks nest: the innermost one
    decides how a call is computed, and every open report counts it.

    Parameters
    ----------
    min_size : int or math.inf, optional
        A call whose largest dimension is smaller is not emulated. The default is 128, or 0 under "exact".
    exact : bool
        Round every product and decomposition correctly, which gives the same bits on any system. It stands
        for ``slices="exact", refine=True``. ``report.exact`` says whether every call got there.
    pinned : bool
        Emulate nothing, but hold BLAS and LAPACK to one kernel. It stands for
        ``reproducible=True, min_size=math.inf``.
    fast : bool
        Take only the calls that ozblas does faster on this machine, such as products of integers.
    audit : bool
        Also measure the error of each product and factorization, beside that of native BLAS and LAPACK.
    refine : bool
        Refine the program's `numpy.linalg` and `scipy.linalg` calls to the last bit, as `lapack_bridge` does.
    **options
        Those of `ozblas.config`. With ``reproducible=True``, which is the default under "exact", all of BLAS
        and LAPACK gives the same bits on every x86-64 CPU with AVX2 and on any number of threads.

    Returns
    -------
    A context manager, which gives a `Report`.

    Raises
    ------
    RuntimeError
        If the compiled modules are missing or cannot reach this NumPy, or if ``reproducible=True`` cannot be
        had. The message says why.
    TypeError, ValueError
        If an option is not valid, or contradicts the mode.

    Examples
    --------
    >>> import numpy as np
    >>> with interpose(slices="exact") as report:
    ...     print(np.array([1e16, 1.0, -1e16]) @ np.ones(3))
    1.0
    >>> report.emulated
    1
    """
    session = _new_session(
        min_size=min_size, exact=exact, pinned=pinned, fast=fast, audit=audit, refine=refine, **options
    )
    unused = Block("interpose", nullcontext, "to keep it on without a block, call ozblas.install()")
    from ._opening import as_block

    return as_block(session, unused.__enter__)


def install(
    min_size: float | None = None,
    *,
    exact: bool = False,
    pinned: bool = False,
    fast: bool = False,
    audit: bool = False,
    refine: bool = False,
    **options: Any,
) -> Report:
    """Start redirecting calls until `uninstall`. The arguments and errors are those of `interpose`.

    Examples
    --------
    >>> import numpy as np
    >>> report = install(min_size=0)
    >>> product = np.ones((2, 3)) @ np.ones((3, 4))
    >>> uninstall().emulated
    1
    """
    session = _new_session(
        min_size=min_size, exact=exact, pinned=pinned, fast=fast, audit=audit, refine=refine, **options
    )
    from ._opening import open_block

    report = open_block(session)
    _installed.append(session)
    return report


def uninstall() -> Report | None:
    """Undo the latest `install` and return its report, or None if there is nothing to undo."""
    if not _installed:
        return None
    from ._opening import close_block

    session = _installed.pop()
    close_block(session)
    return session.report


def _new_session(**arguments: Any) -> Session:
    with default_mode():
        from _ozblas_host.hooks import hooks

        from ._capture._numpy_loops import WHY_MISSING, Guard

        if WHY_MISSING and not (hooks and Guard):
            raise RuntimeError(
                f"the ozblas interposer cannot run: {WHY_MISSING}; ozblas.matmul works without it"
            )
        from . import _opening  # noqa: F401 (so that it loads in the default mode)
        from ._modes import spelled_out
        from ._session import Session

        return Session(**spelled_out(**arguments))
