"""The module paths that released pickles name. Each stays importable, with the names that it gave them."""

from __future__ import annotations

from _ozblas_host.former_modules import keep

from ._api import _analysis, _blas, _complex, _info, _matmul, _options, _plan, _prepare
from ._engine import _record
from ._model import _slices

# Functions are listed too, because a pickle of ``functools.partial(ozblas.matmul, ...)`` names one.
_FORMER = {
    "_analysis": (_analysis, "Split choose_slices error_bound exact_slices kappa split"),
    "_blas": (_blas, "dgemm dsyr2k dsyrk sgemm"),
    "_complex": (_complex, "zgemm"),
    "_info": (_info, "info"),
    "_matmul": (_matmul, "matmul"),
    "_operand": (_prepare, "_owning prepare"),
    "_options": (_options, "Settings config"),
    "_plan": (_plan, "Plan plan"),
    "_record": (_record, "Call record"),
    "_slices": (_slices, "Slices"),
}

for _former, (_present, _names) in _FORMER.items():
    keep("ozblas", _former, _present, _names)
