import ctypes
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from _ozblas_host.hooks import hooks

if hooks is None:  # as on macOS, where only NumPy's loops lead into a program
    collect_ignore = [
        path for path in Path(__file__).parent.rglob("test_*.py") if path.stem != "test_numpy_loops"
    ]


@pytest.fixture
def python():
    """Runs code in a new interpreter and returns its output."""

    def run(code):
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


class Library:
    """Calls hooks as a compiled caller does, in either integer width, whichever NumPy and SciPy use."""

    def __init__(self, wide):
        self.wide, self.integer = wide, np.int64 if wide else np.int32
        self.native_calls = 0
        self._original = ctypes.CFUNCTYPE(None)(self._count)

    def _count(self):
        self.native_calls += 1

    def __call__(self, symbol, *arguments):
        from ozblas.interposer._capture import _import_slots

        name, cblas = symbol.removeprefix("cblas_").removesuffix("_"), symbol.startswith("cblas_")
        hook = _import_slots.hook_for(
            ctypes.cast(self._original, ctypes.c_void_p).value, name, cblas, self.wide
        )
        values = [self._value(argument, cblas) for argument in arguments]
        words = [ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in values]
        return ctypes.CFUNCTYPE(ctypes.c_double, *map(type, words))(hooks.address(hook))(*words)

    def _value(self, argument, cblas):
        if isinstance(argument, str):
            return np.array(argument, "S1")
        if cblas and isinstance(argument, int):
            # The upper half of a register that holds a 32-bit argument is undefined.
            return ctypes.c_int64(argument if self.wide else argument & 0xFFFFFFFF | 0x5A5A << 32)
        if cblas and isinstance(argument, float):
            return ctypes.c_double(argument)
        return np.array(argument, self.integer) if isinstance(argument, int) else np.asarray(argument)

    @staticmethod
    def padded(a, order="F"):
        """A copy of `a` inside a border of NaN, the whole array, and its leading dimension."""
        whole = np.full((a.shape[0] + 3, a.shape[1] + 2), np.nan, a.dtype, order)
        inner = whole[: a.shape[0], : a.shape[1]]
        inner[...] = a
        return inner, whole, whole.shape[order == "C"]


@pytest.fixture(scope="session", params=[False, True], ids=["32-bit", "64-bit"])
def library(request):
    return Library(request.param)


@pytest.fixture(scope="session")
def can_copy():
    """Whether this system has private copies, and this CPU runs the pinned kernel."""
    return sys.platform == "linux" and hooks.can_pin()


@pytest.fixture
def uncopied(monkeypatch):
    """Makes the interposer do without a private copy, as where the system forbids one."""
    from _ozblas_host.libraries import Refused
    from ozblas.interposer._capture import _import_slots

    def refuse(library, wide, pinned):
        raise Refused(f"{library.name} is unknown")

    monkeypatch.setattr(_import_slots, "copy_of", refuse)
    monkeypatch.setattr(_import_slots, "_modules", {})


@pytest.fixture
def pinnable(can_copy):
    if not can_copy:
        pytest.skip("this BLAS cannot be pinned")
