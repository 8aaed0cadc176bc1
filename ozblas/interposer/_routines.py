"""The routines that are hooked, and the names under which libraries export them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property


@dataclass(frozen=True)
class Routine:
    name: str
    arguments: str
    """Those of the Fortran routine. Where the routine is only counted, they may stop early."""
    emulation: str | None = None
    """The module of this package with a function of the routine's name; None if calls are only counted."""
    exact_only: bool = False
    cblas: bool = False

    @cached_property
    def positions(self) -> dict[str, int]:
        """Which of a frame's words holds each argument."""
        names = self.arguments.split()
        if self.cblas and "lda" in names:
            names.insert(0, "order")
        if self.cblas and self.name[0] in "sd":
            names = [name for name in names if name not in ("alpha", "beta")]
        return {name: position for position, name in enumerate(names)}

    @cached_property
    def dimensions(self) -> list[str]:
        return [name for name in self.positions if name in ("m", "n", "k", "nrhs")]


_GEMM = "transa transb m n k alpha a lda b ldb beta c ldc"
_SYRK = "uplo trans n k alpha a lda beta c ldc"
_GEMV = "trans m n alpha a lda x incx beta y incy"
_DOT = "n x incx y incy"
_SYEVR = "jobz range uplo n a lda vl vu il iu abstol found w z ldz isuppz work lwork iwork liwork info"

_BLAS = [
    Routine("dgemm", _GEMM, "_blas"),
    Routine("zgemm", _GEMM, "_blas"),
    Routine("dsyrk", _SYRK, "_blas"),
    # Emulation makes these far slower, and is worth that only for reproducible bits.
    Routine("dgemv", _GEMV, "_blas", exact_only=True),
    Routine("ddot", _DOT, "_blas", exact_only=True),
    *(Routine(name, _GEMM) for name in ("sgemm", "cgemm")),
    *(Routine(name, _SYRK) for name in ("ssyrk", "csyrk", "zsyrk")),
    *(Routine(name, _GEMV, exact_only=True) for name in ("sgemv", "cgemv", "zgemv")),
    *(Routine(name, _DOT, exact_only=True) for name in ("sdot", "cdotu_sub", "zdotu_sub", "zdotc_sub")),
]

_LAPACK = [
    Routine("dgesv", "n nrhs a lda ipiv b ldb info", "_lapack"),
    Routine("dgetrf", "m n a lda ipiv info", "_lapack"),
    Routine("dgetrs", "trans n nrhs a lda ipiv b ldb info", "_lapack"),
    Routine("dgetri", "n a lda ipiv work lwork info", "_lapack"),
    Routine("dposv", "uplo n nrhs a lda b ldb info", "_lapack"),
    Routine("dpotrf", "uplo n a lda info", "_lapack"),
    Routine("dpotrs", "uplo n nrhs a lda b ldb info", "_lapack"),
    Routine("dpotri", "uplo n a lda info", "_lapack"),
    Routine("dtrtrs", "uplo trans diag n nrhs a lda b ldb info", "_lapack"),
    Routine("dtrtri", "uplo diag n a lda info", "_lapack"),
    Routine("dgeqrf", "m n a lda tau work lwork info", "_lapack"),
    Routine("dorgqr", "m n k a lda tau work lwork info", "_lapack"),
    Routine("dsyevd", "jobz uplo n a lda w work lwork iwork liwork info", "_lapack"),
    Routine("dsyevr", _SYEVR, "_lapack"),
    Routine("dgesdd", "jobz m n a lda s u ldu vt ldvt work lwork iwork info", "_lapack"),
    # The other drivers of numpy.linalg and scipy.linalg, so that a report shows what stayed native.
    Routine("dsytrf", "uplo n a lda ipiv work lwork"),
    Routine("dsysv", "uplo n nrhs a lda ipiv b ldb work lwork"),
    Routine("dgeqp3", "m n a lda jpvt tau work lwork"),
    Routine("dgelsd", "m n nrhs a lda b ldb s rcond rank work lwork"),
    Routine("dgesvd", "jobu jobvt m n a lda s u ldu vt ldvt work lwork"),
    Routine("dsyev", "jobz uplo n a lda w work lwork"),
    Routine("dsygvd", "itype jobz uplo n a lda b ldb w work lwork"),
    Routine("dgeev", "jobvl jobvr n a lda wr wi vl ldvl vr ldvr work lwork"),
    Routine("dgees", "jobvs sort select n a lda sdim wr wi vs ldvs work lwork"),
]


def _in_other_types(routines: list[Routine]) -> Iterator[Routine]:
    for routine in routines:
        if routine.name in ("dgesv", "dgetrf", "dpotrf", "dgeqrf", "dsyevd", "dsyevr", "dgesdd"):
            for letter in "scz":
                stem = routine.name[1:] if letter == "s" else routine.name[1:].replace("sy", "he")
                yield Routine(letter + stem, routine.arguments)


def _symbols() -> Iterator[tuple[str, Routine]]:
    # Wheels put "scipy_" before a name, and builds with 64-bit integers put one of these endings after it.
    for prefix in ("", "scipy_"):
        for routine in (*_BLAS, *_LAPACK, *_in_other_types(_LAPACK)):
            for ending in ("_", "_64_", "_64"):
                yield prefix + routine.name + ending, routine
        for routine in (replace(routine, cblas=True) for routine in _BLAS):
            for ending in ("", "64_", "_64"):
                yield f"{prefix}cblas_{routine.name}{ending}", routine


SYMBOLS = dict(_symbols())
