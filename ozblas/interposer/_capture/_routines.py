"""The routines whose calls from a program are hooked. Any other LAPACK routine is reached from below."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from _ozblas_host.private_copy import blas_routines

_DIMENSIONS = {"m": "m", "n": "n", "k": "k", "nrhs": "k"}


@dataclass(frozen=True)
class Driver:
    """A LAPACK routine that gets a row of its own in the report."""

    name: str
    stem: str
    """The name of its real form, without the type."""
    arguments: tuple[str, ...]
    cubes: float

    @cached_property
    def positions(self) -> dict[str, int]:
        """Which of a frame's words holds each argument."""
        return {name: position for position, name in enumerate(self.arguments)}

    @cached_property
    def dimensions(self) -> list[str]:
        return [name for name in self.arguments if name in _DIMENSIONS]

    @property
    def signature(self) -> str:
        """The arguments, in the letters of csrc/hooks/signatures.h."""
        letters = {**_DIMENSIONS, "nrhs": "r" if self.cubes else "k", "lwork": "w", "select": "f"}
        return "".join(letters.get(name, ".") for name in self.arguments).rstrip(".")

    @property
    def bridged(self) -> bool:
        """Whether `_lapack` has a function of this name."""
        return self.name[0] == "d" and self.stem in _BRIDGED

    def operations(self, shape: tuple[int, ...]) -> float:
        """A textbook estimate, for a call whose BLAS calls cannot be seen."""
        size = dict(zip(self.dimensions, shape, strict=True))
        n = size["n"]
        m = size.get("m", n)
        real = self.cubes * m * n * size.get("k", min(m, n)) + 2 * m * n * size.get("nrhs", 0)
        return math.ceil(real * (4 if self.name[0] in "cz" else 1))


# Each line has a routine, its operations on a matrix of order n in units of n^3, and its arguments, which may stop
# early. Where real and complex routines differ, "x/y" is x in the real ones and y in the complex ones.
_DRIVERS = """
gesv 0.67 n nrhs a lda ipiv b ldb info
getrf 0.67 m n a lda ipiv info
getrs 0 trans n nrhs a lda ipiv b ldb info
getri 1.33 n a lda ipiv work lwork info
posv 0.33 uplo n nrhs a lda b ldb info
potrf 0.33 uplo n a lda info
potrs 0 uplo n nrhs a lda b ldb info
potri 0.67 uplo n a lda info
trtrs 0 uplo trans diag n nrhs a lda b ldb info
trtri 0.33 uplo diag n a lda info
sytrf 0.33 uplo n a lda ipiv work lwork info
/hetrf 0.33 uplo n a lda ipiv work lwork info
sysv 0.33 uplo n nrhs a lda ipiv b ldb work lwork info
/hesv 0.33 uplo n nrhs a lda ipiv b ldb work lwork info
geqrf 1.33 m n a lda tau work lwork info
gerqf 1.33 m n a lda tau work lwork info
geqp3 1.33 m n a lda jpvt tau work lwork /rwork info
orgqr/ungqr 1.33 m n k a lda tau work lwork info
ormqr/unmqr 2 side trans m n k a lda tau c ldc work lwork
gels 1.33 trans m n nrhs a lda b ldb work lwork info
gelsd 2.67 m n nrhs a lda b ldb s rcond rank work lwork /rwork iwork info
gelss 8 m n nrhs a lda b ldb s rcond rank work lwork /rwork info
gelsy 1.33 m n nrhs a lda b ldb jpvt rcond rank work lwork /rwork info
syev/heev 9 jobz uplo n a lda w work lwork /rwork info
syevd/heevd 4 jobz uplo n a lda w work lwork /rwork /lrwork iwork liwork info
syevr/heevr 3.33 jobz range uplo n a lda vl vu il iu abstol found w z ldz isuppz work lwork /rwork /lrwork \
    iwork liwork info
syevx/heevx 3.33 jobz range uplo n a lda vl vu il iu abstol found w z ldz work lwork /rwork iwork ifail info
sygv/hegv 11 itype jobz uplo n a lda b ldb w work lwork /rwork info
sygvd/hegvd 6 itype jobz uplo n a lda b ldb w work lwork /rwork /lrwork iwork liwork info
sygvx/hegvx 5 itype jobz range uplo n a lda b ldb vl vu il iu abstol found w z ldz work lwork
gesdd 9 jobz m n a lda s u ldu vt ldvt work lwork /rwork iwork info
gesvd 21 jobu jobvt m n a lda s u ldu vt ldvt work lwork /rwork info
gehrd 3.33 n ilo ihi a lda tau work lwork
orghr/unghr 1.33 n ilo ihi a lda tau work lwork
geev 25 jobvl jobvr n a lda w wi/ vl ldvl vr ldvr work lwork /rwork info
gees 25 jobvs sort select n a lda sdim w wi/ vs ldvs work lwork /rwork bwork info
ggev 46 jobvl jobvr n a lda b ldb w wi/ beta vl ldvl vr ldvr work lwork
gges 66 jobvsl jobvsr sort select n a lda b ldb sdim w wi/ beta vsl ldvsl vsr ldvsr work lwork
trsyl 2 trana tranb isgn m n
"""
_BRIDGED = {
    *("gesv", "getrf", "getrs", "getri", "posv", "potrf", "potrs", "potri", "trtrs", "trtri"),
    *("geqrf", "orgqr", "syevd", "syevr", "gesdd"),
}


def _drivers() -> Iterator[Driver]:
    for line in _DRIVERS.strip().splitlines():
        for letter in "sdcz":
            name, cubes, *arguments = (word.split("/")[-(letter in "cz")] for word in line.split())
            if name:
                stem = line.split()[0].strip("/").partition("/")[0]
                yield Driver(letter + name, stem, tuple(filter(None, arguments)), float(cubes))


DRIVERS = {driver.name: driver for driver in _drivers()}

# The other BLAS routines of the hooks are never emulated, so only a private copy needs them.
BLAS = {
    name: (letter, op)
    for name, letter, op in blas_routines()
    if op not in ("ger", "gerc", "symv", "hemv", "trsv", "asum")
}
"""The type and the operation of each BLAS routine that can be emulated."""

CBLAS_OPERATIONS = ("gemm", "syrk", "gemv", "dot", "dotc")
"""Those that are hooked in their C form too. NumPy and SciPy call no others in that form."""

_VECTOR_BLAS = re.compile(
    r"[dz]([dsz]?(dot[uc]?|nrm2|asum|scal|rot[gm]*)|axpy|copy|swap|cabs1|(g[eb]|[hs][ybpe])(mv|r[2uc]?)|t[rbp][ms]v)"
)


def is_double_lapack(name: str) -> bool:
    """Whether a routine that is not hooked may have float64 or complex128 matrix products inside."""
    return name[0] in "dz" and not _VECTOR_BLAS.fullmatch(name)


def shape_of(name: str, dimensions: tuple[int, ...] | list[int] | None) -> tuple[int, ...]:
    """A row's shape, from the three dimensions of the hooks. It is empty if they were not kept."""
    if not dimensions or min(dimensions) < 0:
        return ()
    if name in DRIVERS:
        return tuple(dimensions[: len(DRIVERS[name].dimensions)])
    return tuple(dimensions[: {"gemm": 3, "dot": 1, "dotc": 1}.get(BLAS[name][1], 2)])
